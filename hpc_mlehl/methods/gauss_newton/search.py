"""What follows when an iteration has ended: a later stage, another start, or the verdict."""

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
from hpc_mlehl.methods.gauss_newton.rivals import attempt_of, blur_of, second_minimum
from hpc_mlehl.methods.gauss_newton.stages import Stages, is_near
from hpc_mlehl.methods.gauss_newton.state import LEAST_RESPONSE, Attempt, GaussNewtonState, Stage
from hpc_mlehl.methods.gauss_newton.steps import Stepper
from hpc_mlehl.methods.state import Progress

# A bad fit is tried from further starts, until so many have ended in its minimum.
_CONFIRMED, _SHARE_FOR_STARTS = 3, 0.7
_MOST_TO_SCOUT, _SCOUTS = 40, 3  # with so few parameters, a good quench is tried from more too
_MOST_TO_SCAN = 8  # parameters
_DEARER = 4.0, 100.0  # times the work of the best fit so far; and if that is no fit at all
_ALWAYS_AFFORDABLE = 3e5  # in amplitudes times sites
_UNUSABLE_SEGMENTS = 0.1  # the error of their inverse
_LEVEL = 1e-3  # of the objective
_UNDERRATED = 10.0  # so many times the fall that the slopes promise may follow, along a valley
_OF_THE_ENGINE = ("cutoff", "expansion", "truncation", "tail")  # which grow with the time


class MinimumSearch:
    def __init__(self, fit: JointFit, stages: Stages, other_starts: bool) -> None:
        self._fit, self._stages, self._other_starts = fit, stages, other_starts

    def after_a_stage(self, state: GaussNewtonState, found: Agreement) -> GaussNewtonState:
        """Of those before the last. Its `trial` is its best point."""
        here, number = found.here, state.stage.number
        is_first, unseen = not number, Openness(here).unseen
        if is_first and not state.has_nudged and unseen.any():
            start = starts.nudged(self._fit, state.trial, unseen)
            return self._afresh(replace(state, trial=start, has_nudged=True))
        if _is_outdone(state, here):
            return self._onward(replace(state, repeats=state.repeats + 1), None)
        if is_first and state.earlier:
            best = reduce(Attempt.against, state.earlier)
            if any(is_near(here, own - state.trial) for own in state.first_ends):
                return self._onward(replace(state, repeats=state.repeats + 1), None)
            if found.is_far_off and not best.fits_badly:
                return self._onward(state, None)
        if is_first:
            state = replace(state, first_ends=(*state.first_ends, state.trial))
        ends, stage = (
            (*state.stage_ends[:number], state.trial),
            replace(state.stage, number=number + 1),
        )
        return self._afresh(replace(state, stage=stage, stage_ends=ends))

    def ended(self, state: GaussNewtonState, found: Agreement, cause: str) -> GaussNewtonState:
        """`cause` is why the iteration has stopped short, if it has."""
        here = found.here
        has_quenches = here.fit.trunks[found.evaluated.roughest].target.quenches
        is_late = cause in _OF_THE_ENGINE and bool(has_quenches)
        if is_late and state.earlier and not state.has_chosen and _leads(state, here):
            # It is the best so far, so it may take all the work that the engine can do.
            return self._afresh(replace(state, trial=state.best, earlier=()))
        if is_late and (state.has_chosen or not state.earlier):
            if state.stage.number or self._stages.is_early(state.stage):
                return self._without_the_latest(state, found.report.errors.evaluation)
            return _with_verdict(state, found, "late_at_once")
        if self._stages.is_early(state.stage):
            return self.after_a_stage(replace(state, trial=state.best), found)
        if cause == "no_progress" or (not cause and Openness(here).without_slopes.any()):
            each = zip(here.fit.trunks, state.accuracies, strict=True)
            sharper = tuple(trunk.model.sharpened(own) for trunk, own in each)
            if sharper != state.accuracies and (state.has_nudged or state.attempts or cause):
                return self._afresh(replace(state, trial=state.best, accuracies=sharper))
        if state.has_chosen:
            return _with_verdict(state, found, cause)
        present = attempt_of(found, is_stuck=cause == "no_progress" or is_late)
        return self._onward(replace(state, earlier=(*state.earlier, present)), found, cause)

    def can_afford(self, state: GaussNewtonState, accuracies: Sequence[Any]) -> bool:
        """A further start may stray to an H so strong that the engine would take very long."""
        if not (state.earlier and self._fit.has_quenches) or state.has_chosen:
            return True
        best = reduce(Attempt.against, state.earlier)
        work = self._stages.fit(state.stage).trunks[-1].model.work
        limit = _DEARER[best.is_gross] * work(best.accuracies[-1]).sum()
        return bool(work(accuracies[-1]).sum() <= max(limit, _ALWAYS_AFFORDABLE))

    def _without_the_latest(self, state: GaussNewtonState, error: float) -> GaussNewtonState:
        number, stage = state.stage.number, self._stages.shortened(state.stage)
        start = state.stage_ends[number - 1] if number else state.best
        state = replace(state, trial=start, stage=stage, late_error=error)
        state = replace(state, earlier=(), first_ends=(), has_chosen=False)
        return self._afresh(replace(state, accuracies=self._stages.fit(stage).first_accuracies))

    def _onward(
        self, state: GaussNewtonState, found: Agreement | None, cause: str = ""
    ) -> GaussNewtonState:
        """After an attempt, which was `found` to end here, or was given up in its first stage."""
        best = reduce(Attempt.against, state.earlier)
        state, start, stage = self._next_start(state, found, best)
        if start is not None:
            state = replace(state, trial=start, stage=stage, attempts=state.attempts + 1)
            accuracies = self._stages.fit(stage).first_accuracies
            if stage.number:
                accuracies = best.accuracies
            return self._afresh(replace(state, accuracies=accuracies, response=LEAST_RESPONSE))
        is_polished = found and (cause or found.report.errors.total <= found.report.tol)
        if found and is_polished and best.point is found.here.point:
            return _with_verdict(state, found, cause)
        state = replace(state, trial=best.point, accuracies=best.accuracies, has_chosen=True)
        return self._afresh(replace(state, stage=self._stages.last(state.stage)))

    def _next_start(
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

    def _afresh(self, state: GaussNewtonState) -> GaussNewtonState:
        spent = state.iteration > self._fit.options.iteration_limit
        state = replace(state, is_fresh=True, trust=1.0, progress=Progress())
        return replace(state, status="max_iterations") if spent else state


def _leads(state: GaussNewtonState, here: Stepper) -> bool:
    return all(not here.fit.is_early and here.value < own.value for own in state.earlier)


def is_hopeless(state: GaussNewtonState, found: Agreement) -> bool:
    """Whether an attempt at quenches is not worth polishing to the tolerance."""
    here = found.here
    if not here.fit.has_quenches or state.has_chosen:
        return False
    is_level = _UNDERRATED * here.fall < _LEVEL * here.value and not here.fit.is_early
    return _is_outdone(state, here) or (is_level and found.is_far_off and found.is_gross)


def _is_outdone(state: GaussNewtonState, here: Stepper) -> bool:
    """Whether a further start has come to rest clearly above the best minimum."""
    if not (state.earlier and here.fit.has_quenches) or state.has_chosen:
        return False
    assert state.evaluated is not None
    best = reduce(Attempt.against, state.earlier)
    blur = blur_of(here, state.evaluated)
    return here.value - _UNDERRATED * here.fall > best.value + best.doubt + blur


def _with_verdict(state: GaussNewtonState, found: Agreement, cause: str) -> GaussNewtonState:
    if state.late_error and cause != "late_at_once":
        cause = "late"
    elif Openness(found.here).parameters.any() and cause in ("", "no_progress"):
        cause = "open"
    elif not cause and found.here.inverse.local.error > _UNUSABLE_SEGMENTS:
        cause = "segments"
    elif not cause and found.is_gross and not found.here.fit.has_one_minimum:
        cause = "misfit"
    elif not cause and found.here.fit.spare_measurements <= 0 and not found.here.fit.has_one_root:
        cause = "unchecked"  # no misfit could expose a false root
    elif not cause and second_minimum(found, state.earlier):
        cause = "ambiguous"
    elif not cause and found.is_unchecked_by_symmetry:
        cause = "unchecked"
    return replace(state, status="stalled" if cause else "converged", cause=cause, has_chosen=True)
