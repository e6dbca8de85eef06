"""The Gibbs state of a few sites on any graph, as a dense matrix: means tr(ρP), and shots.

A site's bit has the projector (1 ± n·σ)/2, so the chances of all bitstrings in a setting follow
from the means of all Pauli strings, contracted site by site with (1, ±n)/2.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from hpc_mlehl.arrays import Bytes, Floats, Ints, Mask
from hpc_mlehl.engines.spectrum import GibbsSpectrum
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.masks import PauliMasks
from hpc_mlehl.operators.pauli import pauli_components
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.simulation.blocks import Block, BlockLimits

_ROUNDING = 1e-14
_SHOTS_AT_ONCE = 2**18  # many, since each block computes its chances anew
_MOST_PRODUCTS = 2**18  # of means and settings in a block


class DiagonalisedState:
    """The state exp(−Σ coefficient · string). Sites without a term are unpolarised."""

    error = _ROUNDING

    def __init__(self, terms: Operators, coefficients: Floats) -> None:
        self._sites = terms.sites_in_use
        matrix = self._masks(terms)[0].dense_sum(coefficients)
        self._rho = GibbsSpectrum.of(matrix).density_matrix()

    def means(self, operators: Operators) -> Floats:
        """Of each of the operators' strings."""
        masks, inside = self._masks(operators)
        return np.where(inside, masks.traces(self._rho), 0.0)

    def sampler(self) -> "DenseSampler":
        return DenseSampler(self._sites, pauli_components(self._rho))

    def _masks(self, operators: Operators) -> tuple[PauliMasks, Mask]:
        """Each string's part on the state's sites, and whether it has no other."""
        letters, sites = operators.letters_and_sites()
        own = (letters[:, :, None] * (sites[:, :, None] == self._sites)).sum(axis=1)
        return PauliMasks.of_letters(own), own.sum(axis=1) == letters.sum(axis=1)


class DenseSampler:
    """From the `pauli_components` of ρ on these sites, which are the means over 2^sites."""

    def __init__(self, sites: Ints, components: Floats) -> None:
        self._sites, self._components = sites, components
        self.limits = BlockLimits(
            _SHOTS_AT_ONCE, _MOST_PRODUCTS // len(components), draws_per_bit=1
        )

    def shots(self, blocks: Sequence[Block]) -> Iterator[Bytes]:
        return (bits_by_chances(block, self._sites, self._chances(block)) for block in blocks)

    def _chances(self, block: Block) -> Floats:
        """(setting, bitstring)"""
        settings = len(block.settings)
        rest = self._components.reshape(1, 1, -1)  # (setting, bits so far, letters to come)
        for directions in block.directions()[:, self._sites].swapaxes(0, 1):
            projectors = np.ones((settings, 1, 2, 4))
            projectors[:, 0, 0, 1:], projectors[:, 0, 1, 1:] = directions, -directions
            rest = projectors @ rest.reshape(*rest.shape[:2], 4, -1)
            rest = rest.reshape(settings, -1, rest.shape[-1])
        chances = np.maximum(rest[..., 0], 0)
        return np.asarray(chances / chances.sum(axis=1, keepdims=True))


def bits_by_chances(block: Block, sites: Ints, chances: Iterable[Floats]) -> Bytes:
    """From each setting's chances of the bitstrings on these sites. Other sites are unpolarised."""
    rng, bits = block.generator(), np.empty(block.shape, dtype=np.uint8)
    outcomes = np.array([rng.choice(len(row), block.shots, p=row) for row in chances])
    for shift, site in enumerate(sites[::-1]):
        bits[..., site] = outcomes >> shift & 1
    for site in np.setdiff1d(np.arange(bits.shape[2]), sites):
        poll()
        bits[..., site] = rng.random(outcomes.shape) < 0.5
    return bits
