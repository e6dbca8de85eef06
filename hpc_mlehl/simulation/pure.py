"""Shots from an equal mixture of pure states, held as whole vectors or as matrix products."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpc_mlehl.arrays import Bytes, Floats, Ints, Tensor
from hpc_mlehl.engines.ground.vectors import turned
from hpc_mlehl.engines.matrix_products import State
from hpc_mlehl.interruption import poll
from hpc_mlehl.simulation.blocks import Block, BlockLimits
from hpc_mlehl.simulation.diagonalised import bits_by_chances

_SHOTS_FROM_VECTORS = 2**18  # at once; many, since each block computes its chances anew
_SHOTS_FROM_PRODUCTS = 4096  # likewise; each holds a vector on a bond
_MOST_AMPLITUDES = 2**18  # in all the settings of a block


class VectorSampler:
    """Of `vectors` (state, bitstring), whose bits are those of these sites, the highest first."""

    def __init__(self, sites: Ints, vectors: Tensor) -> None:
        self._sites, self._vectors = sites, vectors
        settings = _MOST_AMPLITUDES // vectors.shape[1]
        self.limits = BlockLimits(_SHOTS_FROM_VECTORS, settings, draws_per_bit=1)

    def shots(self, blocks: Sequence[Block]) -> Iterator[Bytes]:
        for block in blocks:
            bras = block.settings[:, self._sites].conj().swapaxes(2, 3)
            yield bits_by_chances(block, self._sites, map(self._chances, bras))

    def _chances(self, bras: Tensor) -> Floats:
        chances = sum(abs(turned(vector, bras)) ** 2 for vector in self._vectors)
        return np.asarray(chances / np.sum(chances))


class ProductSampler:
    """Draws each of these sites in turn, given the outcomes before it."""

    def __init__(self, sites: Ints, states: Sequence[State]) -> None:
        self._sites, self._states = sites, list(map(_right_orthonormal, states))
        # One number for each bit, and one more for the state that a shot is of.
        self.limits = BlockLimits(_SHOTS_FROM_PRODUCTS, settings=1, draws_per_bit=2)

    def shots(self, blocks: Sequence[Block]) -> Iterator[Bytes]:
        return map(self._bits, blocks)

    def _bits(self, block: Block) -> Bytes:
        rng, (setting,) = block.generator(), block.settings
        uniforms = rng.random(block.shape[1:])
        state_of = (rng.random(block.shots) * len(self._states)).astype(np.int64)
        bits = (uniforms < 0.5).astype(np.uint8)  # stays so on a site that has no term
        for number, state in enumerate(self._states):
            shots = np.flatnonzero(state_of == number)
            carried: Tensor = np.ones((len(shots), 1))  # (shot, bond)
            for site, tensor in zip(self._sites, state, strict=True):
                poll()
                branches = np.tensordot(carried, setting[site].conj().T @ tensor, 1)
                weights = (abs(branches) ** 2).sum(axis=2)
                bits[shots, site] = uniforms[shots, site] * weights.sum(axis=1) >= weights[:, 0]
                taken = np.arange(len(shots)), bits[shots, site]
                carried = branches[taken] / np.sqrt(weights[taken])[:, None]
        return bits[None]


def _right_orthonormal(state: State) -> State:
    tensors, rest = [], np.ones((1, 1))
    for tensor in reversed(state):
        rows, triangle = np.linalg.qr((tensor @ rest).reshape(len(tensor), -1).T)
        tensors.append(rows.T.reshape(rows.shape[1], 2, -1))
        rest = triangle.T
    return tensors[::-1]
