"""What patches supply to the error bars, and the shortcut by the start's windows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.measurements.covariance import Covariance
from hpc_mlehl.methods.gibbs.error_bars import Optimum
from hpc_mlehl.methods.patches.evaluation.accuracy import AccuracyLimits
from hpc_mlehl.methods.patches.evaluation.chain import PatchedChain
from hpc_mlehl.methods.patches.evaluation.thermal import errors_of, refined
from hpc_mlehl.methods.patches.prediction import predicted
from hpc_mlehl.methods.patches.problem import MomentMatching, Problem
from hpc_mlehl.methods.patches.start import start_inverse
from hpc_mlehl.methods.patches.state import PatchState
from hpc_mlehl.model.response import Curvature
from hpc_mlehl.model.statistics.findings import Findings
from hpc_mlehl.model.statistics.held_out import Prediction
from hpc_mlehl.model.statistics.uncertainty import Uncertainty

_TRUSTED_SHORTFALL = 1.15  # up to which the preconditioner's response is taken as it is
_TRUSTED_ERROR = 0.05  # likewise for the windows' response, in the worst of them
_PROBE = 0.05  # the largest change of a θ for which the response is still linear
_MOST_WIDENING = 2.0
_EVEN_NOISE = 1e3  # the largest ratio of the means' variances


@dataclass
class PatchOptimum(Optimum[Curvature]):
    state: PatchState[Any]
    problem: Problem
    chain: PatchedChain  # unfolded, whichever the problem's is
    limits: AccuracyLimits

    def findings(self) -> Findings:
        if (quick := self._from_windows()) is None:
            return super().findings()
        information = self.task.likelihood.information(self.means).diagonal()
        # Else noisy means beyond the windows can outweigh all those within.
        if information.max() <= _EVEN_NOISE * information.min():
            return quick
        # The windows' response is the more exact nearby, and the patches' reaches further.
        found = super().findings()
        assert found.variances is not None
        assert quick.variances is not None
        return replace(found, variances=np.maximum(found.variances, quick.variances))

    def curvature(self, couplings: Sequence[csr_array], noise: Covariance | None) -> Curvature:
        free, precision = self.unknowns.free, self.unknowns.precision
        return self.problem.model.curvature(self.theta, free, precision, couplings, noise)

    def own_errors(self, curvature: Curvature | None) -> Floats:
        """This takes one more evaluation."""
        step = (self.state.trial - self.theta)[None]
        unsettled = 0.0 if curvature is None else abs(curvature.apply_response(step)[0])
        evaluated = refined(self.chain, self.theta, self.report.accuracy, self.limits, np.inf)
        return errors_of(*evaluated) + unsettled

    def prediction(self) -> Prediction:
        matched = isinstance(self.problem, MomentMatching)
        fitted = self.task.likelihood.target if matched else self.means
        cutting = self.chain.geometry, self.report.accuracy, self.limits
        return predicted(self.team, self.task, self.theta, fitted, *cutting)

    def widening(self, found: Uncertainty[Curvature]) -> float:
        """The approximate response is too stiff when cold.

        The engine gives the true response to one typical error of θ. A fit to that response
        recovers only part of the error.
        """
        problem, curvature, local = self.problem, found.curvature, found.curvature.local
        if local.shortfall <= _TRUSTED_SHORTFALL:
            return 1.0
        error = curvature.typical_error(problem.signs, problem.likelihood.mean_shots)
        step, accuracy = error * (_PROBE / problem.peak(error)), self.report.accuracy
        finely = accuracy.precision(self.limits), accuracy.cutoff
        above, below = (
            problem.model.evaluate(self.theta + sign * step, *finely).means for sign in (1, -1)
        )
        responses = np.array([local.apply_response(step[None])[0], (below - above) / 2])
        gradients = local.apply_response(responses @ found.weights) + self.unknowns.precision * step
        assumed, true = map(problem.coefficients, curvature.solve(gradients))
        return 1 / float(np.clip(true @ assumed / (assumed @ assumed), 1 / _MOST_WIDENING, 1))

    def _from_windows(self) -> Findings | None:
        """Where noisy means are independent and all matched, the covariance is C⁻¹ W⁻¹ C⁻¹.

        There is then no fit to test. None elsewhere, and if the windows' C⁻¹ is rough.
        """
        task, basis, likelihood = self.task, self.task.basis, self.task.likelihood
        plain = task.noisy and task.data.correlations is None and not task.data_set.holds_out
        size = len(basis.operators)
        if not plain or self.state.prior is not None or likelihood.freedom > size:
            return None
        if (inverse := start_inverse(self.state, self.problem)) is None:
            return None
        information = likelihood.information(self.means)
        if inverse.error > _TRUSTED_ERROR or information.nnz > size or not basis.is_term.all():
            return None
        of_means, covariances = 1 / (likelihood.mean_shots * information.diagonal()), None
        if task.fixed is not None:
            response = inverse.solve(basis.reader(task.fixed))
            covariances = basis.term_coefficients(inverse.solve(response * of_means)[0])
        variances = inverse.variances(of_means)[basis.term_rows] / basis.term_scales**2
        return Findings(likelihood.residuals(self.means, True), variances, covariances)
