"""Hermitian matrices packed into real ones, and their exponential.

A Hermitian A = S + iK has a symmetric S and an antisymmetric K, so the real M = S + K holds both.
Then tr(AB) = Σ M_A·M_B, and the product of two that commute is S_A M_B + K_A M_Bᵀ: two real
matrix products in place of the four of a complex one, or a single one if H is real.

e^(−H) is a Chebyshev polynomial of H / 2^s, squared s times. Its degree 12 takes four products, as
in Bader, Blanes and Casas, Mathematics 7, 1174 (2019). Matrix products run several times as fast as
a diagonalisation does. Arrays have the shape (batch, 2^sites, 2^sites).
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.linalg.lapack import dpotrf, dtrtri

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.interruption import abandonable, poll

ROUNDING = {np.float32: 1e-7, np.float64: 1e-15}  # of a mean
REACH = {np.float32: 3.0, np.float64: 1.0}  # up to which |energy| the polynomial is as exact
_Y_CONSTANT, _V_CONSTANT = 3.0, -3.0  # both are free, and with these nothing cancels
_SLOW_STATES = 4096  # from here on one product takes seconds


def unpacked(packed: Tensor) -> Tensor:
    return np.asarray(((1 + 1j) * packed + (1 - 1j) * packed.swapaxes(-1, -2)) / 2)


def gibbs_states(hamiltonians: Tensor, real: bool) -> tuple[Tensor, Floats]:
    """e^(−H) / Z and log Z, in the precision that they come in. `real`: whether every K is 0."""
    dtype = np.float32 if hamiltonians.itemsize == 4 else np.float64
    times_h = _multiplier(hamiltonians, real)
    powers = [hamiltonians, square := times_h(hamiltonians), times_h(square)]
    cube = powers[2].reshape(len(hamiltonians), -1)
    largest_energy = float(np.vecdot(cube, cube).max()) ** (1 / 6)  # since tr H⁶ exceeds E⁶
    squarings = math.ceil(math.log2(max(largest_energy / REACH[dtype], 1)))
    cubics = (exponential_cubics(dtype) / 2.0 ** (squarings * np.arange(4))).tolist()

    def cubic(factors: list[float]) -> Tensor:
        value: Tensor = factors[1] * powers[0] + factors[2] * powers[1] + factors[3] * powers[2]
        np.einsum("bii->bi", value)[:] += factors[0]
        return value

    state = cubic(cubics[0])
    state = _multiplier(state, real)(state)
    state = _multiplier(state + cubic(cubics[1]), real)(state + cubic(cubics[2])) + cubic(cubics[3])
    powers.clear()
    del times_h, square, cube
    log_z = _normalise(state)
    for _ in range(squarings):
        state = _multiplier(state, real)(state)
        log_z = 2 * log_z + _normalise(state)
    return state, log_z


def positive_inverses(matrices: Floats) -> Floats:
    """By Cholesky's factor. Directions that rounding has made negative come out very soft."""
    roots = np.empty_like(matrices)
    for matrix, root in zip(matrices, roots, strict=True):
        (factor, failed), ridge = dpotrf(matrix.T, lower=True), ROUNDING[np.float64]
        while failed and ridge < len(matrix):
            factor, failed = dpotrf(matrix.T + ridge * np.eye(len(matrix)), lower=True)
            ridge *= 10
        root[:] = dtrtri(factor, lower=True, overwrite_c=True)[0].T
    return np.asarray(roots @ roots.swapaxes(1, 2))


@cache
def exponential_cubics(dtype: type[np.floating]) -> Floats:
    """The coefficients of four cubics, with e^(−E) ≈ (A² + B)(A² + C) + D within the `REACH`.

    That is Y² − V² + D, where each square takes care of the highest powers that are left.
    """
    series = Chebyshev.interpolate(lambda energy: np.exp(-energy), 12, REACH[dtype] * np.r_[-1, 1])
    whole = series.convert(kind=Polynomial)
    y = _leading_root(whole) + _Y_CONSTANT
    v = _leading_root((y**2 - whole).cutdeg(6)) + _V_CONSTANT
    a = _leading_root(y)
    cubics = a, y - a**2 + v, y - a**2 - v, whole - y**2 + v**2
    return np.array([cubic.coef[:4] for cubic in cubics])


def _leading_root(polynomial: Polynomial) -> Polynomial:
    """Its square has the polynomial's powers above half the degree."""
    half = polynomial.degree() // 2
    root = np.zeros(half + 1)
    root[half] = np.sqrt(polynomial.coef[-1])
    for power in range(half - 1, 0, -1):
        lacking = polynomial.coef[half + power] - np.convolve(root, root)[half + power]
        root[power] = lacking / (2 * root[half])
    return Polynomial(root)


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
