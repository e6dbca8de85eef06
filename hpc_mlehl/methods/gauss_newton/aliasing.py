"""Parameters that quenches fix only up to a period, since no misfit could betray another value.

A string P that commutes with all of H only multiplies the state by exp(−iθtP). If all times are
multiples of τ, then θ + π/τ gives the very same data.
"""

import math
from fractions import Fraction

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Mask, owners_of
from hpc_mlehl.errors import first_few
from hpc_mlehl.methods.gauss_newton.joint import JointFit
from hpc_mlehl.operators.table import Operators

_NEGLIGIBLE_TURN = 0.02  # θ·τ of a term that spoils no symmetry to speak of
_WIDE_TURN = 0.4  # likewise; where all turn less between several times, those resolve them
_FINEST_DIVISION, _EQUAL = 100, 1e-6
_PRIOR_WIDTHS, _MOST_NAMED = 4.0, 4


def aliases(fit: JointFit, point: Floats) -> dict[str, float]:
    """Their names and periods, unless a bound or a prior rules the next value out."""
    trunk, parameters = fit.trunks[-1], fit.parameters
    times = sorted({own.time for own in trunk.target.quenches if own.time})
    if len(fit.trunks) > 1 or not times or any(own.degree for own in trunk.target.courses):
        return {}
    tick, count = _common_divisor(times), len(trunk.target.strings)
    turns = abs(trunk.theta(point)).reshape(-1, count).max(axis=0) * tick
    if not tick or (len(times) > 1 and turns.max() < _WIDE_TURN):
        return {}
    commutes = _commuting(trunk.target.strings, turns > _NEGLIGIBLE_TURN)
    slopes = csr_array(abs(trunk.theta_slopes(point)).T)
    slopes.eliminate_zeros()
    owners, steepest = owners_of(slopes.indptr), slopes.max(axis=1).toarray().ravel()
    spoils = ~commutes[slopes.indices % count] | (slopes.data < (1 - _EQUAL) * steepest[owners])
    periods = np.pi / tick / steepest.clip(1e-100)
    room = np.maximum(parameters.upper - point, point - parameters.lower)
    is_open = (np.bincount(owners, spoils, len(point)) == 0) & (steepest > 0)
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


def _commuting(strings: Operators, among: Mask) -> Mask:
    """Which commute with all of those."""
    letters, sites = strings.letters_and_sites()
    rows, shape = np.indices(letters.shape)[0].ravel(), (len(letters), int(sites.max()) + 1)
    x, z = (
        csr_array((np.isin(letters, own).ravel().astype(np.int32), (rows, sites.ravel())), shape)
        for own in ((1, 2), (2, 3))
    )
    others = np.flatnonzero(among)
    clashes = csr_array(x @ z[others].T + z @ x[others].T)
    return np.asarray(np.bincount(owners_of(clashes.indptr), clashes.data % 2, len(letters)) == 0)
