"""Hermitian matrices packed into real ones, and their exponential.

A Hermitian A = S + iK has a symmetric S and an antisymmetric K, so the real M = S + K holds both.
Then tr(AB) = Σ M_A·M_B, and the product of two that commute is S_A M_B + K_A M_Bᵀ: two real
matrix products in place of the four of a complex one, or a single one if H is real.

e^(−H) is a Chebyshev polynomial of H / 2^s, evaluated by the scheme of Paterson and Stockmeyer and
squared s times. That is nothing but matrix products, which run several times as fast as a
diagonalisation does. Arrays have the shape (batch, 2^sites, 2^sites).
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.linalg.lapack import dpotrf, dtrtri

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.interruption import abandonable, poll

_DEGREE = 12
# By the bytes of a number, up to which |energy| the polynomial is exact to rounding.
_REACH = {4: 3.0, 8: 1.0}
_SLOW_STATES = 4096  # from here on one product takes seconds


def unpacked(packed: Tensor) -> Tensor:
    return np.asarray(((1 + 1j) * packed + (1 - 1j) * packed.swapaxes(-1, -2)) / 2)


def gibbs_states(hamiltonians: Tensor, real: bool) -> tuple[Tensor, Floats]:
    """e^(−H) / Z and log Z, in the precision that they come in. `real`: whether every K is 0."""
    powers, times_h = [hamiltonians], _multiplier(hamiltonians, real)
    for _ in range(3):
        powers.append(times_h(powers[-1]))
    fourth = powers[3].reshape(len(hamiltonians), -1)
    largest_energy = float(np.vecdot(fourth, fourth).max()) ** (1 / 8)  # since tr H⁸ exceeds E⁸
    reach = _REACH[hamiltonians.itemsize]
    squarings = math.ceil(math.log2(max(largest_energy / reach, 1)))
    factors = (_polynomial(reach) / 2.0 ** (squarings * np.arange(_DEGREE + 1))).tolist()

    state, times_fourth = factors[_DEGREE] * powers[3], _multiplier(powers[3], real)
    for lowest in (8, 4, 0):
        state = state if lowest == 8 else times_fourth(state)
        for power in range(3):
            state += factors[lowest + power + 1] * powers[power]
        np.einsum("bii->bi", state)[:] += factors[lowest]
    del powers, times_h, times_fourth, fourth
    log_z = _normalise(state)
    for _ in range(squarings):
        state = _multiplier(state, real)(state)
        log_z = 2 * log_z + _normalise(state)
    return state, log_z


def positive_inverses(matrices: Floats) -> Floats:
    """By Cholesky's factor, which takes a third of the time, unless rounding has spoilt it."""
    roots = np.empty_like(matrices)
    for matrix, root in zip(matrices, roots, strict=True):
        factor, failed = dpotrf(matrix.T, lower=True)
        if failed:
            values, vectors = np.linalg.eigh(matrix)
            root[:] = vectors / np.sqrt(np.maximum(abs(values), 1e-16))
        else:
            root[:] = dtrtri(factor, lower=True, overwrite_c=True)[0].T
    return np.asarray(roots @ roots.swapaxes(1, 2))


@cache
def _polynomial(reach: float) -> Floats:
    series = Chebyshev.interpolate(lambda energy: np.exp(-energy), _DEGREE, [-reach, reach])
    return np.asarray(series.convert(kind=Polynomial).coef)


def _multiplier(left: Tensor, real: bool) -> Callable[[Tensor], Tensor]:
    symmetric = left if real else (left + left.swapaxes(1, 2)) / 2
    antisymmetric = None if real else left - symmetric

    def product(right: Tensor) -> Tensor:
        result: Tensor = symmetric @ right
        if antisymmetric is not None:
            result += antisymmetric @ right.swapaxes(1, 2)
        return result

    def stoppable(right: Tensor) -> Tensor:
        poll()
        return (
            abandonable(lambda: product(right)) if len(right[0]) >= _SLOW_STATES else product(right)
        )

    return stoppable


def _normalise(states: Tensor) -> Floats:
    """Scale each to the trace 1, in place. Returns the logarithms of the traces."""
    traces = np.einsum("bii->b", states, dtype=float)
    states *= (1 / traces).astype(states.dtype)[:, None, None]
    return np.asarray(np.log(traces))
