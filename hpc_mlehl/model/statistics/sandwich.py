"""Error bars and the fit test where the slopes J of all means are at hand, for any data sets.

With the curvature A = Σ JᵀWJ + Λ of an `Objective`, and the covariance Σ of each set's means,

    Cov(p) = A⁻¹ (Σ JᵀWΣWJ + Λ) A⁻¹

which is A⁻¹ unless means share their shots. The residuals are (1 − J A⁻¹ JᵀW) times the noise.
`uncertainty` has the same formulas for a system so large that A is known only by its action.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.model.objective import LinearisedData
from hpc_mlehl.model.statistics import goodness
from hpc_mlehl.model.statistics.goodness import Moments
from hpc_mlehl.model.statistics.uncertainty import Tested, plain_residuals


@dataclass(frozen=True)
class Sandwich:
    inverse: Floats  # A⁻¹
    covariance: Floats  # of the parameters

    @classmethod
    def of(cls, inverse: Floats, parts: Sequence[LinearisedData]) -> "Sandwich":
        excess = sum((part.noisy_pulls - part.pulls) @ part.slopes for part in parts)
        return cls(inverse, inverse + inverse @ excess @ inverse)

    def tested(self, part: LinearisedData, own_errors: Floats) -> Tested:
        """One data set's residuals and evidence. `own_errors` are the model's, in its means."""
        likelihood, slopes = part.data_set.likelihood, part.slopes.T.toarray()
        plain = plain_residuals(likelihood, part.means, own_errors)
        followed = 2 * self.inverse @ part.noisy_pulls - self.covariance @ part.pulls
        taken = (followed * slopes).sum(axis=0)  # by the fit, of each mean's noise
        residuals = goodness.standardised_residuals(likelihood, plain, 1 - taken)
        mean = likelihood.freedom - float(taken.sum())
        counted = part.data_set.fitted.correlations is None
        moments = Moments(mean, mean) if counted else self._probed(part, max(mean, 1e-9))
        each = likelihood.freedoms
        evidence = goodness.evidence_of(plain**2, residuals, each, round(mean), moments, counted)
        return Tested(residuals, goodness.pooled([evidence]), evidence)

    def _probed(self, part: LinearisedData, mean: float) -> Moments:
        correlations, likelihood = part.data_set.fitted.correlations, part.data_set.likelihood
        assert correlations is not None
        scores = likelihood.standard_scores(part.means) @ part.slopes * likelihood.mean_shots**0.5
        probes = goodness.probes(np.ones(scores.shape[0], bool))
        seen = probes @ scores
        own = self.inverse @ (part.noisy_pulls @ part.slopes) @ self.inverse
        from_others = seen @ (self.covariance - own) @ seen.T
        among = correlations.among(probes - seen @ self.inverse @ scores.T) + from_others
        return Moments.probed(mean, among, correlations.shots)
