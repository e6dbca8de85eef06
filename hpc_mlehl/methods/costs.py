"""What `mlehl plan` finds, and the parts of finding it that chains and lattices share."""

from dataclasses import dataclass

from hpc_mlehl.engines.thermal import TENPY_ENGINES
from hpc_mlehl.interruption import Interrupted
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs import driver
from hpc_mlehl.runs.result import Result
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.stopwatch import Stopwatch

_SAMPLE_SECONDS = 120.0
_WARM_SECONDS = 3.0  # a shorter trial is repeated, since filling caches is much of its time
# Per operator of the whole chain, from the peak memory of `tools/studies/scaling.py`.
MASTER_BYTES, BROADCAST_BYTES = 900, 8
_LEAST_BYTES, _TENPY_BYTES = 130e6, 45e6  # Python with its libraries loaded
_BOND_BYTES = 8 * 4 * 150 * 3  # per squared bond dimension: three states of a patch of 150 sites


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
    segment_size: int | None = None  # None under one master
    segments: int = 1
    crew: int | None = None  # the ranks that fit one segment together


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
    trial = settings.model_copy(update=changes)
    for _ in range(2):
        alone = Team(None, team.stop_wanted, Stopwatch())
        result = alone.perform(lambda own: driver.fit(own, data, ansatz, trial, None))
        if team.stop_wanted() or not len(result.history):
            raise Interrupted
        if alone.stopwatch.elapsed() > _WARM_SECONDS:
            break
    return result


@dataclass(frozen=True)
class Trial:
    """How the sample was learned."""

    sites: int
    status: str
    iterations: int
    base_bytes: float  # of a rank, whatever the size of the system

    @classmethod
    def of(cls, result: Result) -> "Trial":
        bond = result.summary["largest_bond"] or 0
        uses_tenpy = result.summary["engine"] in TENPY_ENGINES
        return cls(
            result.summary["sites"],
            result.status,
            result.iterations,
            _LEAST_BYTES + _TENPY_BYTES * uses_tenpy + _BOND_BYTES * bond**2,
        )
