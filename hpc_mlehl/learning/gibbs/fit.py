"""One iteration: evaluate, estimate the error, update, refine the accuracy, decide to stop."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.learning.gibbs import prior
from hpc_mlehl.patches.accuracy import Accuracy, ErrorBudget, Limits
from hpc_mlehl.learning.gibbs.problem import Causes, Problem
from hpc_mlehl.learning.gibbs.rules.newton import Rule
from hpc_mlehl.learning.state import FitState, Progress, Report, Status

_DEFAULT_TOL = 1e-4
_LOOSEST_DEFAULT_TOL = 1e-2
_TOL_PER_SHOT_NOISE = 0.02

# All lengths in θ are those of the largest coefficient of a Pauli string in βH.
_SETTLED = 0.05  # the error estimate is linear, so it counts only for Newton steps this short
_ABSURD_STEP = 200.0
_LARGEST_THETA = 50.0

_SAFETY = 1.25
_SHARE_OF_TOL = 0.2  # for each of the three errors of an evaluation
_BELOW_FLOOR = 0.01  # how far below an irreducible error the others are driven


def default_tol(statistical_error: float) -> float:
    return min(max(_DEFAULT_TOL, _TOL_PER_SHOT_NOISE * statistical_error), _LOOSEST_DEFAULT_TOL)


@dataclass(frozen=True)
class Goal:
    tol: float | None  # None: the default, which follows the shot noise
    max_iterations: int
    limits: Limits
    stale: float = 0.0  # the preconditioner is rebuilt when θ has moved this far


class Fit:
    """Maps a state to the next. It keeps nothing of its own that a state cannot rebuild."""

    def __init__(
        self, problems: Callable[[float | None], Problem], rule: Rule, goal: Goal, auto_prior: bool
    ) -> None:
        """`problems` gives the problem for the width of a prior that the data called for."""
        self._problems, self._rule, self._goal, self._auto_prior = problems, rule, goal, auto_prior
        self._prior: float | None = None
        self.problem = problems(None)
        self._linearised_at: Floats | None = None

    def begin(self, theta: Floats) -> FitState:
        return FitState.at(theta, Accuracy(self._goal.limits.min_cutoff), self._rule.first_stride)

    def advance(self, state: FitState) -> FitState:
        if state.prior != self._prior:
            self._prior, self.problem = state.prior, self._problems(state.prior)
            self._linearised_at = None
        problem, limits, theta = self.problem, self._goal.limits, state.trial
        point = problem.evaluate(theta, state.accuracy.precision(limits), state.accuracy.cutoff)
        if state.iteration == 0 or problem.peak(theta - state.anchor) > self._goal.stale:
            state = replace(state, anchor=theta, anchor_means=point.found.means)
        if state.anchor is not self._linearised_at:
            problem.linearise(state.anchor, state.anchor_means)
            self._linearised_at = state.anchor
        moved = problem.displacements(point)

        best = state.best_report
        comparable = best is not None and (
            best.accuracy == state.accuracy or best.errors.evaluation < 0.5 * best.errors.iteration
        )
        move = self._rule.move(problem, state, point, moved.iteration, comparable)
        errors, tol = self._budget(theta, moved, max(problem.shortfall, move.memory.softness))
        bond = point.found.largest_bond
        report = Report(state.iteration, point.relative_entropy, errors, state.accuracy, bond, tol)

        newton_peak = problem.peak(moved.iteration)
        runaway = state.progress.runaway + move.accepted if newton_peak > _ABSURD_STEP else 0
        progress = replace(state.progress.after(report, self._rule.patience[1]), runaway=runaway)
        status, cause = self._verdict(report, progress, newton_peak, problem.peak(move.trial))
        if move.accepted or status == "converged":
            state = replace(state, best=theta, best_means=point.found.means, best_report=report)
        state = replace(
            state,
            iteration=state.iteration + 1,
            trial=move.trial,
            accuracy=self._next_accuracy(report, state.last_report),
            memory=move.memory,
            last_report=report,
            progress=progress,
            status=status,
            cause=cause,
        )
        if self._auto_prior:
            state = prior.adjusted(state, problem, newton_peak)
        if state.status == "running" and report.iteration >= self._goal.max_iterations:
            floor, limit = self._floor(report)
            return replace(state, status="max_iterations", cause=limit if floor > tol else "")
        return state

    def _budget(self, theta: Floats, moved: Causes, gain: float) -> tuple[ErrorBudget, float]:
        """The errors relative to the coefficient vector, and the tolerance for their sum."""

        def length(vector: Floats) -> float:
            return float(np.linalg.norm(self.problem.coefficients(vector)))

        scale = max(length(theta if theta.any() else moved.iteration), 1e-300)
        parts = {name: _SAFETY * gain * length(part) / scale for name, part in vars(moved).items()}
        # H = 0 fits means that are all zero exactly.
        rounding = length(self.problem.rounding) / scale if any(parts.values()) else 0.0
        tol = self._goal.tol or default_tol(length(self.problem.scatter) / scale)
        return ErrorBudget(**parts, rounding=rounding), tol

    def _floor(self, report: Report) -> tuple[float, str]:
        """The error that no refinement can lower, and its main cause."""
        spent = report.accuracy.exhausted(report.errors, self._goal.limits, report.largest_bond)
        return sum(spent.values()), max(spent, key=spent.__getitem__)

    def _verdict(
        self, report: Report, progress: Progress, newton_peak: float, next_peak: float
    ) -> tuple[Status, str]:
        errors, on_edge = report.errors, self.problem.on_edge
        if errors.total <= report.tol and newton_peak <= _SETTLED and not on_edge:
            return "converged", ""
        floor, limit = self._floor(report)
        idle = progress.idle >= self._rule.patience[0]
        if on_edge and (idle or report.relative_entropy < 1e-10):
            return "unbounded", "edge"
        if floor > 0.9 * report.tol and errors.total - floor <= _BELOW_FLOOR * floor:
            return "stalled", limit
        # Too narrow patches may match the means at no finite θ, which Newton would chase.
        hopeless = limit == "cutoff" and errors.cutoff > max(1.0, errors.iteration)
        if hopeless and not self._rule.can_diverge:
            return "stalled", limit
        if self._rule.can_diverge and not next_peak <= _LARGEST_THETA:
            return "stalled", "diverged"
        if progress.runaway >= 3 or not next_peak <= _LARGEST_THETA:
            return "unbounded", "runaway"
        if idle:
            return "stalled", limit if floor > 0.3 * report.tol else "no_progress"
        return "running", ""

    def _next_accuracy(self, report: Report, previous: Report | None) -> Accuracy:
        """Fine enough that the evaluation's error will not spoil the step after this one."""
        errors = report.errors
        contraction = errors.iteration / max(previous.errors.iteration, 1e-300) if previous else 1
        expected = min(errors.iteration, 1.0) * min(max(contraction, 0.05), 0.4) ** 2
        floor = self._floor(report)[0]
        wanted = max(report.tol - floor, _BELOW_FLOOR * floor)
        goal = max(_SHARE_OF_TOL * wanted, expected)
        return report.accuracy.refined(errors, goal, self._goal.limits)
