"""How finely patches are evaluated, and how much finer they must be to meet a goal.

Three settings each have an error of their own. The Trotter error falls by about a constant factor
with each further run in the extrapolation, the truncation error in proportion to the threshold,
and the cut-off's error exponentially with Λ.
"""

import math
from dataclasses import dataclass, replace

from hpc_mlehl.checkpointed import checkpointed
from hpc_mlehl.engines.thermal import Precision
from hpc_mlehl.error_budget import ErrorBudget

_STEP_LADDER = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # Trotter steps of successive runs
_MOST_RUNS = 6  # in one extrapolation to zero step size
_GAIN_PER_LEVEL = 30.0  # the factor by which one more run lowers the Trotter error
FINEST_THRESHOLD = 1e-14
# A refinement aims below its goal, since it costs less than one more evaluation that misses it.
_THRESHOLD_MARGIN, _CUTOFF_MARGIN = 0.4, 0.5
# The estimates of a coarse evaluation are rough, so one refinement goes only this far.
_MOST_LEVELS_AT_ONCE, _LEAST_THRESHOLD_FACTOR = 2, 1e-3
_EXPONENTIAL_REGIME = 0.3  # a cut-off's error above this does not yet show its rate of decay


@dataclass(frozen=True)
class Limits:
    """What the user, the engine or the machine does not let grow."""

    min_cutoff: int
    max_cutoff: int
    max_bond: int


@checkpointed("patch accuracy")
@dataclass(frozen=True)
class Accuracy:
    """The cut-off Λ, the Trotter runs and the truncation threshold of one evaluation."""

    cutoff: int
    level: int = 1  # of the finest Trotter run, on the ladder
    threshold: float = 1e-4

    @property
    def steps(self) -> tuple[int, ...]:
        return _STEP_LADDER[: self.level + 1][-_MOST_RUNS:]

    def history_columns(self) -> dict[str, float]:
        return {"cutoff": self.cutoff, "trotter_steps": self.steps[-1], "threshold": self.threshold}

    def precision(self, limits: Limits) -> Precision:
        return Precision(self.steps, self.threshold, limits.max_bond)

    def exhausted(self, errors: ErrorBudget, limits: Limits, largest_bond: int) -> dict[str, float]:
        """The errors that no further refinement can lower."""
        spent = {"rounding": errors.rounding}
        if self.cutoff >= limits.max_cutoff:
            spent["cutoff"] = errors.cutoff
        if self.level == len(_STEP_LADDER) - 1:
            spent["trotter"] = errors.trotter
        if self.threshold <= FINEST_THRESHOLD or largest_bond >= limits.max_bond:
            spent["truncation"] = errors.truncation
        return spent

    def refined(self, errors: ErrorBudget, goal: float | ErrorBudget, limits: Limits) -> "Accuracy":
        """Tighten each setting whose error exceeds its goal, by what should bring it there."""
        finer, aims = self, goal if isinstance(goal, ErrorBudget) else ErrorBudget(*[goal] * 5)
        if errors.trotter > aims.trotter:
            levels = math.ceil(math.log(errors.trotter / aims.trotter, _GAIN_PER_LEVEL))
            levels = min(levels, _MOST_LEVELS_AT_ONCE)
            finer = replace(finer, level=min(self.level + levels, len(_STEP_LADDER) - 1))
        if errors.truncation > aims.truncation:
            factor = max(
                _THRESHOLD_MARGIN * aims.truncation / errors.truncation, _LEAST_THRESHOLD_FACTOR
            )
            finer = replace(finer, threshold=max(self.threshold * factor, FINEST_THRESHOLD))
        if errors.cutoff > aims.cutoff:
            # The error falls exponentially with Λ, from about 1 at Λ = 0.
            now = min(errors.cutoff, _EXPONENTIAL_REGIME)
            aim = _CUTOFF_MARGIN * min(aims.cutoff, now)
            wanted = math.ceil(self.cutoff * math.log(aim) / math.log(now))
            cutoff = min(max(wanted, self.cutoff + 1), 2 * self.cutoff, limits.max_cutoff)
            finer = replace(finer, cutoff=cutoff)
        return finer
