"""What is worked out once, when a fit ends."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.model.statistics.goodness import Evidence


@dataclass(frozen=True)
class Findings:
    residuals: Floats  # for each measured operator
    variances: Floats | None = None  # of `Learner.coefficients`
    covariances: Floats | None = None  # of each with the term that --fix names
    summary: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    evidence: tuple[Evidence | None, ...] = ()  # of a segment's core, for each test of the fit


def sound(findings: Findings, labels: list[str]) -> Findings:
    """Without error bars, and with a warning, if some variance is not positive."""
    if findings.variances is None:
        return findings
    if not len(faulty := np.flatnonzero(~(findings.variances > 0) | np.isinf(findings.variances))):
        return findings
    first = int(faulty[0])
    return without_error_bars(
        findings,
        f"the variance of {labels[first]} came out as {findings.variances[first]:.2g}"
        + (f", and {len(faulty) - 1} more are not positive either" if len(faulty) > 1 else ""),
    )


def without_error_bars(findings: Findings, fault: str) -> Findings:
    warning = f"no standard errors are given, since their calculation failed: {fault}"
    return replace(
        findings, variances=None, covariances=None, warnings=[*findings.warnings, warning]
    )
