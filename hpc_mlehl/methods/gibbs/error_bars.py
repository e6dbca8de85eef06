"""The error bars and the fit test of a Gibbs state, on patches and on clusters alike."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Generic

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.measurements.covariance import Covariance
from hpc_mlehl.methods.gibbs.task import GibbsTask
from hpc_mlehl.methods.state import Report, default_tol
from hpc_mlehl.model.error_budget import ESTIMATE_SLACK
from hpc_mlehl.model.response import C
from hpc_mlehl.model.statistics.findings import Findings, contradiction
from hpc_mlehl.model.statistics.goodness import joined
from hpc_mlehl.model.statistics.held_out import Prediction, test_of_held_out
from hpc_mlehl.model.statistics.uncertainty import Uncertainty, assess, test_of_fitted
from hpc_mlehl.model.unknowns import Unknowns
from hpc_mlehl.parallel.team import Team

_NAMED_RUNAWAYS = 8


@dataclass
class Optimum(ABC, Generic[C]):
    """Where a fit ended. A subclass supplies the linear response there, and its own errors."""

    team: Team
    task: GibbsTask
    unknowns: Unknowns
    report: Report[Any]
    theta: Floats
    means: Floats

    @abstractmethod
    def curvature(self, couplings: Sequence[csr_array], noise: Covariance | None) -> C:
        """The `couplings` are W. Correlated data bring the `noise` W Σ W."""

    @abstractmethod
    def own_errors(self, curvature: C | None) -> Floats:
        """The method's, in the means. Noisy data have a `curvature` at hand."""

    @abstractmethod
    def prediction(self) -> Prediction | None:
        """Of the operators that are held out."""

    def widening(self, found: Uncertainty[C]) -> float:
        """By how much the error bars fall short, where the response is rough."""
        return 1.0

    def findings(self) -> Findings:
        prediction = self.prediction() if self.task.data_set.holds_out else None
        prediction = prediction and prediction.with_rims(self.task.data_set)
        return self._of_noisy(prediction) if self.task.noisy else self._of_exact(prediction)

    def _of_noisy(self, prediction: Prediction | None) -> Findings:
        data_set = self.task.data_set
        found = assess(self.curvature, self.unknowns, data_set, self.means, self.task.fixed)
        factor = self.widening(found) ** 2 / data_set.likelihood.mean_shots
        local = found.curvature.local
        parts = [test_of_fitted(data_set, found, self.means, lambda: self.own_errors(local))]
        residuals = data_set.over_all_measured(parts[0].residuals)
        if prediction is not None:
            parts.append(test_of_held_out(self.team, data_set, prediction))
            residuals[prediction.rows] = parts[1].residuals
        tests = [part.test for part in parts if part.test]
        return Findings(
            residuals,
            variances=found.variances * factor,
            covariances=None if found.covariances is None else found.covariances * factor,
            summary={"goodness_of_fit": asdict(joined(tests))} if tests else {},
            evidence=tuple(part.evidence for part in parts),
        )

    def _of_exact(self, prediction: Prediction | None) -> Findings:
        """Exact means have no noise, so a misfit beyond the method's own error is the ansatz's."""
        task, data_set, data = self.task, self.task.data_set, self.task.data
        residuals, errors = data_set.plain_residuals(self.means), np.zeros(len(data))
        if prediction is not None:
            residuals[prediction.rows] = data.means[prediction.rows] - prediction.means
            errors[prediction.rows] = prediction.errors
        elif task.basis.saturated and task.likelihood.matched is not None:
            return Findings(residuals)
        own = np.isfinite(residuals)
        if data_set.core is not None:
            own &= data.operators.starts_in(data_set.core)
        misfit = np.linalg.norm(np.where(own, residuals / data.operators.norms, 0)) / ESTIMATE_SLACK
        # Means that are exact to the default tolerance or to --tol are exact enough.
        relative = max(self.report.errors.total, min(self.report.tol, default_tol(0)))
        allowed = relative * np.linalg.norm(self.theta) + np.linalg.norm(errors)
        if misfit <= allowed or misfit <= allowed + np.linalg.norm(self.own_errors(None)):
            return Findings(residuals)
        missed = contradiction(data.take(np.flatnonzero(own)), residuals[own])
        return Findings(residuals, summary=missed)


def without_maximum(task: GibbsTask, means: Floats, runaways: Sequence[int]) -> Findings:
    """Of a fit in which the coefficients of these terms grow without limit."""
    labels = [task.terms.labels[term] for term in runaways[:_NAMED_RUNAWAYS]]
    return Findings(task.data_set.plain_residuals(means), summary={"runaway_terms": labels})
