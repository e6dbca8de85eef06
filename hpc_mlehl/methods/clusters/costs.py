"""What a run by clusters will cost, scaled up from learning one compact part of the lattice.

A part's clusters are also the whole lattice's, so it needs about the same passes.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpc_mlehl.measurements.subsystem import inside
from hpc_mlehl.methods.clusters.expansion.expansion import Expansion
from hpc_mlehl.methods.clusters.expansion.growth import Reach
from hpc_mlehl.methods.clusters.expansion.supports import Supports
from hpc_mlehl.methods.clusters.expansion.translates import OVERHEADS
from hpc_mlehl.methods.clusters.limits import cluster_bytes
from hpc_mlehl.methods.clusters.passes import Passes
from hpc_mlehl.methods.clusters.state import CLUSTERS
from hpc_mlehl.methods.costs import MASTER_BYTES, Forecast, Plan, Trial, TrialRun
from hpc_mlehl.methods.gibbs.task import GibbsTask
from hpc_mlehl.operators.neighbourhoods import bisected

_SAMPLE_SITES = 64  # to twice as many
_SHARED_BYTES = 100  # per operator, of the lattice and its means, which every rank holds
_RESPONSE_BYTES = 15_000  # per operator, of the inverse response while the master adds it up


@dataclass(frozen=True)
class ClusterCosts:
    """In seconds on one rank, for the whole lattice."""

    sites: int
    operators: int
    responding: int  # the operators whose inverse response is needed
    trial: Trial
    order: int
    largest: int
    redundancy: float
    serial: float
    response: float
    passes: tuple[tuple[float, int], ...]  # each with its tiles
    kinds: int  # of surroundings
    per_kind: float  # which each rank works out for itself
    loading: float = 0.0  # see `PatchCosts`

    def resized(self, share: float) -> "ClusterCosts":
        """For a lattice of so many times the sites."""
        counts = {
            name: round(share * getattr(self, name))
            for name in ("sites", "operators", "responding")
        }
        passes = tuple(
            (share * seconds, math.ceil(share * tiles)) for seconds, tiles in self.passes
        )
        return replace(self, **counts, response=share * self.response, passes=passes)

    def plan(self, ranks: int, earlier_seconds: float) -> Plan:
        seconds = earlier_seconds + self.serial + self.response / ranks
        seconds += self.per_kind * min(self.kinds, self.sites / ranks)
        for whole, tiles in self.passes:
            most = -(-tiles // ranks)
            seconds += whole * most / tiles
        busy, balance = min(tiles, ranks), tiles / (most * ranks)
        forecast = Forecast(self.largest, tiles, busy, most, balance, self.redundancy, seconds)
        each = self.trial.base_bytes + cluster_bytes(self.largest) + _SHARED_BYTES * self.operators
        return Plan(
            sites=self.sites,
            operators=self.operators,
            ranks=ranks,
            engine=CLUSTERS,
            pieces="tiles",
            cutoff=self.order,
            sample_sites=self.trial.sites,
            sample_status=self.trial.status,
            iterations=self.trial.iterations,
            as_given=forecast,
            suggested=forecast,
            master_bytes=each + MASTER_BYTES * self.operators + _RESPONSE_BYTES * self.responding,
            worker_bytes=each,
        )


def cluster_costs(lattice: Passes, cap: int, task: GibbsTask, trial_run: TrialRun) -> ClusterCosts:
    whole, sites, data = lattice.expansion, lattice.sites, task.data
    parts = bisected(whole.supports.graph, max(int(math.log2(len(sites) / _SAMPLE_SITES)), 0))
    chosen = sites[parts[len(parts) // 2]]
    sample = data.take(np.flatnonzero(inside(data.operators, chosen)))
    terms = task.ansatz and task.ansatz.take(np.flatnonzero(inside(task.ansatz.operators, chosen)))
    before = OVERHEADS.seconds()
    options = task.options.model_copy(update={"max_cluster": cap})
    summary, history = trial_run(sample, terms, options)
    meanwhile = {part: now - before.get(part, 0) for part, now in OVERHEADS.seconds().items()}
    on_shapes, on_loops = (meanwhile[p] / sum(meanwhile.values()) for p in ("shapes", "loops"))
    growing, seconds = 1 - on_shapes - on_loops, summary["seconds"]

    spent = summary["master_seconds"]
    passes = [Reach(int(o), int(c)) for o, c in zip(history["order"], history["cap"], strict=True)]
    small = Expansion(whole.team, Supports.of((terms or sample).operators, chosen))
    radius, fitting = passes[-1].order + 1, growing * spent["engine"]
    kinds, sampled_kinds = (len(np.unique(e.supports.surroundings(radius))) for e in (whole, small))
    pace = fitting / sum(small.forecast(reach).seconds for reach in passes)
    census = whole.forecast(passes[-1]).census[:, : passes[-1].cap + 1]
    return ClusterCosts(
        sites=len(sites),
        operators=len(data),
        responding=len(task.data_set.fitted) * (task.noisy or not task.basis.saturated),
        trial=Trial.of(summary),
        order=passes[-1].order,
        largest=summary["clusters"]["largest"],
        redundancy=float(census.sum(axis=0) @ np.arange(census.shape[1])) / len(sites),
        serial=growing * spent["serial"] + on_loops * seconds,
        response=spent.get("preconditioner", 0) * len(data) / len(sample),
        passes=tuple((pace * whole.forecast(r).seconds, len(whole.tiles(r))) for r in passes),
        kinds=kinds,
        per_kind=on_shapes * seconds / sampled_kinds,
    )
