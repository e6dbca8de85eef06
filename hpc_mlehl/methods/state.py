"""What every fit carries from one iteration to the next. Each method adds its own to it."""

from dataclasses import dataclass, field, replace
from typing import Generic, Literal, Protocol, Self, TypeVar

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.checkpointed import checkpointed
from hpc_mlehl.model.error_budget import ErrorBudget

Status = Literal["running", "converged", "max_iterations", "stalled", "unbounded", "interrupted"]

_DEFAULT_TOL, _LOOSEST_DEFAULT_TOL = 1e-4, 1e-2
_TOL_PER_SHOT_NOISE = 0.02  # which widens no error bar noticeably
_TOL_PER_FINEST_NOISE = 0.05  # small, since a numerical error may fall on a few terms alone
_FINEST_DEFAULT_TOL = 1e-6
_LOW_QUANTILE, _OF_A_GAUSSIAN = 0.1, 0.126  # that quantile of |x|, in standard deviations


def default_tol(statistical_error: float) -> float:
    """The tolerance without --tol, which is looser where shot noise dominates anyway."""
    return min(max(_DEFAULT_TOL, _TOL_PER_SHOT_NOISE * statistical_error), _LOOSEST_DEFAULT_TOL)


def default_aim(scatter: Floats, relative: float) -> float:
    """`default_tol`, or less if that would swamp the smallest error bars.

    `scatter` is one draw of the coefficients' noise, and `relative` its size.
    """
    if not scatter.any():
        return default_tol(0.0)
    finest = (
        np.quantile(abs(scatter), _LOW_QUANTILE) / _OF_A_GAUSSIAN / np.sqrt(np.mean(scatter**2))
    )
    aim = max(_TOL_PER_FINEST_NOISE * relative * float(finest), _FINEST_DEFAULT_TOL)
    return min(default_tol(relative), aim)


class Resolution(Protocol):
    """How finely a method evaluates."""

    def history_columns(self) -> dict[str, float]: ...


R = TypeVar("R", bound=Resolution | None, covariant=True)


@checkpointed("report")
@dataclass(frozen=True)
class Report(Generic[R]):
    """What one evaluation found."""

    iteration: int
    relative_entropy: float  # NaN for a method without a likelihood
    errors: ErrorBudget
    accuracy: R
    largest_bond: int
    tol: float


@checkpointed("progress")
@dataclass(frozen=True)
class Progress:
    """The lowest error and entropy so far, and for how long neither has fallen."""

    error: float = 1e300
    entropy: float = 1e300
    idle: int = 0
    symptoms: int = 0  # iterations in a row that suggested that there is no optimum

    def after(self, report: Report[R], factor: float) -> "Progress":
        """Only a fall by at least `factor` counts."""
        error, entropy = report.errors.total, report.relative_entropy
        if error < factor * self.error or entropy < factor * self.entropy:
            return Progress(min(error, self.error), min(entropy, self.entropy), 0, self.symptoms)
        return replace(self, idle=self.idle + 1)


@dataclass(frozen=True, kw_only=True)
class FitState(Generic[R]):
    """All that a checkpoint needs: whatever else a fit holds can be rebuilt from this."""

    trial: Floats  # the θ to evaluate next
    best: Floats
    iteration: int = 0  # the number of updates behind `trial`
    best_report: Report[R] | None = None
    last_report: Report[R] | None = None
    progress: Progress = field(default_factory=Progress)
    status: Status = "running"
    cause: str = ""  # of a status other than `converged`, as a keyword

    @property
    def ended(self) -> bool:
        """Whether the fit has come to a verdict; an interrupted one has not."""
        return self.status not in ("running", "interrupted")

    def unstalled(self) -> Self:
        """To try again, with another tolerance or a higher cap."""
        return replace(self, status="running", cause="", progress=Progress())


AnyState = FitState[Resolution | None]
