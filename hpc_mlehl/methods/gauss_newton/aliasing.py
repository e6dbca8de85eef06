"""Parameters that quenches fix only up to a period, since no misfit could betray another value.

Let a parameter multiply a sum O of strings that commute with each other, and let O commute with H,
as a uniform field does with a Heisenberg chain. It then only adds exp(−iθtO) to the evolution. If
all times are multiples of τ, θ + π/τ gives the very same data.
"""

import math
from fractions import Fraction

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, owners_of
from hpc_mlehl.errors import first_few
from hpc_mlehl.methods.gauss_newton.joint import JointFit
from hpc_mlehl.operators.table import Operators

_HIDDEN, _HIDDEN_BY_NOISE = 1e-3, 0.02  # θ·τ of a term that spoils a symmetry unnoticed
_WIDE_TURN = 0.4  # likewise; where all turn less between several times, those resolve them
_FINEST_DIVISION, _EQUAL = 100, 1e-6
_PRIOR_WIDTHS, _MOST_NAMED = 4.0, 4


def aliases(fit: JointFit, point: Floats) -> dict[str, float]:
    """Their names and periods, unless a bound or a prior rules the next value out."""
    trunk, parameters = fit.trunks[-1], fit.parameters
    times = sorted({own.time for own in trunk.target.quenches if own.time})
    if len(fit.trunks) > 1 or not times or any(own.degree for own in trunk.target.courses):
        return {}
    tick, strings = _common_divisor(times), trunk.target.strings
    turns = trunk.theta(point).reshape(-1, len(strings)) * tick
    if not tick or (len(times) > 1 and abs(turns).max() < _WIDE_TURN):
        return {}
    slopes, commutators = csr_array(trunk.theta_slopes(point).T), _Commutators(strings)
    slopes.eliminate_zeros()
    owners, steepest = owners_of(slopes.indptr), abs(slopes).max(axis=1).toarray().ravel()
    slopes.data /= steepest[owners]
    is_open = (np.bincount(owners, abs(slopes.data) < 1 - _EQUAL, len(point)) == 0) & (steepest > 0)
    for course, own in enumerate(turns):
        sums = csr_array(slopes[:, course * len(strings) : (course + 1) * len(strings)])
        is_open &= commutators.largest(sums, own) < (_HIDDEN_BY_NOISE if fit.noisy else _HIDDEN)
        is_open &= (abs(sums) @ abs(commutators.signs)).multiply(abs(sums)).sum(axis=1) == 0
    periods = np.pi / tick / steepest.clip(1e-100)
    room = np.maximum(parameters.upper - point, point - parameters.lower)
    is_open &= periods < np.minimum(room, _PRIOR_WIDTHS * parameters.widths)
    return {parameters.names[k]: float(periods[k]) for k in np.flatnonzero(is_open).tolist()}


def aliases_in_words(periods: dict[str, float]) -> str:
    listed = first_few([f"{name} by {period:.4g}" for name, period in periods.items()], _MOST_NAMED)
    return (
        f"at these times, the data would be the same after a change of {listed}, since such terms "
        "commute with H. An earlier time, or a min and a max, would choose one value"
    )


def _common_divisor(times: list[float]) -> float:
    """Zero if they have none."""
    ratios = [Fraction(time / times[0]).limit_denominator(_FINEST_DIVISION) for time in times]
    if not np.allclose(np.array(ratios, float) * times[0], times, rtol=_EQUAL, atol=0):
        return 0.0
    return times[0] / min(math.lcm(*(own.denominator for own in ratios)), 1 << 60)


class _Commutators:
    """[P, Q] = 2i · sign · R. A string R is known by the XOR of random marks for its letters."""

    def __init__(self, strings: Operators) -> None:
        letters, sites = strings.letters_and_sites()
        rows, shape = np.indices(letters.shape)[0].ravel(), (len(letters), int(sites.max()) + 1)
        x, y, z = (
            csr_array((1 * (letters == own).ravel(), (rows, sites.ravel())), shape)
            for own in (1, 2, 3)
        )
        cyclic = x @ y.T + y @ z.T + z @ x.T
        self.signs = csr_array(cyclic - cyclic.T)  # so far, the power of i in PQ
        self.signs.data = np.array([0, 1, 0, -1])[self.signs.data % 4]
        self.signs.eliminate_zeros()
        of_x, of_z = np.random.default_rng(0).integers(1 << 62, size=(2, shape[1]))[:, sites]
        self._marks = np.bitwise_xor.reduce(
            np.choose(letters, [0, of_x, of_x ^ of_z, of_z]), axis=1
        )

    def largest(self, sums: csr_array, coefficients: Floats) -> Floats:
        """For each row of strings, the largest entry of its commutator with this Hamiltonian."""
        pairs = csr_array(self.signs[sums.indices])
        entries = owners_of(pairs.indptr)
        values = sums.data[entries] * pairs.data * coefficients[pairs.indices]
        rows = owners_of(sums.indptr)[entries]
        marks = self._marks[sums.indices[entries]] ^ self._marks[pairs.indices]
        _, products = np.unique(marks, return_inverse=True)
        summed = csr_array((values, (rows, products)), (sums.shape[0], len(marks) + 1))
        return np.asarray(abs(summed).max(axis=1).toarray().ravel())
