"""The attempts after the first: whether to make another, from where, and when to give it up."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.gauss_newton import starts
from hpc_mlehl.methods.gauss_newton.agreement import Agreement
from hpc_mlehl.methods.gauss_newton.folds import beyond_a_fold
from hpc_mlehl.methods.gauss_newton.joint import JointFit
from hpc_mlehl.methods.gauss_newton.openness import Openness
from hpc_mlehl.methods.gauss_newton.rivals import blur_of
from hpc_mlehl.methods.gauss_newton.stages import Stages
from hpc_mlehl.methods.gauss_newton.state import Attempt, GaussNewtonState, Stage
from hpc_mlehl.methods.gauss_newton.steps import Stepper

# A bad fit is tried from further starts, until so many have ended in its minimum.
_CONFIRMED, _SHARE_FOR_STARTS = 3, 0.7
_MOST_TO_SCOUT, _SCOUTS = 40, 3  # with so few parameters, a good quench is tried from more too
_MOST_TO_SCAN = 8  # parameters
_DEARER = 4.0, 100.0  # times the work of the best fit so far; and if that is no fit at all
_ALWAYS_AFFORDABLE = 3e5  # in amplitudes times sites
_LEVEL = 1e-3  # of the objective
_UNDERRATED = 10.0  # so many times the fall that the slopes promise may follow, along a valley


class Restarts:
    def __init__(self, fit: JointFit, stages: Stages, other_starts: bool) -> None:
        self._fit, self._stages, self._other_starts = fit, stages, other_starts

    def next_start(
        self, state: GaussNewtonState, found: Agreement | None, best: Attempt
    ) -> tuple[GaussNewtonState, Floats | None, Stage]:
        """With the stage at which it begins."""
        first, last = replace(state.stage, number=0), self._stages.last(state.stage)
        fit = self._stages.fit(last)
        if found and not state.attempts and (on_saddle := Openness(found.here).on_saddle).any():
            return state, starts.nudged(fit, state.best, on_saddle), last
        if not self._other_starts or fit.has_one_minimum or state.attempts >= starts.MOST_ATTEMPTS:
            return state, None, last
        unexplored = not state.has_sought_folds or (best.fits_badly and best.found == 1)
        unexplored &= not fit.has_quenches or len(fit.parameters) <= _MOST_TO_SCOUT
        if found and best.point is state.best and unexplored and not fit.has_one_root:
            state = replace(state, has_sought_folds=True)
            if (start := beyond_a_fold(found.here)) is not None:
                return state, start, last
        if state.iteration > _SHARE_FOR_STARTS * fit.options.iteration_limit:
            return state, None, last
        # A real device never fits well, and starts that end higher speak for the best one too.
        agreeing = len(state.earlier) if fit.has_quenches and not best.is_gross else best.found
        unconfirmed = agreeing + state.repeats < _CONFIRMED + 2 * len(best.valleys)
        in_doubt = best.fits_badly and (unconfirmed or (fit.has_quenches and best.is_gross))
        scouts = (
            self._fit.has_quenches
            and len(fit.parameters) <= _MOST_TO_SCOUT
            and state.attempts < _SCOUTS
        )
        if not (in_doubt or scouts or (found and found.is_unchecked_by_symmetry)):
            return state, None, last
        if in_doubt and fit.has_quenches and not state.has_mirrored:
            state = replace(state, has_mirrored=True)
            if (start := starts.mirrored(fit, [*state.stage_ends, best.point])) is not None:
                return state, start, last
        if in_doubt and fit.has_quenches and not state.has_weakened:
            state = replace(state, has_weakened=True)
            if (start := starts.weakened(fit)) is not None:
                return state, start, first
        # Minima that lie along one valley all come from the same one at short times.
        if in_doubt and state.valleys_tried < 2 * len(best.valleys):
            valley, sign = divmod(state.valleys_tried, 2)
            start = starts.shifted(fit, best.point, (-1) ** sign * best.valleys[valley])
            return replace(state, valleys_tried=state.valleys_tried + 1), start, last
        if fit.has_quenches and best.is_gross and len(fit.parameters) <= _MOST_TO_SCAN:
            return state, starts.scanned(self._stages.fit(first), state.attempts), first
        return state, starts.scattered(self._stages.fit(first), best.point, state.attempts), first

    def can_afford(self, state: GaussNewtonState, accuracies: Sequence[Any]) -> bool:
        """A further start may stray to an H so strong that the engine would take very long."""
        if not (state.earlier and self._fit.has_quenches) or state.has_chosen:
            return True
        best = reduce(Attempt.against, state.earlier)
        work = self._stages.fit(state.stage).trunks[-1].model.work
        limit = _DEARER[best.is_gross] * work(best.accuracies[-1]).sum()
        return bool(work(accuracies[-1]).sum() <= max(limit, _ALWAYS_AFFORDABLE))


def is_hopeless(state: GaussNewtonState, found: Agreement) -> bool:
    """Whether an attempt at quenches is not worth polishing to the tolerance."""
    here = found.here
    if not here.fit.has_quenches or state.has_chosen:
        return False
    is_level = _UNDERRATED * here.fall < _LEVEL * here.value and not here.fit.is_early
    return is_outdone(state, here) or (is_level and found.is_far_off and found.is_gross)


def is_outdone(state: GaussNewtonState, here: Stepper) -> bool:
    """Whether a further start has come to rest clearly above the best minimum."""
    if not (state.earlier and here.fit.has_quenches) or state.has_chosen:
        return False
    assert state.evaluated is not None
    best = reduce(Attempt.against, state.earlier)
    blur = blur_of(here, state.evaluated)
    return here.value - _UNDERRATED * here.fall > best.value + best.doubt + blur
