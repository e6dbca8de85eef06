"""All that a fit carries from one iteration to the next, and so all that a checkpoint needs."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.patches.accuracy import Accuracy, ErrorBudget

Status = Literal["running", "converged", "max_iterations", "stalled", "unbounded", "interrupted"]


@dataclass(frozen=True)
class Report:
    """What one evaluation found."""

    iteration: int
    relative_entropy: float  # NaN for a method without a likelihood
    errors: ErrorBudget
    accuracy: Accuracy
    largest_bond: int
    tol: float


@dataclass(frozen=True)
class Memory:
    """What an update rule remembers."""

    stride: float  # Newton's trust radius, or the learning rate
    gradient: Floats  # at the best point
    steps: tuple[Floats, ...] = ()
    gradient_changes: tuple[Floats, ...] = ()
    softness: float = 1.0  # how much softer than the preconditioner recent steps found the state
    objectives: tuple[float, ...] = ()  # at the last few accepted points


@dataclass(frozen=True)
class Progress:
    """The lowest error and entropy so far, and for how long neither has fallen."""

    error: float = 1e300
    entropy: float = 1e300
    idle: int = 0
    runaway: int = 0  # iterations in a row whose Newton step was absurdly long

    def after(self, report: Report, factor: float) -> "Progress":
        """Only a fall by at least `factor` counts."""
        error, entropy = report.errors.total, report.relative_entropy
        if error < factor * self.error or entropy < factor * self.entropy:
            return Progress(min(error, self.error), min(entropy, self.entropy), 0, self.runaway)
        return replace(self, idle=self.idle + 1)


@dataclass(frozen=True)
class FitState:
    iteration: int  # the number of updates behind `trial`
    trial: Floats  # the θ to evaluate next
    accuracy: Accuracy  # and how finely
    anchor: Floats  # where the preconditioner, or the last Newton step, was built
    anchor_means: Floats
    best: Floats
    best_means: Floats
    memory: Memory
    best_report: Report | None = None
    last_report: Report | None = None
    progress: Progress = field(default_factory=Progress)
    prior: float | None = None  # its width in θ, once the data have called for one
    warm_start: tuple[Tensor, ...] = ()  # the engine's own
    status: Status = "running"
    cause: str = ""  # of a status other than `converged`, as a keyword

    @classmethod
    def at(cls, theta: Floats, accuracy: Accuracy, stride: float) -> "FitState":
        zeros = np.zeros_like(theta)
        return cls(0, theta, accuracy, theta, zeros, theta, zeros, Memory(stride, zeros))
