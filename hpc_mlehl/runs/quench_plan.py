"""How the work on quenches spreads over the ranks, from the batches that a trial has timed.

A batch is a tile of pieces, a patch or the whole state vector, with some of the starts, and for
slopes with some of the parameters. Where segments are fitted apart, it is one of those.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hpc_mlehl.engines.evolution.rotations import COPIES_AT_ONCE
from hpc_mlehl.methods.costs import Forecast
from hpc_mlehl.methods.gauss_newton.joint import JointFit
from hpc_mlehl.methods.quench.state import QuenchAccuracy
from hpc_mlehl.parallel.timed_team import TimedMap

QUENCH_SLOPE_BYTES = 120  # of each slope, with the copies that products make

_SMALL_GAIN = 0.1  # of the time, for which more ranks are not worth asking
_AMPLITUDE_BYTES = 2 * 16 * COPIES_AT_ONCE  # the copies of a state, and their phases


@dataclass(frozen=True)
class QuenchCosts:
    maps: Sequence[TimedMap]  # of the whole system
    serial_seconds: float

    @classmethod
    def of(
        cls,
        whole: JointFit,
        sample: JointFit,
        accuracy: QuenchAccuracy,
        maps: Sequence[TimedMap],
        serial_seconds: float,
    ) -> "QuenchCosts":
        """The `maps` are those of the `sample`."""
        large, small = (fit.trunks[-1].target for fit in (whole, sample))
        ours, its = (fit.trunks[-1].model.work(accuracy) for fit in (whole, sample))
        items, work, directions = len(ours) / len(its), ours.sum() / its.sum(), 1.0
        if accuracy.way == "whole":  # which every term and every parameter acts on
            work *= len(large.strings) / len(small.strings)
            work /= len(large.graph.sites) / len(small.graph.sites)  # which `work` has counted
            directions = large.parameters / small.parameters
        factors = [directions if own.part == "preconditioner" else 1.0 for own in maps]
        each = zip(maps, factors, strict=True)
        return cls([own.enlarged(more * items, more * work) for own, more in each], serial_seconds)

    @property
    def batches(self) -> int:
        """The most at once."""
        return max(len(own.costs) for own in self.maps)

    @property
    def useful_ranks(self) -> int:
        enough = self._seconds(self.batches) / (1 - _SMALL_GAIN)
        ranks = range(1, self.batches + 1)
        return ranks[bisect_left(ranks, True, key=lambda own: self._seconds(own) <= enough)]

    def forecast(self, layout: dict[str, Any], ranks: int) -> Forecast:
        alone, shared = (self._seconds(own) - self.serial_seconds for own in (1, ranks))
        return Forecast(
            patch_size=layout["patch_size"],
            patches=self.batches,
            busy_ranks=min(self.batches, ranks),
            most_patches=math.ceil(self.batches / ranks),
            balance=alone / (shared * ranks),
            redundancy=layout["patches"] * layout["patch_size"] / layout["sites"],
            seconds=self._seconds(ranks),
        )

    def _seconds(self, ranks: int) -> float:
        return self.serial_seconds + sum(own.seconds_on(ranks) for own in self.maps)


def vector_bytes(whole: JointFit, accuracy: QuenchAccuracy) -> float:
    """On each rank."""
    if accuracy.way == "tebd":
        return 0.0
    layout = whole.trunks[-1].model.layout(accuracy)
    return float(_AMPLITUDE_BYTES << layout.get("patch_size", len(whole.experiment.sites.sites)))
