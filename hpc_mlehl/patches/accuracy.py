"""The error budget, and how finely the next evaluation must work to meet a goal."""

import math
from dataclasses import astuple, dataclass, replace

from hpc_mlehl.engines.thermal import Precision

_STEP_LADDER = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_MOST_RUNS = 6
_GAIN_PER_LEVEL = 30.0
_FINEST_THRESHOLD = 1e-14


@dataclass(frozen=True)
class ErrorBudget:
    """The relative error of the coefficient vector, by cause."""

    iteration: float
    trotter: float
    truncation: float
    cutoff: float
    rounding: float
    degeneracy: float = 0.0  # from treating low levels as one ground space

    @property
    def total(self) -> float:
        return sum(astuple(self))

    @property
    def evaluation(self) -> float:
        return self.trotter + self.truncation + self.cutoff + self.rounding


@dataclass(frozen=True)
class Limits:
    """What the user, the engine or the machine does not let grow."""

    min_cutoff: int
    max_cutoff: int
    max_bond: int


@dataclass(frozen=True)
class Accuracy:
    cutoff: int
    level: int = 1  # of the finest Trotter run, on the ladder
    threshold: float = 1e-4
    temperature: float = 0.0  # at which low levels are mixed into a ground state

    @property
    def steps(self) -> tuple[int, ...]:
        return _STEP_LADDER[: self.level + 1][-_MOST_RUNS:]

    def precision(self, limits: Limits) -> Precision:
        return Precision(self.steps, self.threshold, limits.max_bond)

    def exhausted(self, errors: ErrorBudget, limits: Limits, largest_bond: int) -> dict[str, float]:
        """The errors that no further refinement can lower."""
        spent = {"rounding": errors.rounding}
        if self.cutoff >= limits.max_cutoff:
            spent["cutoff"] = errors.cutoff
        if self.level == len(_STEP_LADDER) - 1:
            spent["trotter"] = errors.trotter
        if self.threshold <= _FINEST_THRESHOLD or largest_bond >= limits.max_bond:
            spent["truncation"] = errors.truncation
        return spent

    def refined(self, errors: ErrorBudget, goal: float, limits: Limits) -> "Accuracy":
        """Tighten each setting whose error exceeds the goal, by what should bring it there."""
        finer = self
        if errors.trotter > goal:
            levels = min(math.ceil(math.log(errors.trotter / goal, _GAIN_PER_LEVEL)), 2)
            finer = replace(finer, level=min(self.level + levels, len(_STEP_LADDER) - 1))
        if errors.truncation > goal:
            factor = max(0.4 * goal / errors.truncation, 1e-3)
            finer = replace(finer, threshold=max(self.threshold * factor, _FINEST_THRESHOLD))
        if errors.cutoff > goal:
            # The error falls exponentially with Λ, from about 1 at Λ = 0.
            now = min(errors.cutoff, 0.3)
            wanted = math.ceil(self.cutoff * math.log(0.5 * min(goal, now)) / math.log(now))
            cutoff = min(max(wanted, self.cutoff + 1), 2 * self.cutoff, limits.max_cutoff)
            finer = replace(finer, cutoff=cutoff)
        return finer
