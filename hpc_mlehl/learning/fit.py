"""One iteration: evaluate, estimate the error, update, refine the accuracy, decide to stop."""

from dataclasses import dataclass, replace

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.learning.accuracy import Accuracy, ErrorBudget, Limits
from hpc_mlehl.learning.problem import Displacements, MomentMatching
from hpc_mlehl.learning.rules import Rule
from hpc_mlehl.learning.state import FitState, Memory, Progress, Report, Status

DEFAULT_TOL = 1e-4
_LOOSEST_DEFAULT_TOL = 1e-2
_TOL_PER_SHOT_NOISE = 0.02

# All lengths in θ are those of the largest coefficient of a Pauli string in βH.
_SETTLED = 0.05  # the error estimate is linear, so it counts only for Newton steps this short
_ABSURD_STEP = 200.0
_LARGEST_THETA = 50.0

_SAFETY = 1.25
_SHARE_OF_TOL = 0.2  # for each of the three errors of an evaluation
_BELOW_FLOOR = 0.01  # how far below an irreducible error the others are driven


@dataclass(frozen=True)
class Goal:
    tol: float | None  # None: the default, which follows the shot noise
    max_iterations: int
    limits: Limits
    stale: float  # the preconditioner is rebuilt when θ has moved this far


class Fit:
    """Maps a state to the next. It keeps nothing of its own that a state cannot rebuild."""

    def __init__(self, problem: MomentMatching, rule: Rule, goal: Goal) -> None:
        self.problem, self._rule, self._goal = problem, rule, goal
        self._linearised_at: Floats | None = None

    def begin(self, theta: Floats) -> FitState:
        memory = Memory(self._rule.first_stride, np.zeros_like(theta))
        return FitState(0, theta, Accuracy(self._goal.limits.min_cutoff), theta, theta, memory)

    def advance(self, state: FitState) -> FitState:
        problem, limits, theta = self.problem, self._goal.limits, state.trial
        point = problem.evaluate(theta, state.accuracy.precision(limits), state.accuracy.cutoff)
        anchor = theta if problem.peak(theta - state.anchor) > self._goal.stale else state.anchor
        if anchor is not self._linearised_at:
            problem.linearise(anchor)
            self._linearised_at = anchor
        moved = problem.displacements(point)

        best = state.best_report
        comparable = best is not None and (
            best.accuracy == state.accuracy or best.errors.evaluation < 0.5 * best.errors.iteration
        )
        move = self._rule.move(state, point, moved.newton, comparable)
        errors, tol = self._budget(theta, moved, max(problem.shortfall, move.memory.softness))
        bond = point.found.largest_bond
        report = Report(state.iteration, point.relative_entropy, errors, state.accuracy, bond, tol)

        newton_peak = problem.peak(moved.newton)
        progress = self._progress(state.progress, report, newton_peak, move.accepted)
        status, cause = self._verdict(report, progress, newton_peak, problem.peak(move.trial))
        keep = move.accepted or status == "converged"
        return FitState(
            iteration=state.iteration + 1,
            trial=move.trial,
            accuracy=self._next_accuracy(report, state.last_report),
            anchor=anchor,
            best=theta if keep else state.best,
            memory=move.memory,
            best_report=report if keep else best,
            last_report=report,
            progress=progress,
            status=status,
            cause=cause,
        )

    def _budget(
        self, theta: Floats, moved: Displacements, gain: float
    ) -> tuple[ErrorBudget, float]:
        """The errors relative to the coefficient vector, and the tolerance for their sum."""

        def length(vector: Floats) -> float:
            return float(np.linalg.norm(self.problem.coefficients(vector)))

        scale = max(length(theta), 1e-300) if theta.any() else max(length(moved.newton), 1e-300)
        vectors = [moved.newton, moved.trotter, moved.truncation, moved.cutoff]
        parts = [_SAFETY * gain * length(vector) / scale for vector in vectors]
        # H = 0 fits means that are all zero exactly.
        rounding = length(self.problem.rounding) / scale if any(parts) else 0.0
        noise = _TOL_PER_SHOT_NOISE * length(self.problem.scatter) / scale
        default = min(max(DEFAULT_TOL, noise), _LOOSEST_DEFAULT_TOL)
        return ErrorBudget(*[*parts, rounding]), self._goal.tol or default

    def _exhausted(self, report: Report) -> dict[str, float]:
        return report.accuracy.exhausted(report.errors, self._goal.limits, report.largest_bond)

    def _progress(
        self, old: Progress, report: Report, newton_peak: float, accepted: bool
    ) -> Progress:
        factor = self._rule.patience[1]
        error, entropy = report.errors.total, report.relative_entropy
        runaway = old.runaway + accepted if newton_peak > _ABSURD_STEP else 0
        if error < factor * old.error or entropy < factor * old.entropy:
            return Progress(min(error, old.error), min(entropy, old.entropy), 0, runaway)
        return replace(old, idle=old.idle + 1, runaway=runaway)

    def _verdict(
        self, report: Report, progress: Progress, newton_peak: float, next_peak: float
    ) -> tuple[Status, str]:
        errors = report.errors
        if errors.total <= report.tol and newton_peak <= _SETTLED and not self._on_edge():
            return "converged", ""
        exhausted = self._exhausted(report)
        floor, limit = sum(exhausted.values()), max(exhausted, key=exhausted.__getitem__)
        idle = progress.idle >= self._rule.patience[0]
        if self._on_edge() and (idle or report.relative_entropy < 1e-10):
            return "unbounded", "edge"
        if floor > 0.9 * report.tol and errors.total - floor <= _BELOW_FLOOR * floor:
            return "stalled", limit
        if self._rule.can_diverge and not next_peak <= _LARGEST_THETA:
            return "stalled", "diverged"
        if progress.runaway >= 3 or not next_peak <= _LARGEST_THETA:
            return "unbounded", "runaway"
        if idle:
            return "stalled", limit if floor > 0.3 * report.tol else "no_progress"
        if report.iteration >= self._goal.max_iterations:
            return "max_iterations", limit if floor > report.tol else ""
        return "running", ""

    def _on_edge(self) -> bool:
        """Whether the data ask for a probability of zero, which no Gibbs state has."""
        return self.problem.likelihood.on_edge

    def _next_accuracy(self, report: Report, previous: Report | None) -> Accuracy:
        """Fine enough that the evaluation's error will not spoil the step after this one."""
        errors = report.errors
        contraction = errors.iteration / max(previous.errors.iteration, 1e-300) if previous else 1
        expected = min(errors.iteration, 1.0) * min(max(contraction, 0.05), 0.4) ** 2
        floor = sum(self._exhausted(report).values())
        wanted = max(report.tol - floor, _BELOW_FLOOR * floor)
        goal = max(_SHARE_OF_TOL * wanted, expected)
        return report.accuracy.refined(errors, goal, self._goal.limits)
