"""A second minimum beyond a fold, which no misfit need betray.

A term that was not measured shows mostly through its square. So along a soft mode v, with the other
parameters following, the means move out and nearly back:

    x(t) = x + a t + h t² / 2        with h nearly opposite to a

Three rough evaluations give h. Where the means come back, the fit is begun once more.
"""

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.gauss_newton.signs import open_signs
from hpc_mlehl.methods.gauss_newton.steps import Stepper

_MOST_MODES, _SOFT = 3, 0.02  # beside the softest, those below this share of the largest curvature
_PROBE, _FARTHEST = 0.2, 2.0  # in units of the inputs
_LEFT_AT_THE_FOLD = 0.2  # of the objective's rise without h; less for a distant fold


def beyond_a_fold(here: Stepper) -> Floats | None:
    """The most promising start, if there is one."""
    inverse = here.inverse.spectral
    modes = np.flatnonzero(inverse.fixed & (inverse.moved > 0))
    stiffness = inverse.values[modes] / inverse.moved[modes] ** 2
    order = np.argsort(stiffness, kind="stable")[:_MOST_MODES]
    soft = [*order[:1], *order[1:][stiffness[order[1:]] < _SOFT * stiffness.max(initial=0)]]
    found = [own for mode in modes[soft].tolist() if (own := _fold(here, mode))]
    signs = open_signs(here) if found else None
    for _, start in sorted(found, key=lambda own: own[0]):
        if signs is None or not (signs & (start * here.point < 0)).any():  # else a known mirror
            return start
    return None


def _fold(here: Stepper, mode: int) -> tuple[float, Floats] | None:
    """The objective's rise at the point where the means come back, and that point."""
    fit, inverse = here.fit, here.inverse.spectral
    peak = abs(here.moves @ inverse.modes[:, mode]).max()
    along, curvature = inverse.modes[:, mode] / peak, inverse.values[mode] / peak**2
    if (bends := _bends(here, along)) is None:
        return None
    weighted = [own @ bend for own, bend in zip(here.curvature.weights, bends, strict=True)]
    overlaps = np.sum([own @ slopes for own, slopes in zip(weighted, here.slopes, strict=True)], 0)
    following = inverse.solve(overlaps, inverse.fixed & (np.arange(len(inverse.values)) != mode))
    square = sum(map(np.dot, weighted, bends)) - overlaps @ following
    if not 0 < 2 * abs(turn := overlaps @ along) < _FARTHEST * square:
        return None
    length = -2 * turn / square
    pull = sum(
        branch.weighing.pull(means) @ bend
        for branch, means, bend in zip(fit.branches, here.means, bends, strict=True)
    )
    left = curvature - turn**2 / square - pull
    start = here.point + length * along - length**2 / 2 * following
    if left * (1 + abs(length)) > _LEFT_AT_THE_FOLD * curvature or not _is_allowed(here, start):
        return None
    return float(left * length**2 / 2), start


def _bends(here: Stepper, along: Floats) -> list[Floats] | None:
    """h, for each data set: a second difference, off centre if a bound is near."""
    for centre in (0, 1, -1):
        points = [here.point + (centre + side) * _PROBE * along for side in (-1, 0, 1)]
        if all(_is_allowed(here, point) for point in points):
            each = zip(*(here.fit.rough_means(point) for point in points), strict=True)
            return [(before - 2 * at + after) / _PROBE**2 for before, at, after in each]
    return None


def _is_allowed(here: Stepper, point: Floats) -> bool:
    parameters = here.fit.parameters
    inside = ((parameters.lower <= point) & (point <= parameters.upper)).all()
    return bool(inside and here.fit.is_possible(point))
