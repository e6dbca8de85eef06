"""Low-rank splitting of a real matrix, where a sweep spends most of its time.

M ≈ Q·(QᵀM), with an isometry Q of shape (rows, kept). Q comes from a pivoted Cholesky
factorisation of MMᵀ, or from the slower singular value decomposition where that is too coarse.
"""

from functools import cache

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpotrf, dpstrf, dtrtri

from hpc_mlehl.arrays import Floats, Mask

# A Gram matrix squares the condition number. Its rows are graded by the Schmidt values, so it
# resolves somewhat more than √ε, but not this much.
_FINEST_GRAM_THRESHOLD = 1e-10
# Pivots underestimate singular values, so more are taken than the threshold will keep.
_PIVOT_MARGIN = 0.3


def split(matrix: Floats, threshold: float, max_bond: int) -> tuple[Floats, Floats]:
    """An isometry Q and QᵀM, without the directions of M that are shorter than `threshold`."""
    basis = None
    if threshold >= _FINEST_GRAM_THRESHOLD:
        basis = _basis_from_gram(matrix, _PIVOT_MARGIN * threshold)
    if basis is None:
        basis = _basis_from_svd(matrix, threshold)
    rest = basis.T @ matrix
    weights = np.vecdot(rest, rest)
    kept = (weights > threshold**2).nonzero()[0]
    if not 0 < len(kept) <= max_bond:
        kept = np.argsort(-weights)[: max_bond if len(kept) else 1]
    return basis.take(kept, axis=1), rest.take(kept, axis=0)


def _basis_from_gram(matrix: Floats, smallest_pivot: float) -> Floats | None:
    """Orthonormalise the pivoted Cholesky factor of MMᵀ; None if that is ill-conditioned.

    This is one step of subspace iteration from the most significant rows. It comes close to the
    singular vectors for a few matrix products, and stops at the numerical rank.
    """
    gram = matrix @ matrix.T
    factor, pivots, rank, _ = dpstrf(gram.T, tol=smallest_pivot**2, lower=True, overwrite_a=True)
    if rank == 0:
        return None
    columns = np.empty((len(gram), rank))
    columns[pivots - 1] = factor[:, :rank] * _lower_triangle(len(gram))[:, :rank]
    triangle, failed = dpotrf((columns.T @ columns).T, lower=True, overwrite_a=True)
    if failed:
        return None
    inverse, _ = dtrtri(triangle, lower=True, overwrite_c=True)
    return np.asarray(dtrmm(1.0, inverse, columns.T, lower=True, overwrite_b=True).T)


@cache
def _lower_triangle(size: int) -> Mask:
    return np.tri(size, dtype=bool)


def _basis_from_svd(matrix: Floats, threshold: float) -> Floats:
    try:
        vectors, values, _ = scipy.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        vectors, values, _ = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return np.asarray(vectors[:, : max(np.count_nonzero(values > threshold), 1)])
