"""Low-rank splitting of a real matrix, where a sweep spends most of its time.

M ≈ Q·(QᵀM), with an isometry Q. It comes from orthonormalising the pivoted Cholesky factor of MMᵀ.
That is one step of subspace iteration from the most significant rows: it comes close to the
singular vectors for a few matrix products, and stops at the numerical rank.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf, dpstrf

from hpc_mlehl.arrays import Floats
from hpc_mlehl.interruption import long_call

# A Gram matrix squares the condition number. Its rows are graded by the Schmidt values, so it
# resolves somewhat more than √ε, but not this much. What it leaves is then factorised in turn.
_FINEST_GRAM_THRESHOLD, _SECOND_SPAN = 1e-10, 3e-9
_FINEST_THRESHOLD = 1e-15  # below this, directions are rounding errors
# Pivots underestimate singular values, so more are taken than the threshold will keep.
_PIVOT_MARGIN = 0.3
_RESOLVED_LOSS = 1e-6  # a smaller share of a length is lost in a difference of two squares


class Truncation(NamedTuple):
    """All lengths are relative to the norm of M."""

    threshold: float  # shorter directions are dropped
    max_bond: int
    pivot: float  # the smallest in MMᵀ
    finer_pivot: float  # in what that leaves; 0 if it leaves nothing of interest
    heavy_column: float  # from this length on, what a column loses must be formed to be known

    @classmethod
    def at(cls, threshold: float, max_bond: int) -> "Truncation":
        threshold = max(threshold, _FINEST_THRESHOLD)
        pivot, at_once = _PIVOT_MARGIN * threshold, threshold >= _FINEST_GRAM_THRESHOLD
        pivots = (pivot, 0.0) if at_once else (pivot / _SECOND_SPAN, pivot)
        return cls(threshold, max_bond, *pivots, threshold / _RESOLVED_LOSS)


def split(matrix: Floats, truncation: Truncation) -> tuple[Floats, Floats, float]:
    """Qᵀ, QᵀM and the squared norm that is dropped, all of M at norm 1."""
    norm = np.sqrt(np.vdot(matrix, matrix))
    if not 0 < norm < np.inf:
        raise FloatingPointError("the purified state lost its norm")
    matrix, most = matrix / norm, min(matrix.shape)
    leading = matrix
    if truncation.finer_pivot:  # the light columns are most, and can wait for the second pass
        leading = matrix[:, np.vecdot(matrix.T, matrix.T) > truncation.pivot**2 / matrix.shape[1]]
    basis = _orthonormalised(_pivoted_factor(leading, truncation.pivot)[:most])
    if basis is not None and truncation.finer_pivot and len(basis) < min(most, truncation.max_bond):
        finer = _pivoted_factor(matrix - basis.T @ (basis @ matrix), truncation.finer_pivot)
        basis = _orthonormalised(np.vstack([basis, finer])[:most])
    if basis is None:
        basis = basis_from_svd(matrix, truncation.threshold)
    rest = basis @ matrix
    weights = np.vecdot(rest, rest)
    kept = (weights > truncation.threshold**2).nonzero()[0]
    if not 0 < len(kept) <= truncation.max_bond:
        heaviest = np.argsort(-weights, kind="stable")
        kept = np.sort(heaviest[: truncation.max_bond if len(kept) else 1])
    basis, rest = basis[kept], rest[kept]
    matrix -= basis.T @ rest
    return basis, rest, float(np.vdot(matrix, matrix))


def basis_from_svd(matrix: ArrayLike, threshold: float) -> Floats:
    """Qᵀ by the slower singular value decomposition, for where the factor is ill-conditioned."""
    with long_call(*np.shape(matrix)):
        try:
            vectors, values, _ = scipy.linalg.svd(matrix, full_matrices=False)
        except np.linalg.LinAlgError:
            vectors, values, _ = scipy.linalg.svd(
                matrix, full_matrices=False, lapack_driver="gesvd"
            )
    return np.ascontiguousarray(vectors.T[: max(np.count_nonzero(values > threshold), 1)])


def _pivoted_factor(matrix: Floats, pivot: float) -> Floats:
    """Its columns, as rows."""
    gram = matrix @ matrix.T
    factor, pivots, rank, _ = dpstrf(gram.T, tol=pivot**2, lower=True, overwrite_a=True)
    rows = np.empty((rank, len(gram)))
    rows[:, pivots - 1] = np.triu(factor.T[:rank])
    return rows


def _orthonormalised(rows: Floats) -> Floats | None:
    if not len(rows):
        return None
    triangle, failed = dpotrf((rows @ rows.T).T, lower=True, overwrite_a=True)
    return None if failed else dtrsm(1.0, triangle, rows.T, side=1, lower=True, trans_a=1).T
