"""What a run will cost, scaled up from learning a short stretch of the same data."""

import resource
import sys
from dataclasses import dataclass, replace

import numpy as np

from hpc_mlehl.arrays import Ints
from hpc_mlehl.engines.thermal import load_engine
from hpc_mlehl.errors import InputError
from hpc_mlehl.interruption import Interrupted
from hpc_mlehl.learning.gibbs.learner import GibbsLearner
from hpc_mlehl.learning.task import Task
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.patches.geometry import Geometry
from hpc_mlehl.patches.layout import Layout, size_for_count
from hpc_mlehl.runs import driver
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.runs.sources import Source, prepared
from hpc_mlehl.stopwatch import Stopwatch

_SAMPLE_SITES = 96
_SAMPLE_SECONDS = 120.0
# Per operator of the whole chain, from the peak memory of `tools/scaling.py`.
_MASTER_BYTES, _BROADCAST_BYTES = 900, 8
_LEAST_BYTES = 150e6  # Python with its libraries loaded
_PATCH_BYTES = 350  # per operator of a rank's share, besides its rows of the preconditioner


@dataclass(frozen=True)
class Forecast:
    """The cost of a run with one patch size."""

    patch_size: int
    patches: int
    busy_ranks: int
    most_patches: int  # on one rank
    balance: float  # the mean load over the largest
    redundancy: float  # sites evaluated per site of the chain
    seconds: float


@dataclass(frozen=True)
class Plan:
    """What `mlehl plan` prints; the fields are the keys of its JSON."""

    sites: int
    operators: int
    ranks: int
    engine: str
    cutoff: int
    sample_sites: int
    sample_status: str
    iterations: int
    as_given: Forecast
    suggested: Forecast
    master_bytes: float
    worker_bytes: float


def plan(team: Team, source: Source, settings: Settings, ranks: int) -> Plan:
    """Learn the middle of the chain on one rank, and scale its times up to `ranks`."""
    if not settings.finds_scale:
        raise InputError("this kind of fit runs on one rank, without patches, so there is no plan")
    data, ansatz = prepared(source, settings)
    geometry = GibbsLearner(team, Task.of(data, ansatz, settings)).geometry
    load_engine(geometry.engine)
    serial_seconds = team.stopwatch.elapsed()  # start-up, and reading the whole chain

    length = max(_SAMPLE_SITES, 3 * (settings.patch_size or 0) // 2)
    sample, its_terms = _middle(data, ansatz, length)
    changes = {"out": None, "truth": None, "fix": None, "sites": None, "walltime": _SAMPLE_SECONDS}
    trial = settings.model_copy(update=changes)
    alone = Team(None, team.stop_wanted, Stopwatch())
    result = alone.perform(lambda own: driver.fit(own, sample, its_terms, trial, None))
    if team.stop_wanted() or not len(result.history):
        raise Interrupted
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
        master_bytes=_base_bytes(data) + _MASTER_BYTES * len(data) + share,
        worker_bytes=_base_bytes(data) + _BROADCAST_BYTES * len(data) + share,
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


def _base_bytes(data: Measurements) -> float:
    """This process's peak, less what it holds as the master of the whole chain."""
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return max(peak - _MASTER_BYTES * len(data), _LEAST_BYTES)
