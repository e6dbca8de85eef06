"""The curvature of a fit whose coefficients are local, or shared between distant terms.

The model inverts the part A between the local coefficients, which is banded. The few shared ones
border it, and are solved for by their Schur complement (block elimination):

    ┌ A   B ┐
    └ Bᵀ  D ┘       shifts = shared − A⁻¹B,     complement = D − BᵀA⁻¹B
"""

from dataclasses import dataclass
from typing import Generic

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.model.response import C, Curvature
from hpc_mlehl.model.unknowns import Unknowns

ROUNDING = 1e-15  # of a mean


@dataclass(frozen=True)
class BorderedCurvature(Generic[C]):
    """The inverse of the whole matrix: that of A, plus a term of low rank."""

    local: C
    shifts: Floats  # how θ moves with each shared coefficient, once the local ones have adapted
    shared_root: Floats  # its Gram matrix is what those add to the inverse
    determined: float  # how many coefficients the data fix, rather than the prior

    @classmethod
    def of(cls, local: C, unknowns: Unknowns, weights: csr_array | None) -> "BorderedCurvature[C]":
        """`weights` is the W of the local curvature."""
        precision, diagonal = unknowns.precision, local.diagonal
        shifts = root = shared = unknowns.shared.toarray()
        if len(shared):
            slopes = local.apply_response(shared)
            coupling = slopes if weights is None else local.apply_response(slopes @ weights)
            shifts = shared - local.solve(coupling)
            slopes = local.apply_response(shifts)
            if weights is None:
                complement = ((mixed := slopes @ shifts.T) + mixed.T) / 2
            else:
                complement = slopes @ weights @ slopes.T
            values, vectors = np.linalg.eigh(complement + (shifts * precision) @ shifts.T)
            values = np.maximum(abs(values), max(ROUNDING * values[-1], 1e-100))
            root = (vectors / np.sqrt(values)).T @ shifts
            diagonal = diagonal + (root**2).sum(axis=0)
        return cls(local, shifts, root, unknowns.count - float(precision @ diagonal))

    def solve(self, gradients: Floats) -> Floats:
        """The inverse curvature times each row."""
        shared = (gradients @ self.shared_root.T) @ self.shared_root
        return np.asarray(self.local.solve(gradients) + shared)

    def typical_error(self: "BorderedCurvature[Curvature]", signs: Floats, shots: float) -> Floats:
        """One draw of how far the noise of so many shots moves θ, from random `signs`."""
        draw = self.local.solve(signs[None], whitened=1)[0]
        draw += signs[: len(self.shared_root)] @ self.shared_root
        return np.asarray(draw / np.sqrt(shots))
