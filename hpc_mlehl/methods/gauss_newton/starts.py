"""Where a fit begins, and where it begins again if it has ended on a saddle or fits badly."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack
from scipy.sparse.linalg import lsqr

from hpc_mlehl.arrays import Floats, Mask
from hpc_mlehl.methods.gauss_newton.joint import JointFit

MOST_ATTEMPTS = 10
_MOST_EVALUATIONS, _MOST_DENSE = 60, 60  # of the formulas; and parameters for a dense solver
_NUDGE, _BLIND_NUDGE = (0.3, 0.6), 0.3  # in units of the inputs; of a parameter that moves none
_SCATTER = 0.7  # of the inputs' size
_SCANNED, _WIDEST_SCAN = 48, 8.0  # draws for one start; and units of the inputs
_MOST_MIRRORED, _GAIN = 6, 0.7  # families; and the share of the objective that a flip may leave
_WEAKENED = 0.05
_WIDEST_BOX = 30.0  # in units of the inputs: between nearer bounds, a start may lie anywhere
_MOST_HALVINGS = 30


def first_start(fit: JointFit) -> Floats:
    """The user's, moved to where the formulas come nearest to any θ that the models suggest."""
    from scipy.optimize import least_squares  # slow to load

    parameters, start = fit.parameters, fit.parameters.starts
    hints = [(trunk, trunk.model.suggestion(trunk.theta(start))) for trunk in fit.trunks]
    found = [(b, own, np.flatnonzero(np.isfinite(own))) for b, own in hints if own is not None]
    sharp = [hint for hint in found if not hint[0].model.suggests_crudely]
    found = [hint for hint in sharp or found if len(hint[2])]
    movable = np.flatnonzero(~parameters.has_start | bool(sharp))
    if not found or not len(movable):
        return start

    def placed(values: Floats) -> Floats:
        point = start.copy()
        point[movable] = values
        return point

    def misses(values: Floats) -> Floats:
        return np.concatenate([(b.theta(placed(values)) - own)[rows] for b, own, rows in found])

    def slopes(values: Floats) -> Floats | csr_array:
        each = [trunk.theta_slopes(placed(values))[rows] for trunk, _, rows in found]
        matrix = csr_array(vstack(each, "csr")[:, movable])
        return matrix.toarray() if len(movable) <= _MOST_DENSE else matrix

    limits = parameters.lower[movable], parameters.upper[movable]
    with np.errstate(all="ignore"):
        try:
            nearest = least_squares(
                misses, start[movable], slopes, limits, "dogbox", max_nfev=_MOST_EVALUATIONS
            ).x
        except (ValueError, np.linalg.LinAlgError):  # a formula that is not finite on the way
            return start
    return _within_reach(fit, start, placed(nearest), np.inf)


def nudged(fit: JointFit, point: Floats, which: Mask) -> Floats:
    """Off a point where some parameters have no slope: from their starts, and a little on.

    An unmeasured field has none at zero, and a coupling none once it forbids an outcome.
    """
    point = _within_reach(fit, point, np.where(which, fit.parameters.starts, point), np.inf)
    sizes = np.random.default_rng(0).uniform(*_NUDGE, len(point))
    peaks = _peaks(fit, point)
    steps = np.divide(sizes, peaks, out=np.full(len(point), _BLIND_NUDGE), where=peaks > 0)
    steps[~which] = 0
    steps[point + steps > fit.parameters.upper] *= -1
    return _within_reach(fit, point, point + steps, 1.0)


def scattered(fit: JointFit, point: Floats, attempt: int) -> Floats:
    """With the shared parameters, or else all, moved at random from their starts or this point."""
    from scipy.stats import qmc  # slow to load

    # So few starts would leave much of a parameter's range out, if each were drawn on its own.
    quantiles = qmc.LatinHypercube(len(point), seed=0).random(MOST_ATTEMPTS)[attempt]
    return _drawn(fit, point, quantiles, 1.0)


def scanned(fit: JointFit, attempt: int) -> Floats:
    """The best of many draws, near and far. Late times have too many minima for a few to do.

    They lie around the user's starts: around the best fit, they would run off to ever stronger H,
    whose means are all near zero and so never far off.
    """
    from scipy.stats import qmc  # slow to load

    point = fit.parameters.starts
    table = qmc.Halton(len(point) + 1, seed=0).random(_SCANNED * (attempt + 1))[-_SCANNED:]
    draws = [_drawn(fit, point, own[1:], _WIDEST_SCAN ** own[0]) for own in table]
    values = [fit.value(own, fit.rough_means(own)) for own in draws]
    return draws[int(np.argmin(np.nan_to_num(values, nan=np.inf)))]


def _drawn(fit: JointFit, point: Floats, quantiles: Floats, width: float) -> Floats:
    from scipy.stats import norm  # slow to load

    parameters = fit.parameters
    inputs, moves = fit.inputs(point) / fit.units(point), fit.moves(point)
    touched = abs(moves).T
    typical = touched @ abs(inputs) / np.maximum(touched.sum(axis=1), 1e-300)
    # An exponent that has run away moves nothing here, and would be thrown out of all reach.
    peaks, shared = np.fmax(_peaks(fit, point), _peaks(fit, parameters.starts)), fit.homes < 0
    sizes = _SCATTER * (width + typical) * norm.ppf(quantiles)
    steps = np.divide(sizes, peaks, out=_BLIND_NUDGE * sizes, where=peaks > 0)
    other = np.where(parameters.has_start & shared, parameters.starts, point)
    other += steps * (shared | ~shared.any())
    ranges = parameters.upper - parameters.lower
    boxed = np.isfinite(ranges) & (np.where(np.isfinite(ranges), ranges, 0) * peaks < _WIDEST_BOX)
    other[boxed] = parameters.lower[boxed] + quantiles[boxed] * ranges[boxed]
    # A β or a rate would otherwise land on its bound half of the time.
    other = np.where(other < parameters.lower, 2 * parameters.lower - other, other)
    return _within_reach(fit, point, other, 2 * width)


def weakened(fit: JointFit) -> Floats | None:
    """The user's starts with a far weaker H, whose short times have one minimum; if H is not 0."""
    start = fit.parameters.starts
    if not (theta := fit.trunks[-1].theta(start)).any():
        return None
    slopes = fit.trunks[-1].theta_slopes(start)
    lengths = np.sqrt(slopes.power(2).sum(axis=0)).clip(1e-100)
    step = lsqr(slopes @ diags_array(1 / lengths), (_WEAKENED - 1) * theta)[0] / lengths
    return shifted(fit, start, step)


def mirrored(fit: JointFit, points: Sequence[Floats]) -> Floats | None:
    """One of these with the signs of a family flipped, or of all, if that fits far better.

    Early times may leave a sign open that later ones fix, and a fit cannot cross to the other.
    """
    parameters, found = fit.parameters, []
    families = np.unique(parameters.families)[:_MOST_MIRRORED]
    for point in points:
        can_flip = (parameters.lower <= -point) & (-point <= parameters.upper) & (point != 0)
        flips = np.unique(
            can_flip & [can_flip, *(parameters.families == families[:, None])], axis=0
        )
        others = [np.where(own, -point, point) for own in flips if own.any()]
        if others := list(filter(fit.is_possible, others)):
            plain, *values = (fit.value(own, fit.rough_means(own)) for own in (point, *others))
            found += [pair for pair in zip(values, others, strict=True) if pair[0] < _GAIN * plain]
    return min(found, key=lambda pair: pair[0])[1] if found else None


def shifted(fit: JointFit, point: Floats, change: Floats) -> Floats:
    return _within_reach(fit, point, point + change, 2.0)


def _peaks(fit: JointFit, point: Floats) -> Floats:
    """The most that each parameter moves an input."""
    return np.asarray(abs(fit.moves(point)).max(axis=0).toarray()).ravel()


def _within_reach(fit: JointFit, point: Floats, other: Floats, growth: float) -> Floats:
    """As far towards the other as is possible, and lets no input grow much: that would be slow."""
    other, units = np.clip(other, fit.parameters.lower, fit.parameters.upper), fit.units(point)
    most = (1 + growth) * (1 + abs(fit.inputs(point) / units).max())
    for _ in range(_MOST_HALVINGS):
        if fit.is_possible(other) and abs(fit.inputs(other) / units).max() <= most:
            return other
        other = (point + other) / 2
    return point
