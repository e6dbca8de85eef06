"""The master's side: hand the segments out, compare them at the seams, and judge the whole."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.linalg import norm

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.gauss_newton.apart.cutting import ExperimentCutter
from hpc_mlehl.methods.gauss_newton.apart.fitting import SHARE_OF_SEAMS, CoreTask
from hpc_mlehl.methods.gauss_newton.apart.merging import merged
from hpc_mlehl.methods.gauss_newton.apart.state import ApartState, CoreFit, Orders
from hpc_mlehl.methods.gauss_newton.estimates import Estimates
from hpc_mlehl.methods.gauss_newton.joint import JointFit
from hpc_mlehl.methods.gauss_newton.learner import GaussNewtonLearner
from hpc_mlehl.methods.gauss_newton.state import GaussNewtonState, Stage
from hpc_mlehl.methods.state import Report
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.model.statistics.findings import Findings
from hpc_mlehl.parallel.team import Team

_BATCHES, _FEWEST_IN_A_BATCH = 8, 32  # a checkpoint follows each
_WIDEST_MARGIN = 4  # times the first
_SEAM_SAFETY = 2.0
_GRAVEST_FIRST = ("late_at_once", "response", "misfit", "open", "ambiguous")


def learner_for(team: Team, fit: JointFit, segment_size: int | str) -> GaussNewtonLearner:
    cutter = ExperimentCutter.of(fit, segment_size)
    return ApartLearner(team, fit, cutter) if cutter else GaussNewtonLearner(fit)


class ApartLearner(GaussNewtonLearner):
    """An iteration is a batch of segments. The batches do not depend on the ranks."""

    def __init__(self, team: Team, fit: JointFit, cutter: ExperimentCutter) -> None:
        super().__init__(fit)
        self._team, self.cutter = team, cutter
        self.batch = max(math.ceil(len(cutter.cores) / _BATCHES), _FEWEST_IN_A_BATCH)

    def begin(self, start: Floats | None = None) -> ApartState:
        count, best = len(self.cutter.cores), self.fit.parameters.starts
        return ApartState(
            trial=best,
            best=best,
            accuracies=self.fit.first_accuracies,
            stage=self.stages.last(Stage()),
            margins=np.full(count, self.cutter.first_margin),
            fits=(None,) * count,
        )

    def advance(self, state: GaussNewtonState) -> ApartState:
        assert isinstance(state, ApartState)
        numbers = self._pending(state)[: self.batch]
        tasks = [self.task(state, number) for number in numbers]
        costs = np.array([len(task.cutout.core) for task in tasks], float)
        fits, best = list(state.fits), state.best.copy()
        found = self._team.map("engine", CoreTask.fitted, tasks, costs) if tasks else []
        for number, own in zip(numbers, found, strict=True):
            fits[number], best[own.numbers] = own, own.values
            if own.orders.latest < state.stage.latest:  # then the others leave those times out too
                state = replace(
                    state, stage=Stage(latest=own.orders.latest), late_error=own.late_error
                )
        done = [own for own in fits if own]
        finest = max(done, key=lambda own: _fineness(own.accuracies[-1]))
        state = replace(state, fits=tuple(fits), best=best, trial=best)
        state = replace(state, stage=self.stages.last(state.stage), accuracies=finest.accuracies)
        return self._judged_whole(replace(state, iteration=state.iteration + 1), done)

    def layout(self, accuracies: Any) -> dict[str, Any]:
        nearest = self.fit.trunks[-1].model.nearest_to(accuracies[-1])
        return super().layout([nearest])

    def describe(self, state: GaussNewtonState) -> dict[str, Any]:
        assert isinstance(state, ApartState)
        cores, report = self.cutter.cores, state.best_report
        segments = {
            "count": len(cores),
            "done": len(cores) - len(self._pending(state)),
            "size": max(map(len, cores)),
            "margin": int(state.margins.max()),
            "rounds": state.iteration,
            "seam_error": report.errors.get("seams") if report else None,
        }
        starts = max((own.starts for own in state.fits if own), default=1)
        return super().describe(state) | {"segments": segments, "starts": starts}

    def concluded(self, state: GaussNewtonState) -> tuple[Estimates, Findings]:
        assert isinstance(state, ApartState)
        return merged(self.fit, self.cutter, state)

    def task(self, state: ApartState, number: int) -> CoreTask:
        orders, before = self._orders(state, number), state.fits[number]
        cutout, is_sound = self.cutter.cutout(number, orders.margin), before and before.estimates
        start = state.best[cutout.numbers] if is_sound and all(state.fits) else None
        return CoreTask(cutout, self.fit.options, orders, start)

    def _orders(self, state: ApartState, number: int) -> Orders:
        options, margin = self.fit.options, int(state.margins[number])
        return Orders(
            margin, state.stage.latest, options.tol, options.iteration_limit, options.max_cluster
        )

    def _pending(self, state: ApartState) -> list[int]:
        each = enumerate(state.fits)
        return [k for k, own in each if own is None or not own.meets(self._orders(state, k))]

    def _judged_whole(self, state: ApartState, done: list[CoreFit]) -> ApartState:
        reports, pending = [own.report for own in done], len(self._pending(state))
        causes = dict.fromkeys(cause for own in reports for cause in own.errors)
        errors = ErrorBudget(**{c: _rms([own.errors.get(c, 0) for own in reports]) for c in causes})
        tol = self.fit.options.tol or _rms([own.tol / (1 - SHARE_OF_SEAMS) for own in reports])
        seams = np.zeros(len(state.fits)) if pending else self._seams(state, done)
        errors += ErrorBudget(iteration=math.sqrt(pending / len(seams)), seams=_rms(seams))
        entropy = float(np.mean([own.relative_entropy for own in reports]))
        bond = max(own.largest_bond for own in reports)
        report = Report(state.iteration - 1, entropy, errors, None, bond, tol)
        state = replace(state, best_report=report, last_report=report)
        if pending:
            return state
        ended = {own.cause or own.status for own in done} - {"converged", "late"}
        is_narrow = state.margins < _WIDEST_MARGIN * self.cutter.first_margin
        # The cut may be to blame for a misfit too.
        is_narrow &= (seams > SHARE_OF_SEAMS * tol) | [own.cause == "misfit" for own in done]
        if (errors.total > tol or "misfit" in ended) and is_narrow.any() and ended <= {"misfit"}:
            return replace(state, margins=state.margins << is_narrow)
        if any(own.status == "max_iterations" for own in done):
            return replace(state, status="max_iterations")
        others = [*sorted(ended), "seams" * (errors.total > tol)]
        late = "late" * bool(state.late_error and "late_at_once" not in ended)
        cause = late or next((own for own in _GRAVEST_FIRST if own in ended), others[0])
        return replace(
            state, status="stalled" if cause else "converged", cause=cause, has_chosen=True
        )

    def _seams(self, state: ApartState, done: list[CoreFit]) -> Floats:
        """Each segment's error from its cuts, relative to its core's share of the coefficients.

        Just outside its core it is further off than anywhere inside.
        """
        jacobian = self.fit.input_slopes(state.best)
        lengths = np.sqrt(jacobian.power(2).sum(axis=0))
        typical = norm(self.fit.inputs(state.best)) / math.sqrt(len(lengths)) or 1.0
        found = []
        for own in done:
            apart = norm((own.rim_values - state.best[own.rim]) * lengths[own.rim]) / typical
            explained = own.report.errors.total * math.sqrt(len(own.rim))
            found.append(_SEAM_SAFETY * max(apart - explained, 0) / math.sqrt(len(own.numbers)))
        return np.array(found)


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _fineness(accuracy: Any) -> tuple[bool, int]:
    return accuracy.way == "tebd", accuracy.order
