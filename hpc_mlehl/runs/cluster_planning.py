"""What a run by clusters will cost, scaled up from learning one compact part of the lattice.

A part's clusters are also the whole lattice's, so it needs about the same passes.
"""

import math

import numpy as np

from hpc_mlehl.clusters.expansion import Expansion, bisected
from hpc_mlehl.clusters.supports import Supports
from hpc_mlehl.clusters.tile import Reach
from hpc_mlehl.learning.clusters.learner import ClusterLearner
from hpc_mlehl.learning.clusters.limits import cluster_bytes
from hpc_mlehl.learning.task import Task
from hpc_mlehl.measurements.subsystem import inside
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.forecast import MASTER_BYTES, Forecast, Plan, base_bytes, trial_run
from hpc_mlehl.runs.settings import Settings

_SAMPLE_SITES = 32  # to twice as many
_SHARED_BYTES = 100  # per operator, of the lattice and its means, which every rank holds
_RESPONSE_BYTES = 15_000  # per operator, of the inverse response while the master adds it up


def plan_clusters(
    team: Team, learner: ClusterLearner, task: Task, settings: Settings, ranks: int
) -> Plan:
    whole, sites, data = learner.passes.expansion, learner.passes.sites, task.data
    serial_seconds = team.stopwatch.elapsed()  # start-up, and reading the whole lattice
    parts = bisected(whole.supports.graph, max(int(math.log2(len(sites) / _SAMPLE_SITES)), 0))
    chosen = sites[parts[len(parts) // 2]]
    sample = data.take(np.flatnonzero(inside(data.operators, chosen)))
    terms = task.ansatz and task.ansatz.take(np.flatnonzero(inside(task.ansatz.operators, chosen)))
    result = trial_run(
        team, sample, terms, settings.model_copy(update={"max_cluster": learner.cap})
    )

    history, spent = result.history, result.summary["master_seconds"]
    passes = [Reach(int(o), int(c)) for o, c in zip(history["order"], history["cap"], strict=True)]
    small = Expansion(team, Supports.of((terms or sample).operators, chosen))
    pace = spent["engine"] / sum(small.forecast(reach).seconds for reach in passes)
    seconds = serial_seconds + spent["serial"]
    seconds += spent.get("preconditioner", 0) * len(data) / len(sample) / ranks
    for reach in passes:
        tiles = len(whole.tiles(reach))
        most = -(-tiles // ranks)
        seconds += pace * whole.forecast(reach).seconds * most / tiles

    largest = result.summary["clusters"]["largest"]
    census = whole.forecast(passes[-1]).census[:, : passes[-1].cap + 1]
    redundancy = float(census.sum(axis=0) @ np.arange(census.shape[1])) / len(sites)
    forecast = Forecast(
        largest, tiles, min(tiles, ranks), most, tiles / (most * ranks), redundancy, seconds
    )
    each_rank = base_bytes(data) + cluster_bytes(largest) + _SHARED_BYTES * len(data)
    responding = task.noisy or not task.basis.saturated
    return Plan(
        sites=len(sites),
        operators=len(data),
        ranks=ranks,
        engine="clusters",
        cutoff=passes[-1].order,
        sample_sites=len(chosen),
        sample_status=result.status,
        iterations=result.iterations,
        as_given=forecast,
        suggested=forecast,
        master_bytes=each_rank
        + MASTER_BYTES * len(data)
        + responding * _RESPONSE_BYTES * len(task.fitted),
        worker_bytes=each_rank,
    )
