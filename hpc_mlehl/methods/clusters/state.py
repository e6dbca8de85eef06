"""The state of a fit by clusters. An iteration is one pass over all tiles, at one order."""

from dataclasses import dataclass, field

from hpc_mlehl.arrays import Floats
from hpc_mlehl.checkpointed import checkpointed
from hpc_mlehl.methods.clusters.expansion.growth import Reach
from hpc_mlehl.methods.state import FitState

CLUSTERS = "clusters"  # as a choice of --engine
FIRST_ORDER = 2  # the lowest that shows how fast the series falls


@checkpointed("cluster accuracy")
@dataclass(frozen=True)
class ClusterAccuracy:
    order: int
    cap: int
    tolerance: float  # on the last step of each cluster's own fit

    @property
    def reach(self) -> Reach:
        return Reach(self.order, self.cap)

    def history_columns(self) -> dict[str, float]:
        return {"order": self.order, "cap": self.cap, "threshold": self.tolerance}


@checkpointed("cluster pass")
@dataclass(frozen=True)
class Pass:
    """A long pass is checkpointed on its way."""

    accuracy: ClusterAccuracy
    tiles: int  # that are done
    sums: Floats  # as in `expansion.jobs.Sums`, over all operators
    census: Floats


@checkpointed("cluster series")
@dataclass(frozen=True)
class Series:
    """What the last whole pass found. The sizes are relative to the coefficient vector."""

    sizes: Floats  # of each order
    census: Floats
    ratio: float  # of successive orders
    beyond_cap: float  # the part of the expansion's error that no order can lower
    loop_sites: int  # see `expansion.loops.LoopError`


@checkpointed("clusters")
@dataclass(frozen=True, kw_only=True)
class ClusterState(FitState[ClusterAccuracy]):
    means: Floats  # to be expanded next: the measured ones, unless ties or a prior move them
    best_means: Floats  # those that were expanded last
    order: int = FIRST_ORDER
    largest: int | None = None  # cluster of the next pass, if less than the cap should do
    refinement: float = 1.0  # of the clusters' own tolerance
    under_way: Pass | None = None
    series: Series | None = None
    damping: float = 1.0  # the share of a Gauss-Newton step that is taken
    last_change: Floats | None = None  # of θ, that the last such step called for
    scatter: float | None = None  # how far shot noise moves the coefficients, relative
    prior: float | None = None  # its width in θ, once the data have called for one
    runaway: tuple[int, ...] = ()  # the operators of a cluster whose means no state has


@checkpointed("cluster point")
@dataclass(frozen=True)
class ClusterPoint:
    order: int
    moves: int  # tells the points apart
    means: Floats = field(compare=False)
