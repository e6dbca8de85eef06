"""Whole state vectors in the Z basis, from a level that was found within a symmetry sector."""

from collections.abc import Sequence

import numpy as np

from hpc_mlehl.arrays import Tensor
from hpc_mlehl.engines.ground.sectors import Sector
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.pauli import PAULI

_TURN_BACK = (PAULI[0] + 1j * PAULI[1:].sum(axis=0)) / 2  # the rotation Y → X, Z → Y, X → Z


def unfolded(sector: Sector, amplitudes: Tensor, turns: int) -> list[Tensor]:
    """One vector for each of the level's copies. The axes had been given so many cyclic `turns`."""
    assert not sector.multiplets
    vector = np.zeros(1 << sector.sites, amplitudes.dtype)
    vector[sector.states] = amplitudes
    if sector.flip:  # ΠX reverses the order of the basis states
        vector = (vector + sector.flip * vector[::-1]) / np.sqrt(2)
    back = np.linalg.matrix_power(_TURN_BACK, turns)
    return [turned(own, [back] * sector.sites) for own in (vector, vector[::-1])[: sector.copies]]


def turned(vector: Tensor, matrices: Sequence[Tensor] | Tensor) -> Tensor:
    """With a 2 × 2 matrix applied to each site."""
    for site, matrix in enumerate(matrices):
        if not np.array_equal(matrix, PAULI[0]):
            poll()
            vector = (matrix @ vector.reshape(1 << site, 2, -1)).ravel()
    return vector
