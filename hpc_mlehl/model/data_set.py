"""The measurements of one state, as a fit sees them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.measurements.covariance import Covariance
from hpc_mlehl.measurements.data import Measurements, Terms
from hpc_mlehl.measurements.noise import is_noisy
from hpc_mlehl.model.basis import Basis, formulate
from hpc_mlehl.model.likelihood import Likelihood
from hpc_mlehl.model.parameters import Ties


@dataclass(frozen=True)
class DataSet:
    measured: Measurements
    fitted: Measurements  # without those that are held out to test the fit
    basis: Basis  # the observables, whose means a model has to give
    likelihood: Likelihood  # of those means
    noisy: bool
    core: range | None = None  # in a segment, the positions whose operators it answers for

    @classmethod
    def of(
        cls, measured: Measurements, ansatz: Terms | None = None, ties: Ties | None = None
    ) -> "DataSet":
        """With an `ansatz`, its terms are among the observables; see `formulate`."""
        held_out = measured.held_out
        fitted = measured if held_out is None else measured.take(np.flatnonzero(~held_out))
        return cls(measured, fitted, *formulate(fitted, ansatz, ties), is_noisy(measured))

    @property
    def holds_out(self) -> bool:
        return len(self.fitted) < len(self.measured)

    def correlated_noise(self, means: Floats) -> Covariance | None:
        """W Σ W per mean(N), if the means share shots, so that their covariance Σ is not W⁻¹."""
        if (correlations := self.fitted.correlations) is None:
            return None
        return correlations.of_sums(csr_array(self.likelihood.standard_scores(means).T))

    def plain_residuals(self, means: Floats) -> Floats:
        """Of all that was measured, without allowing for the fit; NaN for what is held out."""
        return self.over_all_measured(self.likelihood.residuals(means, self.noisy))

    def over_all_measured(self, of_fitted: Floats) -> Floats:
        """With NaN for the operators that are held out."""
        values, held_out = np.full(len(self.measured), np.nan), self.measured.held_out
        values[slice(None) if held_out is None else ~held_out] = of_fitted
        return values
