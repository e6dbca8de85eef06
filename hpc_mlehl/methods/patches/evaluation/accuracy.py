"""How finely patches are evaluated, and how much finer they must be to meet a goal.

Three settings each have an error of their own. The Trotter error falls by about a constant factor
with each further run in the extrapolation, the truncation error in proportion to the threshold,
and the cut-off's error exponentially with Λ.
"""

import math
from dataclasses import dataclass, replace

from hpc_mlehl.checkpointed import checkpointed
from hpc_mlehl.engines.thermal import Precision
from hpc_mlehl.model.error_budget import ErrorBudget

_STEP_LADDER = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # Trotter steps of successive runs
_MOST_RUNS = 6  # in one extrapolation to zero step size
_GAIN_PER_LEVEL = 30.0  # the factor by which one more run lowers the Trotter error
FINEST_THRESHOLD = 1e-14
# A refinement aims below its goal, since it costs less than one more evaluation that misses it.
_THRESHOLD_MARGIN, _CUTOFF_MARGIN = 0.4, 0.5
# The estimates of a coarse evaluation are rough, so one refinement goes only this far.
_MOST_LEVELS_AT_ONCE, _LEAST_THRESHOLD_FACTOR = 2, 1e-3
_EXPONENTIAL_REGIME = 0.3  # a cut-off's error above this does not yet show its rate of decay
# Folding raises the bond dimension to about this power. A ring of so many sites may then take this
# share of --max-bond, which by default is a minute or two for each evaluation.
_FOLDED_BOND_POWER, _FOLDED_SITES, _FOLDED_BOND_SHARE = 1.8, 32, 0.3
_FOLDED_LEEWAY = 1.5
_NEARLY_SETTLED = 0.1  # the iteration's error, from which the bond dimension is about final
_RING_SHARE = 0.3  # of the wanted error: what open patches may miss of a ring
_NEARLY_FINAL = 10  # times the wanted error, for a truncation that shows the bond dimension needed


@dataclass(frozen=True)
class AccuracyLimits:
    """What the user, the engine or the machine does not let grow."""

    min_cutoff: int
    max_cutoff: int
    max_bond: int
    foldable: int = 0  # the sites of a ring that may be folded, if its bonds allow

    def max_bond_to_fold(self, largest_bond: int) -> int:
        """For a ring whose open patches have this bond dimension."""
        return math.ceil(
            self._longer * math.pow(largest_bond, _FOLDED_BOND_POWER) / _FOLDED_BOND_SHARE
        )

    def largest_bond(self, folded: bool) -> int:
        """A folded ring may need more than was foreseen, and is then stopped not far above."""
        if not folded:
            return self.max_bond
        return math.ceil(_FOLDED_LEEWAY * _FOLDED_BOND_SHARE * self.max_bond / self._longer)

    @property
    def _longer(self) -> float:
        return math.cbrt(max(self.foldable / _FOLDED_SITES, 1))  # the cost is sites · bond³

    def may_fold(self, largest_bond: int) -> bool:
        return self.foldable > 0 and self.max_bond_to_fold(largest_bond) <= self.max_bond


@checkpointed("patch accuracy")
@dataclass(frozen=True)
class Accuracy:
    """The cut-off Λ, the Trotter runs and the truncation threshold of one evaluation."""

    cutoff: int
    level: int = 1  # of the finest Trotter run, on the ladder
    threshold: float = 1e-4
    folded: bool = False  # whether a ring is evaluated whole; see `rings`
    diagonalised: bool = False  # whether `--engine auto` has given up purifying a small system

    @property
    def steps(self) -> tuple[int, ...]:
        return _STEP_LADDER[: self.level + 1][-_MOST_RUNS:]

    def history_columns(self) -> dict[str, float]:
        return {"cutoff": self.cutoff, "trotter_steps": self.steps[-1], "threshold": self.threshold}

    def precision(self, limits: AccuracyLimits) -> Precision:
        return Precision(self.steps, self.threshold, limits.largest_bond(self.folded))

    def exhausted(
        self, errors: ErrorBudget, limits: AccuracyLimits, largest_bond: int
    ) -> dict[str, float]:
        """The errors that no further refinement can lower."""
        spent = {"rounding": errors["rounding"]}
        if not limits.may_fold(largest_bond) and not self.folded:
            spent["ring"] = errors["distant"]
            if self.cutoff >= limits.max_cutoff:
                spent["cutoff"] = errors["cutoff"]
        if self.level == len(_STEP_LADDER) - 1:
            spent["trotter"] = errors["trotter"]
        if self.threshold <= FINEST_THRESHOLD or largest_bond >= limits.largest_bond(self.folded):
            spent["truncation"] = errors["truncation"]
        return spent

    def folding(
        self, errors: ErrorBudget, wanted: float, limits: AccuracyLimits, largest_bond: int
    ) -> "Accuracy | None":
        """That of the first evaluation of the folded ring, if it is time for one."""
        cramped = errors["cutoff"] * (self.cutoff >= limits.max_cutoff)
        missed = errors["distant"] + cramped
        due = missed > _RING_SHARE * wanted and errors["truncation"] <= _NEARLY_FINAL * wanted
        due &= errors["iteration"] <= max(_NEARLY_SETTLED, missed / _NEARLY_FINAL)
        # The patches of a short ring may match the means at no finite θ, and never settle.
        due |= cramped > max(_NEARLY_SETTLED, errors["iteration"])
        if self.folded or not (due and limits.may_fold(largest_bond)):
            return None
        near = missed <= _NEARLY_FINAL * wanted
        return replace(self, folded=True) if near else Accuracy(self.cutoff, folded=True)

    def refined(
        self, errors: ErrorBudget, goal: float | ErrorBudget, limits: AccuracyLimits
    ) -> "Accuracy":
        """Tighten each setting whose error exceeds its goal, by what should bring it there."""
        finer, aims = self, goal if isinstance(goal, ErrorBudget) else dict.fromkeys(errors, goal)
        if errors["trotter"] > aims["trotter"]:
            levels = math.ceil(math.log(errors["trotter"] / aims["trotter"], _GAIN_PER_LEVEL))
            levels = min(levels, _MOST_LEVELS_AT_ONCE)
            finer = replace(finer, level=min(self.level + levels, len(_STEP_LADDER) - 1))
        if errors["truncation"] > aims["truncation"]:
            factor = max(
                _THRESHOLD_MARGIN * aims["truncation"] / errors["truncation"],
                _LEAST_THRESHOLD_FACTOR,
            )
            finer = replace(finer, threshold=max(self.threshold * factor, FINEST_THRESHOLD))
        if errors["cutoff"] > aims["cutoff"]:
            # The error falls exponentially with Λ, from about 1 at Λ = 0.
            now = min(errors["cutoff"], _EXPONENTIAL_REGIME)
            aim = _CUTOFF_MARGIN * min(aims["cutoff"], now)
            wanted = math.ceil(self.cutoff * math.log(aim) / math.log(now))
            cutoff = min(max(wanted, self.cutoff + 1), 2 * self.cutoff, limits.max_cutoff)
            finer = replace(finer, cutoff=cutoff)
        return finer
