"""What the statistics of a thermal fit come to, on patches and on clusters alike."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.learner import Findings
from hpc_mlehl.methods.state import Report, default_tol
from hpc_mlehl.methods.task import Task
from hpc_mlehl.model.statistics.contradiction import contradiction
from hpc_mlehl.model.statistics.goodness import joined
from hpc_mlehl.model.statistics.held_out import Prediction, test_of_held_out
from hpc_mlehl.model.statistics.uncertainty import Uncertainty, test_of_fitted
from hpc_mlehl.parallel.team import Team

_SLACK = 3.0  # a true error may be this many times its estimate


def of_noisy(
    team: Team,
    task: Task,
    found: Uncertainty[Any],
    widening: float,
    means: Floats,
    own_errors: Callable[[], Floats],
    prediction: Prediction | None,
) -> Findings:
    """`own_errors` gives the method's in the `means`. The error bars need `widening`."""
    parts = [test_of_fitted(task, found, means, own_errors)]
    residuals = task.over_all_data(parts[0].residuals)
    if prediction is not None:
        parts.append(test_of_held_out(team, task, prediction.with_rims(task)))
        residuals[prediction.rows] = parts[1].residuals
    tests = [part.test for part in parts if part.test]
    summary = {"goodness_of_fit": asdict(joined(tests))} if tests else {}
    factor, evidence = widening**2 / task.likelihood.mean_shots, tuple(p.evidence for p in parts)
    covariances = None if found.covariances is None else found.covariances * factor
    return Findings(residuals, found.variances * factor, covariances, summary, evidence=evidence)


def of_exact(
    task: Task,
    report: Report[Any],
    theta: Floats,
    means: Floats,
    own_errors: Callable[[], Floats],
    prediction: Prediction | None,
) -> Findings:
    """Exact means have no noise, so a misfit beyond the method's own error is the ansatz's."""
    data, residuals = task.data, task.plain_residuals(means)
    errors = np.zeros(len(data))
    if prediction is not None:
        residuals[prediction.rows] = data.means[prediction.rows] - prediction.means
        errors[prediction.rows] = prediction.with_rims(task).errors
    own = np.isfinite(residuals)
    if task.core is not None:
        own &= data.operators.starts_in(task.core)
    scaled = np.where(own, residuals / data.operators.norms, 0)
    misfit = float(np.linalg.norm(scaled)) / _SLACK
    # Means that are exact to the default tolerance or to --tol are exact enough.
    relative = max(report.errors.total, min(report.tol, default_tol(0)))
    allowed = relative * float(np.linalg.norm(theta)) + float(np.linalg.norm(errors))
    testable = prediction is not None or not task.basis.saturated or task.likelihood.matched is None
    if not testable or misfit <= allowed or misfit <= allowed + np.linalg.norm(own_errors()):
        return Findings(residuals)
    return Findings(
        residuals, summary=contradiction(data.take(np.flatnonzero(own)), residuals[own])
    )
