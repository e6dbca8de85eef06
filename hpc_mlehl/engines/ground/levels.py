"""What the engines for pure states take and give.

An engine takes H = Σ θ_a A_a and gives its lowest energies E_k, the matrix elements ⟨k|A_a|l⟩
among those levels, and their response to θ through all other states.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Tensor, offsets_of
from hpc_mlehl.engines.spectrum import boltzmann_weights
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.masks import Product
from hpc_mlehl.operators.table import Operators

WINDOW = 14.0  # levels more than this many temperatures up are left out of the ground space
RESPONDING = 1e-2  # a level with less weight than this is left out of the response

# Gives a function of each item, given their costs, and may do so on several ranks.
Spread = Callable[[Callable[[Any], Any], Sequence[Any], Floats], list[Any]]


def in_turn(function: Callable[[Any], Any], items: Sequence[Any], costs: Floats) -> list[Any]:
    """The `Spread` of one process."""
    return [function(item) for item in items]


@dataclass(frozen=True)
class System:
    """Operators on the sites 0 to `sites` − 1, numbered along their arrangement."""

    sites: int
    products: list[Product]
    factors: csr_array  # (operator, product)

    @classmethod
    def of(cls, operators: Operators, acting: int | None = None) -> "System":
        """If H has only the first `acting` operators, strings on any other site count as zero."""
        along = Arrangement(operators.arrangement.ring)
        products = replace(operators, arrangement=along).products()
        factors = operators.factors
        if acting is not None:
            reached = {site for k in factors[:acting].indices for site in products[k][1]}
            kept = [k for k, (_, sites) in enumerate(products) if reached.issuperset(sites)]
            products, factors = [products[k] for k in kept], factors[:, kept]
        used = sorted({site for _, sites in products for site in sites})
        place = {site: k for k, site in enumerate(used)}  # a site without terms is a free spin
        products = [(text, [place[site] for site in sites]) for text, sites in products]
        return cls(len(used), products, factors)

    def neighbours(self) -> csr_array:
        """1 between operators that share a site."""
        sites = [site for _, where in self.products for site in where]
        offsets = offsets_of(np.array([len(where) for _, where in self.products]))
        touches = abs(self.factors) @ csr_array((np.ones(len(sites)), sites, offsets))
        return (touches @ touches.T).sign()


@dataclass(frozen=True)
class LevelRequest:
    """The lowest levels: `least` of them, and up to `most` if they lie within `window`."""

    window: float
    threshold: float  # the wanted error of the means, and DMRG's smallest Schmidt value
    max_bond: int
    warm_start: tuple[Tensor, ...] = ()
    least: int = 1
    spread: Spread = in_turn
    for_error_bars: bool = False  # whether a rough response, which would do for a step, will not


@dataclass(frozen=True)
class Levels:
    """The lowest levels of one Hamiltonian."""

    energies: Floats  # rising
    elements: Tensor  # (operator, level, level)
    next_energy: float  # roughly, of the lowest level that is left out
    # Given the levels' weights: −∂⟨A⟩/∂θ through transitions to all other states, from below.
    outer_response: Callable[[Floats], Floats]
    rough_response: bool  # whether that may be low by a factor of two or so
    error: float  # of a mean
    largest_bond: int = 0
    warm_start: tuple[Tensor, ...] = ()
    # A level's state: its whole vector alone if the engine `holds_vectors`, else a tensor a site.
    # Not for a system whose operators are all scalars, of whose multiplets one state is solved.
    state: Callable[[int], list[Tensor]] | None = None

    @property
    def diagonals(self) -> Floats:
        """⟨k|A|k⟩, of shape (operator, level)."""
        return np.asarray(np.einsum("all->al", self.elements).real)

    def weights(self, temperature: float) -> Floats:
        """The Boltzmann weights of the levels."""
        return boltzmann_weights(self.energies, temperature)


class PureEngine(Protocol):
    def levels(self, theta: Floats, request: LevelRequest) -> Levels: ...


def gram_roots(gram: Tensor, smallest: float) -> tuple[Tensor, Tensor]:
    """W and R with W†·gram·W = 1 and R·R† = gram, without the eigenvalues below `smallest`."""
    squares, modes = np.linalg.eigh(gram)
    lengths, modes = np.sqrt(squares[squares > smallest]), modes[:, squares > smallest]
    return modes / lengths, modes * lengths
