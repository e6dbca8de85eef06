"""One rank that notes the work which it could have shared out, so as to forecast more ranks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.parallel.workload import balanced_bounds

T = TypeVar("T")


@dataclass(frozen=True)
class TimedMap:
    """One call of `Team.map`."""

    part: str
    costs: Floats  # of its items
    seconds: float  # on one rank

    def enlarged(self, items: float, work: float) -> "TimedMap":
        """With so many times the items, which together are so many times the work."""
        costs = np.resize(self.costs, math.ceil(items * len(self.costs)))
        return TimedMap(self.part, costs, work * self.seconds)

    def seconds_on(self, ranks: int) -> float:
        """Until the last of them has finished."""
        sums = np.append(0, np.cumsum(self.costs))
        loads = np.diff(sums[balanced_bounds(self.costs, min(ranks, len(self.costs)))])
        return self.seconds * float(loads.max() / sums[-1])


class TimedTeam(Team):
    def __init__(self, stop_wanted: Callable[[], bool]) -> None:
        super().__init__(None, stop_wanted)
        self.maps: list[TimedMap] = []

    def map(
        self, part: str, function: Callable[[Any], T], items: Sequence[Any], costs: Floats
    ) -> list[T]:
        begun = self.stopwatch.elapsed()
        try:
            return super().map(part, function, items, costs)
        finally:  # one that the deadline cuts short counts too
            if costs.any():
                self.maps.append(TimedMap(part, costs, self.stopwatch.elapsed() - begun))
