"""What a fit of a Gibbs state is asked to do, however the system is then cut up."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.measurements.noise import effective_shots
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.state import Report
from hpc_mlehl.model.basis import Basis, formulate
from hpc_mlehl.model.likelihood import Likelihood


@dataclass(frozen=True)
class Task:
    data: Measurements
    fitted: Measurements  # the data without those that are held out to test the fit
    ansatz: Ansatz | None
    basis: Basis
    likelihood: Likelihood
    noisy: bool
    options: FitOptions
    fixed: int | None = None  # the term that --fix names
    # For one segment of a long system:
    core: range | None = None  # the positions whose operators it answers for
    common_width: float | None = None  # of the default prior, in θ, as all segments found it
    tilt: Floats | None = None  # the other segments' pull on θ, taken off the gradient

    @classmethod
    def of(
        cls,
        data: Measurements,
        ansatz: Ansatz | None,
        options: FitOptions,
        fixed: int | None = None,
    ) -> "Task":
        noisy = effective_shots(data) is not None
        if isinstance(options.prior, float) and not noisy:
            raise InputError("--prior needs data with shots or stderr, to be weighed against")
        fitted = data if data.held_out is None else data.take(np.flatnonzero(~data.held_out))
        return cls(data, fitted, ansatz, *formulate(fitted, ansatz), noisy, options, fixed)

    @property
    def projecting(self) -> bool:
        """Whether the terms' means are matched, in place of maximising the likelihood."""
        return self.options.objective == "auto" and not self.noisy

    @property
    def holds_out(self) -> bool:
        return len(self.fitted) < len(self.data)

    @property
    def auto_prior(self) -> bool:
        return self.noisy and self.options.prior == "auto" and self.common_width is None

    def widths(self, basis: Basis, estimated: float | None) -> Floats | float | None:
        """The prior's, in θ: the user's, or else the one `estimated` from the data."""
        if not isinstance(sigma := self.options.prior, float):
            return estimated or self.common_width
        coefficients = np.full(len(basis.term_rows), sigma * self.options.beta_or_one)
        return basis.theta(coefficients) + ~basis.is_term

    def plain_residuals(self, means: Floats) -> Floats:
        """Of the data, without allowing for the fit; NaN for those that are held out."""
        return self.over_all_data(self.likelihood.residuals(means, self.noisy))

    def over_all_data(self, of_fitted: Floats) -> Floats:
        """With NaN for the operators that are held out."""
        values = np.full(len(self.data), np.nan)
        values[slice(None) if self.data.held_out is None else ~self.data.held_out] = of_fitted
        return values

    def describe(self, report: Report[Any] | None, estimated: float | None) -> dict[str, Any]:
        """The summary's entries on the objective and the prior."""
        prior: dict[str, Any] | None = None
        if estimated := estimated or self.common_width:
            prior = {"sigma": estimated, "on": "β·coefficient·norm", "estimated": True}
        elif isinstance(self.options.prior, float):
            prior = {"sigma": self.options.prior, "on": "coefficient", "estimated": False}
        return {
            "negative_log_likelihood": report and self.likelihood.minimum + report.relative_entropy,
            "objective": "moments"
            if self.projecting and not self.basis.saturated
            else "likelihood",
            "prior": prior,
        }
