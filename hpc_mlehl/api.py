"""The Python interface: settings in, result out."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpc_mlehl import driver
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.parallel.watchdog import Watchdog
from hpc_mlehl.runs.history import Observer
from hpc_mlehl.runs.result import Result
from hpc_mlehl.runs.settings import Continuation, Settings
from hpc_mlehl.stopwatch import Stopwatch
from hpc_mlehl.storage.folder import RunFolder

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def learn(
    measurements: Measurements | str | PathLike[str] | None,
    beta: float | None = None,
    comm: "Intracomm | None" = None,
    *,
    progress: Observer | None = None,
    **options: Any,
) -> Result:
    """Learn a Hamiltonian from measurements, or from the file that holds them.

    Without `beta`, the coefficients are those of βH. `options` are those of `mlehl learn`, with
    underscores: `tol=1e-6`, `patch_size=40`, `out="run"`. Without `out` nothing is written.
    `progress` is called on the master with each iteration's row of the history.

    With `comm`, all its ranks must call this. Only rank 0's arguments count, and every rank gets
    the result, or the exception. Bad input raises `InputError`.
    """

    def lead(team: Team) -> Result:
        settings = Settings.checked({"beta": beta, **options})
        return driver.start(team, measurements, settings, progress).result()

    return _perform(comm, lead)


def resume(
    run: str | PathLike[str],
    comm: "Intracomm | None" = None,
    *,
    progress: Observer | None = None,
    **options: Any,
) -> Result:
    """Carry on the run in a folder. `options` are those of `mlehl resume`."""

    def lead(team: Team) -> Result:
        return driver.resume(team, Path(run), Continuation.checked(options), progress).result()

    return _perform(comm, lead)


def load_result(run: str | PathLike[str]) -> Result:
    """The result in a run folder; for an unfinished run, the best so far."""
    return driver.opened(RunFolder(Path(run))).result()


def _perform(comm: "Intracomm | None", lead: Callable[[Team], Result]) -> Result:
    with Watchdog() as watchdog:
        watchdog.watch(comm)
        team = Team(comm, lambda: False, Stopwatch())
        watchdog.follow(team)
        if team.rank == 0:
            team.room.warn_if_crowded()
        return team.perform(lead)
