"""What `mlehl plan` finds, and the parts of finding it that chains and lattices share."""

import resource
import sys
from dataclasses import dataclass

from hpc_mlehl.interruption import Interrupted
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs import driver
from hpc_mlehl.runs.result import Result
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.stopwatch import Stopwatch

_SAMPLE_SECONDS = 120.0
# Per operator of the whole chain, from the peak memory of `tools/studies/scaling.py`.
MASTER_BYTES, BROADCAST_BYTES = 900, 8
_LEAST_BYTES = 150e6  # Python with its libraries loaded


@dataclass(frozen=True)
class Forecast:
    """The cost of a run with one patch size. On a lattice, the tiles stand for the patches."""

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


def trial_run(team: Team, data: Measurements, ansatz: Ansatz | None, settings: Settings) -> Result:
    """A sample of the data, learned on this rank alone and without writing anything."""
    changes = {"out": None, "truth": None, "fix": None, "sites": None, "walltime": _SAMPLE_SECONDS}
    trial, alone = settings.model_copy(update=changes), Team(None, team.stop_wanted, Stopwatch())
    result = alone.perform(lambda own: driver.fit(own, data, ansatz, trial, None))
    if team.stop_wanted() or not len(result.history):
        raise Interrupted
    return result


def base_bytes(data: Measurements) -> float:
    """This process's peak, less what it holds as the master of the whole chain."""
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return max(peak - MASTER_BYTES * len(data), _LEAST_BYTES)
