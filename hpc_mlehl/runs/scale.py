"""From the fitted θ = βH to H: by the given β, or by the one coefficient that the user fixes.

With the term f fixed, β = θ_f / value has an error too. To first order, with r = θ_i / θ_f,

    β² Var(μ_i) = Var(θ_i) + r² Var(θ_f) − 2 r Cov(θ_i, θ_f).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.measurements.ansatz import term_named
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.methods.state import AnyState
from hpc_mlehl.model.statistics.findings import Findings, without_error_bars
from hpc_mlehl.runs.settings import Settings

_LIKELY_SHARE = 0.4  # of its estimate, that a numerical error typically has


@dataclass(frozen=True)
class Scale:
    beta: float
    fixed: int | None = None
    value: float = 1.0  # of the fixed term's coefficient

    @classmethod
    def of(cls, terms: Terms, settings: Settings) -> "Scale":
        if settings.fix is None:
            return cls(settings.beta_or_one if settings.fit_method.finds_scale else 1.0)
        (label, value), *_ = settings.fixed_terms
        row, multiple = term_named(terms, label)
        return cls(1.0, row, value * multiple)

    def divisor(self, fitted: Floats) -> float:
        """β; or 1 if the fixed coefficient came out with the wrong sign."""
        if self.fixed is None:
            return self.beta
        beta = float(fitted[self.fixed]) / self.value
        return beta if beta > 0 else 1.0

    def applied(
        self, fitted: Floats, findings: Findings | None, thermal: bool, state: AnyState
    ) -> tuple[Floats, Floats | None, dict[str, Any]]:
        """The coefficients, their standard errors, and what the summary should say of β."""
        divisor, fixed = self.divisor(fitted), self.fixed
        variances = findings.variances if findings else None
        entries: dict[str, Any] = {}
        if fixed is not None and findings and fitted[fixed] / self.value <= 0:
            entries["warnings"] = [
                "the term in --fix came out with the other sign, so it does not set the scale"
            ]
        elif fixed is not None and findings:
            of_beta = {"beta": divisor, "beta_source": "fix"}
            entries = of_beta if thermal else {"normalisation": "set by --fix"}
            if variances is not None and findings.covariances is not None:
                if thermal:
                    entries["beta_stderr"] = float(np.sqrt(variances[fixed]) / abs(self.value))
                ratios = fitted / fitted[fixed]
                from_beta = ratios * (ratios * variances[fixed] - 2 * findings.covariances)
                variances = variances + from_beta
                variances[ratios == 1] = 0
        if variances is None:
            return fitted / divisor, None, entries
        if (variances < 0).any():
            fault = without_error_bars(Findings(variances), "a variance under --fix is negative")
            return fitted / divisor, None, entries | {"warnings": fault.warnings}
        if state.status == "converged" and state.best_report and len(fitted):
            # The numerical error is the larger where some operators have far more shots.
            numerical = (_LIKELY_SHARE * state.best_report.errors.total) ** 2 * np.mean(fitted**2)
            variances = variances + numerical * (variances > 0)
        return fitted / divisor, np.sqrt(variances) / divisor, entries
