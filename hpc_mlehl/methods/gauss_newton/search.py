"""What follows when an iteration has ended: a later stage, another start, or the verdict."""

from dataclasses import replace
from functools import reduce

from hpc_mlehl.methods.gauss_newton import starts
from hpc_mlehl.methods.gauss_newton.agreement import Agreement
from hpc_mlehl.methods.gauss_newton.joint import JointFit
from hpc_mlehl.methods.gauss_newton.openness import Openness
from hpc_mlehl.methods.gauss_newton.restarts import Restarts, is_outdone
from hpc_mlehl.methods.gauss_newton.rivals import attempt_of, second_minimum
from hpc_mlehl.methods.gauss_newton.stages import Stages, is_near
from hpc_mlehl.methods.gauss_newton.state import LEAST_RESPONSE, Attempt, GaussNewtonState
from hpc_mlehl.methods.gauss_newton.steps import Stepper
from hpc_mlehl.methods.state import Progress

_UNUSABLE_SEGMENTS = 0.1  # the error of their inverse
_OF_THE_ENGINE = ("cutoff", "expansion", "truncation", "tail")  # which grow with the time


class MinimumSearch:
    def __init__(self, fit: JointFit, stages: Stages, other_starts: bool) -> None:
        self._fit, self._stages = fit, stages
        self.restarts = Restarts(fit, stages, other_starts)

    def after_a_stage(self, state: GaussNewtonState, found: Agreement) -> GaussNewtonState:
        """Of those before the last. Its `trial` is its best point."""
        here, number = found.here, state.stage.number
        is_first, unseen = not number, Openness(here).unseen
        if is_first and not state.has_nudged and unseen.any():
            start = starts.nudged(self._fit, state.trial, unseen)
            return self._afresh(replace(state, trial=start, has_nudged=True))
        if is_outdone(state, here):
            return self._onward(replace(state, repeats=state.repeats + 1), None)
        if is_first and state.earlier:
            best = reduce(Attempt.against, state.earlier)
            if any(is_near(here, own - state.trial) for own in state.first_ends):
                return self._onward(replace(state, repeats=state.repeats + 1), None)
            if found.is_far_off and not best.fits_badly:
                return self._onward(state, None)
        if is_first:
            state = replace(state, first_ends=(*state.first_ends, state.trial))
        ends = *state.stage_ends[:number], state.trial
        stage = replace(state.stage, number=number + 1)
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
        state, start, stage = self.restarts.next_start(state, found, best)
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

    def _afresh(self, state: GaussNewtonState) -> GaussNewtonState:
        spent = state.iteration > self._fit.options.iteration_limit
        state = replace(state, is_fresh=True, trust=1.0, progress=Progress())
        return replace(state, status="max_iterations") if spent else state


def _leads(state: GaussNewtonState, here: Stepper) -> bool:
    return all(not here.fit.is_early and here.value < own.value for own in state.earlier)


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
