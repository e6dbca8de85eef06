"""One damped Gauss-Newton iteration on any data sets: evaluate, judge, refine the models, step."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.linalg import norm
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.checkpointed import checkpointed
from hpc_mlehl.methods.gauss_newton.steps import DAMPING_FACTOR, FIRST_DAMPING, Stepper
from hpc_mlehl.methods.learner import uncut
from hpc_mlehl.methods.state import FitState, Report, Status, default_tol
from hpc_mlehl.methods.task import Task
from hpc_mlehl.model.curvature import ROUNDING
from hpc_mlehl.model.data_set import DataSet
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.model.error_norm import ErrorNorm
from hpc_mlehl.model.forward import Evaluation, ForwardModel
from hpc_mlehl.model.objective import LinearisedData, NormalEquations, Objective
from hpc_mlehl.model.statistics import goodness
from hpc_mlehl.model.statistics.findings import Findings
from hpc_mlehl.model.statistics.sandwich import Sandwich
from hpc_mlehl.model.statistics.uncertainty import OWN_ERROR_SLACK

_SAFETY = 2.0  # on the estimate of what the iteration has left
_LEAST_RESPONSE = 0.01  # of the Newton step to a move, before one has shown more
_MODEL_SHARE = 0.1  # of the larger of --tol and the iteration's error, for each cause in a model
_PATIENCE, _IMPROVEMENT = 12, 0.98
_NAMED_TERMS, _NAMED_SHARE = 4, 0.1  # of an open direction: so many, with this share of the first


@checkpointed("gauss-newton")
@dataclass(frozen=True, kw_only=True)
class GaussNewtonState(FitState[None]):
    """Its θ are the parameters."""

    accuracies: tuple[Any, ...]  # each data set's model's
    scales: Floats  # D
    damping: float = FIRST_DAMPING
    equations: NormalEquations | None = None  # at `best`
    refined: bool = False  # whether a model has become finer since


class GaussNewtonLearner:
    """A `Learner`. The models take the coefficients of H, and know any temperature themselves."""

    def __init__(
        self,
        task: Task,
        model_for: Callable[[DataSet], ForwardModel[Any]],
        engine: str,
        start: Floats | None = None,
    ) -> None:
        self._task, self._parametrisation, self._engine = task, task.parametrisation, engine
        data_sets = [DataSet.of(replace(data, held_out=None)) for data in task.measurements]
        self._objective = Objective.of(data_sets, task.options.prior)
        self._models = [model_for(data_set) for data_set in data_sets]
        self._shots = sum(data_set.likelihood.mean_shots for data_set in data_sets)
        measured = sum(data_set.likelihood.freedom for data_set in data_sets)
        self._spare_measurements = measured - self._parametrisation.count
        self._start = np.zeros(self._parametrisation.count) if start is None else start

    def begin(self) -> GaussNewtonState:
        accuracies = tuple(model.first_accuracy() for model in self._models)
        return GaussNewtonState(
            trial=self._start, best=self._start, accuracies=accuracies, scales=0 * self._start
        )

    def advance(self, state: GaussNewtonState) -> GaussNewtonState:
        parts, evaluations, here = self._linearised(state.trial, state)
        before = None
        if state.equations is not None:
            before = Stepper(state.equations, self._parametrisation, state.best, state.scales)
        report, budgets = self._report(state, parts, evaluations, here, before)
        progress = state.progress.after(report, _IMPROVEMENT)
        state = replace(state, iteration=state.iteration + 1, last_report=report, progress=progress)
        if before is not None and not before.is_bettered_by(here.equations):
            state = replace(state, damping=max(state.damping * DAMPING_FACTOR, FIRST_DAMPING))
            status, cause = self._verdict(state, fits=False)
            if state.refined:  # the step may have failed only against a coarser objective
                return replace(state, trial=state.best, equations=None, status=status, cause=cause)
            trial = before.trial(state.damping, self._shots)
            return replace(state, trial=trial, status=status, cause=cause)

        goal = _MODEL_SHARE * max(report.tol, min(report.errors["iteration"], 1.0))
        finer = tuple(
            model.refined(accuracy, budget, goal)
            for model, accuracy, budget in zip(self._models, state.accuracies, budgets, strict=True)
        )
        damping = state.damping / DAMPING_FACTOR
        status, cause = self._verdict(state, fits=report.errors.total <= report.tol)
        if status == "converged" and here.open_directions.size:
            status, cause = "stalled", "open"
        elif status == "converged" and self._misses(report, parts, evaluations, state.trial):
            status, cause = "stalled", "misfit"
        elif status == "converged" and self._spare_measurements <= 0:
            status, cause = "stalled", "unchecked"  # no misfit could expose a false root
        return replace(
            state,
            best=state.trial,
            best_report=report,
            equations=here.equations,
            refined=finer != state.accuracies,
            trial=here.trial(damping, self._shots),
            accuracies=finer,
            scales=here.scales,
            damping=damping,
            status=status,
            cause=cause,
        )

    def coefficients(self, theta: Floats) -> Floats:
        return self._parametrisation.coefficients(theta) * self._task.options.beta_or_one

    def describe(self, state: GaussNewtonState) -> dict[str, Any]:
        layout = uncut(self._engine, self._task.terms.operators.extent[1])
        return layout | {"prior": self._objective.prior.describe()}

    def assess(self, state: GaussNewtonState) -> Findings:
        """The residuals are those of one data set after the other."""
        parts, evaluations, here = self._linearised(state.best, state)
        plain = np.concatenate([part.data_set.plain_residuals(part.means) for part in parts])
        if here.open_directions.size:
            shares = norm(here.jacobian @ here.open_directions, axis=1)
            most = np.argsort(-shares, kind="stable")[:_NAMED_TERMS]
            named = most[shares[most] > _NAMED_SHARE * shares.max()].tolist()
            labels = [self._task.terms.labels[term] for term in named]
            return Findings(plain, summary={"open_terms": labels})
        if not self._objective.noisy:
            return Findings(plain)
        sandwich = Sandwich.of(here.inverse(), parts)
        each = [sandwich.tested(p, e.total_error) for p, e in zip(parts, evaluations, strict=True)]
        test = goodness.pooled([tested.evidence for tested in each if tested.evidence])
        slopes = here.jacobian.toarray() * self._task.options.beta_or_one
        return Findings(
            np.concatenate([tested.residuals for tested in each]),
            variances=np.vecdot(slopes @ sandwich.covariance, slopes),
            summary={"goodness_of_fit": asdict(test)} if test else {},
        )

    def _linearised(
        self, parameters: Floats, state: GaussNewtonState
    ) -> tuple[list[LinearisedData], list[Evaluation], Stepper]:
        coefficients = self._parametrisation.coefficients(parameters)
        jacobian = self._parametrisation.jacobian(parameters)
        parts, evaluations = [], []
        for data_set, model, accuracy in zip(
            self._objective.data_sets, self._models, state.accuracies, strict=True
        ):
            evaluations.append(model.evaluate(coefficients, accuracy))
            slopes = csr_array(model.jacobian(coefficients, accuracy) @ jacobian)
            parts.append(LinearisedData(data_set, evaluations[-1].means, slopes))
        equations = self._objective.around(parameters, parts)
        stepper = Stepper(equations, self._parametrisation, parameters, state.scales)
        return parts, evaluations, stepper

    def _report(
        self,
        state: GaussNewtonState,
        parts: list[LinearisedData],
        evaluations: list[Evaluation],
        here: Stepper,
        before: Stepper | None,
    ) -> tuple[Report[None], list[ErrorBudget]]:
        """Also the errors that each model causes."""
        size = ErrorNorm(self._parametrisation.coefficients(state.trial), None)
        to_terms, budgets = here.jacobian @ here.inverse(), []
        for part, evaluation in zip(parts, evaluations, strict=True):
            gain = to_terms @ part.pulls  # ∂(coefficients)/∂(measured means)
            errors = {cause: size.of(gain @ error) for cause, error in evaluation.errors.items()}
            rounding = size.of_length(ROUNDING * float(norm(gain)))
            budgets.append(ErrorBudget(**errors) + ErrorBudget(rounding=rounding))
        # Slopes that are too steep shorten every step, and show in how little the step changes.
        response = _LEAST_RESPONSE
        moved = norm(here.jacobian @ (state.trial - state.best))
        if before is not None and moved and not state.refined:
            changed = norm(here.jacobian @ (here.step() - before.step()))
            response = float(np.clip(changed / moved, _LEAST_RESPONSE, 1))
        left = ErrorBudget(iteration=_SAFETY * size.of(here.jacobian @ here.step()) / response)
        noise = size.of_length(float(np.sqrt(abs(here.jacobian.multiply(to_terms).sum()))))
        tol = self._task.options.tol or default_tol(noise if self._objective.noisy else 0.0)
        entropy = self._objective.relative_entropy(parts)
        return Report(state.iteration, entropy, sum(budgets, left), None, 0, tol), budgets

    def _misses(
        self,
        report: Report[None],
        parts: list[LinearisedData],
        evaluations: list[Evaluation],
        parameters: Floats,
    ) -> bool:
        """Whether exact means are missed, as in a false minimum. Noisy ones have the fit test."""
        if self._objective.noisy:
            return False
        reach = max(report.tol, default_tol(0)) * norm(parameters)
        return any(
            norm(part.means - part.data_set.likelihood.target)
            > reach * norm(part.slopes.data) + OWN_ERROR_SLACK * norm(evaluation.total_error)
            for part, evaluation in zip(parts, evaluations, strict=True)
        )

    def _verdict(self, state: GaussNewtonState, fits: bool) -> tuple[Status, str]:
        if fits:
            return "converged", ""
        if state.progress.idle >= _PATIENCE:
            assert state.best_report is not None
            errors = state.best_report.errors
            largest = max(errors, key=errors.__getitem__)
            return "stalled", "no_progress" if largest == "iteration" else largest
        if state.iteration > self._task.options.iteration_limit:
            return "max_iterations", ""
        return "running", ""
