"""One rank's items of a `Team.map`, or those of the pair of ranks that it belongs to."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import RankError
from hpc_mlehl.interruption import Interrupted, poll
from hpc_mlehl.parallel.workload import spans_of

T = TypeVar("T")

_FEWEST_TO_POOL = 3  # two items would only be taken one each


@dataclass(frozen=True)
class Batch:
    first: int  # its first item's number among all
    items: Sequence[Any]
    pooled: bool

    @classmethod
    def for_each(cls, items: Sequence[Any], costs: Floats, ranks: int) -> list["Batch"]:
        spans = spans_of(costs, ranks, _FEWEST_TO_POOL)
        return [cls(first, items[first:end], pooled) for first, end, pooled in spans]

    def mapped(
        self, function: Callable[[Any], T], places: Iterable[int], rank: int
    ) -> dict[int, T]:
        """The results for the items at these places, by their numbers."""
        results = {}
        for place in places:
            poll()
            try:
                results[self.first + place] = function(self.items[place])
            except Interrupted:
                raise
            except Exception as error:
                cause = f"{type(error).__name__}: {error}"
                raise RankError(
                    f"rank {rank} failed on item {self.first + place}: {cause}"
                ) from error
        return results
