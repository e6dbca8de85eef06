"""Gibbs states that are mixtures of product states, solved exactly at any length.

A site is classical if only one axis n of its spin appears in H, so that s = n·σ = ±1 is conserved.
If no term joins two of the other sites, each of those is a free spin in a field set by the s:

    βH = E(s) + Σ h_q(s)·σ_q        p(s) ∝ exp(−E(s)) Π cosh |h_q(s)|

Given s, the state is a product, with the Bloch vectors s·n and −tanh|h| h/|h|. Variable elimination
sums over s or draws it. A classical model is the case without free spins.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Bytes, Floats
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.simulation.blocks import Block, BlockLimits
from hpc_mlehl.simulation.elimination import Draws, Elimination, Factor, Scope, spread

_SIGNS = np.array([1.0, -1.0])
_OFF_AXIS = 1e-13  # relative to a site's terms: what rounding leaves beside its one axis
_MOST_FACTORS = 10  # in a term, whose coefficients are held as a tensor of 3^factors
_ROUNDING = 1e-13
_UNPOLARISED: Factor = ((), np.zeros(3))
_SHOTS_AT_ONCE = 2**14
_MOST_CHANCES = 2**18  # of one site, in all the settings of a block
_BITS_PER_CONDITIONAL = 4  # that can be drawn in the time that one of its numbers takes


@dataclass(frozen=True)
class SeparableState:
    """The factors of log p(s), and each site's Bloch vector as a table (*scope, 3)."""

    factors: list[Factor]
    bloch: dict[int, Factor]
    error: float = _ROUNDING

    @classmethod
    def of(cls, terms: Operators, coefficients: Floats) -> "SeparableState | None":
        """The state exp(−Σ coefficient · string), unless it is not of this kind."""
        couplings: dict[Scope, Floats] = {}
        for support, (rows, axes_of) in _by_support(terms).items():
            if coefficients[rows].any():
                if len(support) > _MOST_FACTORS:
                    return None
                couplings[support] = np.zeros((3,) * len(support))
                couplings[support][tuple(np.transpose(axes_of))] = coefficients[rows]
        axes = _single_axes(couplings)
        factors: list[Factor] = []
        fields = defaultdict(list)
        for support, tensor in couplings.items():
            if len(free := [site for site in support if site not in axes]) > 1:
                return None
            for site in support:  # each turn moves the first index to the end
                tensor = np.moveaxis(tensor, 0, -1)
                if site in axes:
                    tensor = (tensor @ axes[site])[..., None] * _SIGNS
            scope = tuple(site for site in support if site in axes)
            if free:
                fields[free[0]].append((scope, np.moveaxis(tensor, support.index(free[0]), -1)))
            else:
                factors.append((scope, -tensor))
        bloch: dict[int, Factor] = {s: ((s,), np.outer(_SIGNS, n)) for s, n in axes.items()}
        scopes = {site: _union(parts) for site, parts in fields.items()}
        Elimination([max(scopes.values(), key=len, default=())])  # refuses a table too large
        for site, scope in scopes.items():
            field = sum(spread(table, own, scope) for own, table in fields[site])
            size = np.linalg.norm(field, axis=-1, keepdims=True)
            factors.append((scope, np.logaddexp(size, -size)[..., 0]))
            bloch[site] = scope, -np.tanh(size) * field / np.where(size > 0, size, 1)
        return cls(factors, bloch)

    def means(self, operators: Operators) -> Floats:
        """Of each of the operators' strings."""
        groups = _by_support(operators)
        vectors = {
            support: [self.bloch.get(s, _UNPOLARISED) for s in support] for support in groups
        }
        scopes = {support: _union(parts) for support, parts in vectors.items()}
        elimination = Elimination([*scopes.values(), *(scope for scope, _ in self.factors)])
        marginals, means = elimination.marginals(self.factors), np.empty(len(operators.strings))
        for support, (rows, axes_of) in groups.items():
            scope = scopes[support]
            product = marginals[scope][..., None]
            for (own, table), axes in zip(vectors[support], np.transpose(axes_of), strict=True):
                product = product * spread(table[..., axes], own, scope)
            means[rows] = product.reshape(-1, len(rows)).sum(axis=0)
        return means

    def sampler(self) -> "SeparableSampler":
        return SeparableSampler(self)


class SeparableSampler:
    """Draws the classical spins, and then each site's bit given those."""

    def __init__(self, state: SeparableState) -> None:
        self._state = state
        self._elimination = Elimination(scope for scope, _ in state.factors)
        widest = max((len(scope) for scope, _ in state.bloch.values()), default=0)
        self.limits = BlockLimits(
            _SHOTS_AT_ONCE,
            _MOST_CHANCES >> widest,
            draws_per_bit=2,
            startup_bits=_BITS_PER_CONDITIONAL * self._elimination.cost,
        )

    def shots(self, blocks: Sequence[Block]) -> Iterator[Bytes]:
        rngs = [block.generator() for block in blocks]
        counts = [len(block.settings) * block.shots for block in blocks]
        classical = self._elimination.samples(self._state.factors, counts, rngs)
        return map(self._bits, blocks, classical, rngs)

    def _bits(self, block: Block, classical: Draws, rng: np.random.Generator) -> Bytes:
        settings, shots, sites = block.shape
        bits = np.empty((sites, classical.count), dtype=np.uint8)
        directions, setting_of = block.directions(), np.arange(settings).repeat(shots)
        for site in range(sites):
            poll()
            scope, table = self._state.bloch.get(site, _UNPOLARISED)
            chances = (1 - directions[:, site] @ table.reshape(-1, 3).T) / 2
            places = setting_of * chances.shape[1] + classical.places(scope)
            bits[site] = rng.random(classical.count) < chances.take(places)
        return bits.T.reshape(block.shape)


def _union(tables: list[Factor]) -> Scope:
    return tuple(sorted({site for scope, _ in tables for site in scope}))


def _by_support(operators: Operators) -> dict[Scope, tuple[list[int], list[list[int]]]]:
    """For each set of sites, the strings that act on just those, and their axes 0, 1, 2 there."""
    groups: dict[Scope, tuple[list[int], list[list[int]]]] = defaultdict(lambda: ([], []))
    for row, (letters, sites) in enumerate(operators.products()):
        support, ordered = zip(*sorted(zip(sites, letters, strict=True)), strict=True)
        groups[support][0].append(row)
        groups[support][1].append(["XYZ".index(letter) for letter in ordered])
    return groups


def _single_axes(couplings: dict[Scope, Floats]) -> dict[int, Floats]:
    """The classical sites, each with its axis."""
    vectors = defaultdict(list)
    for support, tensor in couplings.items():
        for index, site in enumerate(support):
            vectors[site].append(tensor.swapaxes(index, -1).reshape(-1, 3))
    axes = {}
    for site, parts in vectors.items():
        _, sizes, directions = np.linalg.svd(np.vstack(parts), full_matrices=False)
        if (sizes[1:] <= _OFF_AXIS * sizes[0]).all():
            axes[site] = directions[0] * np.sign(directions[0][abs(directions[0]).argmax()])
    return axes
