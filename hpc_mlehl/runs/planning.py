"""What a run will cost, scaled up from learning a short stretch of the same data."""

from dataclasses import replace

import numpy as np

from hpc_mlehl.arrays import Ints
from hpc_mlehl.engines.thermal import load_engine
from hpc_mlehl.errors import InputError
from hpc_mlehl.learning.clusters.choice import ClustersFirst, thermal_learner
from hpc_mlehl.learning.clusters.learner import ClusterLearner
from hpc_mlehl.learning.gibbs.learner import GibbsLearner
from hpc_mlehl.learning.task import Task
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.patches.geometry import Geometry
from hpc_mlehl.patches.layout import Layout, size_for_count
from hpc_mlehl.runs.cluster_planning import plan_clusters
from hpc_mlehl.runs.forecast import (
    BROADCAST_BYTES,
    MASTER_BYTES,
    Forecast,
    Plan,
    base_bytes,
    trial_run,
)
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.runs.sources import Source, prepared

_SAMPLE_SITES = 96
_PATCH_BYTES = 350  # per operator of a rank's share, besides its rows of the preconditioner


def plan(team: Team, source: Source, settings: Settings, ranks: int) -> Plan:
    """Learn the middle of the chain on one rank, and scale its times up to `ranks`."""
    if not settings.finds_scale:
        raise InputError("this kind of fit runs on one rank, without patches, so there is no plan")
    data, ansatz = prepared(source, settings)
    task = Task.of(data, ansatz, settings)
    learner = thermal_learner(team, task)
    if not isinstance(learner, GibbsLearner):
        clusters = learner.clusters if isinstance(learner, ClustersFirst) else learner
        assert isinstance(clusters, ClusterLearner)
        return plan_clusters(team, clusters, task, settings, ranks)
    geometry = learner.geometry
    load_engine(geometry.engine)
    serial_seconds = team.stopwatch.elapsed()  # start-up, and reading the whole chain

    length = max(_SAMPLE_SITES, 3 * (settings.patch_size or 0) // 2)
    sample, its_terms = _middle(data, ansatz, length)
    result = trial_run(team, sample, its_terms, settings)
    spent, cutoff = result.summary["master_seconds"], int(result.history["cutoff"][-1])
    still_ring = geometry.ring and len(sample) == len(data)
    small = replace(geometry, sites=result.summary["sites"], ring=still_ring)
    serial_seconds += spent["serial"] * len(data) / len(sample)
    blocks, windows = geometry.response_layout(len(data))
    window_cost = spent.get("preconditioner", 0) / _sites(small.response_layout(len(sample))[1])
    # Early iterations are cheap and have narrow patches, so the last layout stands for all.
    site_cost = spent["engine"] / _sites(small.layout(cutoff))

    def forecast(layout: Layout) -> Forecast:
        most = -(-len(layout) // ranks)
        seconds = site_cost * most * layout.size
        seconds += window_cost * -(-len(windows) // ranks) * windows.size
        return Forecast(
            patch_size=layout.size,
            patches=len(layout),
            busy_ranks=min(len(layout), ranks),
            most_patches=most,
            balance=len(layout) / (most * ranks),
            redundancy=_sites(layout) / geometry.sites,
            seconds=serial_seconds + seconds,
        )

    as_given = forecast(geometry.layout(cutoff))
    suited = forecast(_suited(geometry, cutoff, ranks))
    per_site = len(data) / geometry.sites
    window_bytes = 8 * per_site * (blocks.block + blocks.memory)
    share = (_PATCH_BYTES + window_bytes) * len(data) / min(ranks, len(windows))
    return Plan(
        sites=geometry.sites,
        operators=len(data),
        ranks=ranks,
        engine=geometry.engine,
        cutoff=cutoff,
        sample_sites=small.sites,
        sample_status=result.status,
        iterations=result.iterations,
        as_given=as_given,
        suggested=min(as_given, suited, key=lambda f: f.seconds),
        master_bytes=base_bytes(data) + MASTER_BYTES * len(data) + share,
        worker_bytes=base_bytes(data) + BROADCAST_BYTES * len(data) + share,
    )


def _suited(geometry: Geometry, cutoff: int, ranks: int) -> Layout:
    """The same number of patches for every rank, with room for the cut-off to grow a little."""
    if geometry.engine == "exact":
        return geometry.layout(cutoff)
    each = max(len(replace(geometry, patch_size=None).layout(cutoff)) // ranks, 1)
    size = size_for_count(geometry.sites, each * ranks, cutoff + 1, geometry.width)
    return replace(geometry, patch_size=max(size, 3 * cutoff + geometry.width)).layout(cutoff)


def _middle(
    data: Measurements, ansatz: Ansatz | None, sites: int
) -> tuple[Measurements, Ansatz | None]:
    """What lies within so many sites in the middle of the chain, as an open chain."""
    start, length = data.operators.extent
    if length <= sites:
        return data, ansatz
    centre = int(np.sort(data.operators.start)[len(data) // 2])
    first = max(min(centre - sites // 2, start + length - sites), start)

    def within(operators: Operators) -> Ints:
        return np.flatnonzero((operators.start >= first) & (operators.stop <= first + sites))

    data = data.take(within(data.operators))
    data = replace(data, operators=data.operators.shifted(0))
    if ansatz is None:
        return data, None
    ansatz = ansatz.take(within(ansatz.operators))
    return data, replace(ansatz, operators=ansatz.operators.shifted(0))


def _sites(layout: Layout) -> int:
    return len(layout) * layout.size
