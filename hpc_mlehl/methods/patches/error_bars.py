"""The statistics of a finished fit on patches."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.thermal import Precision
from hpc_mlehl.methods.learner import Findings
from hpc_mlehl.methods.patches.evaluation.start import WindowInverse
from hpc_mlehl.methods.patches.problem import Problem
from hpc_mlehl.methods.task import Task
from hpc_mlehl.model.curvature import Unknowns
from hpc_mlehl.model.response import Curvature
from hpc_mlehl.model.statistics.findings import of_noisy
from hpc_mlehl.model.statistics.held_out import Prediction
from hpc_mlehl.model.statistics.uncertainty import Uncertainty, assess
from hpc_mlehl.parallel.team import Team

_TRUSTED_SHORTFALL = 1.15  # up to which the preconditioner's response is taken as it is
_TRUSTED_ERROR = 0.05  # likewise for the windows' response, in the worst of them
_PROBE = 0.05  # the largest change of a θ for which the response is still linear
_MOST_WIDENING = 2.0
_EVEN_NOISE = 1e3  # the largest ratio of the means' variances


@dataclass(frozen=True)
class Optimum:
    """Where a fit ended, and how finely its means were evaluated."""

    problem: Problem
    theta: Floats
    means: Floats
    precision: Precision
    cutoff: int
    step: Floats  # that the fit would have taken next
    evaluation_errors: Callable[[], Floats]  # of the means; this takes one more evaluation


def findings(
    team: Team,
    task: Task,
    at: Optimum,
    widths: Floats | float | None,
    prediction: Prediction | None,
) -> Findings:
    """`widths` are the prior's, in θ."""
    basis, likelihood = at.problem.basis, at.problem.likelihood
    free = np.ones(len(at.theta), dtype=bool) if basis.saturated and widths is None else None
    unknowns = Unknowns.of(basis, likelihood.mean_shots, widths, free)
    curvature_for = partial(at.problem.model.curvature, at.theta, unknowns.free, unknowns.precision)
    found = assess(curvature_for, unknowns, task, at.means)

    def own_errors() -> Floats:
        unsettled: Floats = found.curvature.local.apply_response(at.step[None])[0]
        return at.evaluation_errors() + abs(unsettled)

    widening = _widening(at, found, unknowns)
    return of_noisy(team, task, found, widening, at.means, own_errors, prediction)


def from_inverse(
    problem: Problem, inverse: WindowInverse, means: Floats, fixed: int | None
) -> Findings | None:
    """With each independent mean matched, the covariance is C⁻¹ W⁻¹ C⁻¹. None if C⁻¹ is rough."""
    basis, likelihood = problem.basis, problem.likelihood
    information = likelihood.information(means)
    if inverse.error > _TRUSTED_ERROR or information.nnz > problem.size or not basis.is_term.all():
        return None
    of_means, covariances = 1 / (likelihood.mean_shots * information.diagonal()), None
    if fixed is not None:
        reader = np.eye(1, problem.size, basis.term_rows[fixed]) / basis.term_norms[fixed]
        covariances = problem.coefficients(inverse.solve(inverse.solve(reader) * of_means)[0])
    variances = inverse.variances(of_means)[basis.term_rows] / basis.term_norms**2
    return Findings(likelihood.residuals(means, True), variances, covariances)


def is_uneven(problem: Problem, means: Floats) -> bool:
    """Whether noisy means beyond the windows can outweigh all those within."""
    information = problem.likelihood.information(means).diagonal()
    return bool(information.max() > _EVEN_NOISE * information.min())


def _widening(at: Optimum, found: Uncertainty[Curvature], unknowns: Unknowns) -> float:
    """By how much the error bars fall short, since the approximate response is too stiff when cold.

    The engine gives the true response to one typical error of θ. A fit to that response recovers
    only part of the error.
    """
    problem, curvature, local = at.problem, found.curvature, found.curvature.local
    if local.shortfall <= _TRUSTED_SHORTFALL:
        return 1.0
    error = curvature.typical_error(problem.signs, problem.likelihood.mean_shots)
    step = error * (_PROBE / problem.peak(error))
    above, below = (
        problem.model.evaluate(at.theta + sign * step, at.precision, at.cutoff).means
        for sign in (1, -1)
    )
    responses = np.array([local.apply_response(step[None])[0], (below - above) / 2])
    gradients = local.apply_response(responses @ found.weights) + unknowns.precision * step
    assumed, true = map(problem.coefficients, curvature.solve(gradients))
    return 1 / float(np.clip(true @ assumed / (assumed @ assumed), 1 / _MOST_WIDENING, 1))
