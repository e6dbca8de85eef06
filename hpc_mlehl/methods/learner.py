"""What the master's loop needs of a fit, whichever kind of state it is of."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.state import AnyState
from hpc_mlehl.model.statistics.goodness import Evidence


@dataclass(frozen=True)
class Findings:
    """What is worked out once, when a fit ends."""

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


@dataclass(frozen=True)
class LocalQuadratic:
    """The objective around the best θ, per mean(N) and without a tilt."""

    gradient: Floats
    solve: Callable[[Floats], Floats]  # the inverse curvature times each row
    precision: Floats  # the prior's share of the curvature


def unscaled_summary(engine: str, sites: int) -> dict[str, Any]:
    """For a fit of the whole system at once that leaves the scale of H open."""
    return {
        "normalisation": "the coefficients have a root mean square of 1",
        "engine": engine,
        "sites": sites,
        "patches": 1,
        "patch_size": sites,
        "cutoff": 0,
    }


def random_coefficients(seed: int, count: int) -> Floats:
    """A stream of its own: the plain one of a seed is what simulations draw their truth from."""
    stream = np.random.SeedSequence(seed, spawn_key=(1,))
    return np.random.default_rng(stream).uniform(-1, 1, count)


S = TypeVar("S", bound=AnyState)


class Learner(Protocol[S]):
    """S is its state: a `checkpointed` dataclass."""

    def begin(self) -> S: ...

    def advance(self, state: S) -> S: ...

    def coefficients(self, theta: Floats) -> Floats:
        """Of the terms: in βH, or, if the scale is open, with a root mean square of 1."""

    def describe(self, state: S) -> dict[str, Any]:
        """The summary's entries on the engine, the layout and the prior."""

    def assess(self, state: S) -> Findings: ...


class ThermalLearner(Learner[S], Protocol[S]):
    """What a segment of a long system needs besides."""

    def restarted(self, state: S) -> S:
        """From the best θ of a fit under another prior or tilt."""

    def attenuation(self, state: S) -> float:
        """By how much a site lowers the logarithm of the slowest correlation."""

    def local_quadratic(self, state: S) -> LocalQuadratic:
        """Only of a fit whose basis is not saturated."""
