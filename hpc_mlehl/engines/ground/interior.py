"""Eigenstates from inside the spectrum, by dense shift-and-invert diagonalisation.

The eigenvector of H nearest the energy σ is the dominant one of (H − σ)⁻¹, which Lanczos finds
from one LU factorisation of the (2^sites, 2^sites) matrix.
"""

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.ground.levels import System
from hpc_mlehl.interruption import abandonable, poll
from hpc_mlehl.operators.masks import PauliMasks, parity_signs

MAX_INTERIOR_SITES = 14


def interior_means(system: System, theta: Floats, fraction: float) -> tuple[Floats, float]:
    """In the eigenstate nearest this fraction of the way up the spectrum; and its residual."""
    masks = PauliMasks.of_products(system.products, system.sites)
    states = np.arange(1 << system.sites)
    matrix = masks.sparse_sum(theta @ system.factors)
    start = np.random.default_rng(0).normal(size=len(states))
    low, high = (eigsh(matrix, 1, which=end, v0=start, tol=1e-9)[0][0] for end in ("SA", "LA"))
    shift = low + (fraction + 1e-7) * (high - low)  # never exactly on a level, such as 0
    dense = matrix.toarray(order="F")
    dense[states, states] -= shift
    factors = abandonable(
        lambda: scipy.linalg.lu_factor(dense, overwrite_a=True, check_finite=False)
    )

    def solve(vector: Floats) -> Floats:
        poll()
        return np.asarray(scipy.linalg.lu_solve(factors, vector, check_finite=False))

    inverse = LinearOperator(matrix.shape, solve, dtype=matrix.dtype)
    values, vectors = eigsh(inverse, 1, which="LM", v0=start)
    psi = vectors[:, 0]
    bras = psi[states ^ masks.x[:, None]].conj() * parity_signs(masks.z, states)
    means = (masks.phase * (bras @ psi)).real
    residual = np.linalg.norm(matrix @ psi - (shift + 1 / values[0]) * psi)
    return system.factors @ means, float(residual)
