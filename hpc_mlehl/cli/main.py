"""The process's start and end. Only the master reads the arguments, so each message comes once."""

import faulthandler
import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, NoReturn

from hpc_mlehl.cli.typed_timeouts import typed_timeouts
from hpc_mlehl.errors import InputError
from hpc_mlehl.parallel import allocator, launch, threads
from hpc_mlehl.parallel.watchdog import Watchdog
from hpc_mlehl.stopwatch import Stopwatch

if TYPE_CHECKING:
    from hpc_mlehl.parallel.team import Team

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_RANKS_OF_A_LONG_RUN = 64
_HEAD_START_SECONDS = 2  # for rank 0 to explain why a job cannot start


def main() -> NoReturn:
    started = time.perf_counter()
    signalled = _catch_signals()
    faulthandler.enable()
    gc.set_threshold(200_000)  # frequent collections cost a fifth of the imports' time
    threads.limit_before_loading()
    allocator.keep_freed_memory()
    with Watchdog(_signal_arrived(), cache(lambda: typed_timeouts(sys.argv, started))) as watchdog:
        if launch.launched_as()[1] != 1:
            watchdog.expect_start()
        try:
            comm = launch.join_world()
        except InputError as error:
            _refuse_to_start(error, signalled)
        for warning in (launch.farm_warning(comm, sys.argv[1:]), launch.transport_warning(comm)):
            if warning:
                print(f"warning: {warning}", file=sys.stderr)
        watchdog.watch(comm)

        from hpc_mlehl.parallel.team import Team

        team = Team(comm, signalled, Stopwatch(started))
        watchdog.follow(team)
        if team.rank:
            _warm_up(team.size)
        code = team.perform(_lead)
    # Python restores the default handlers as it shuts down, and a late signal would then kill it.
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    watchdog.limit_exit()
    if threading.active_count() > 1:  # an abandoned diagonalisation; BLAS cannot unload under it
        sys.stdout.flush()
        launch.leave_world(comm)
        os._exit(code)
    gc.freeze()  # spares the shutdown a walk through every object
    sys.exit(code)


def _catch_signals() -> Callable[[], bool]:
    caught: list[int] = []
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda number, _: caught.append(number))
    return lambda: bool(caught)


def _signal_arrived() -> Callable[[], bool]:
    """For other threads. Python runs no handler while its main thread is stuck in a call to MPI."""
    reader, writer = os.pipe()
    for end in (reader, writer):
        os.set_blocking(end, False)
    signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    arrived: set[int] = set()

    def look() -> bool:
        with suppress(BlockingIOError):
            arrived.update(os.read(reader, signal.NSIG))
        return not arrived.isdisjoint(_STOP_SIGNALS)

    return look


def _refuse_to_start(error: InputError, signalled: Callable[[], bool]) -> NoReturn:
    # Launchers end a job at its first failure. A rank that outlives it may be a task with a
    # log of its own, so it explains too.
    if rank := launch.launched_as()[0]:
        time.sleep(_HEAD_START_SECONDS)
    if rank == 0 or not signalled():
        print(f"error: {error}", file=sys.stderr)
    sys.exit(2)


def _warm_up(ranks: int) -> None:
    """A worker has nothing to do while the master starts, so it loads what most jobs need."""
    # A broken installation is reported by the job that needs it, through the master.
    with suppress(Exception):
        import_module("hpc_mlehl.methods.patches.evaluation.chain")
        if ranks >= _RANKS_OF_A_LONG_RUN:
            import_module("hpc_mlehl.segments.start")


def _lead(team: "Team") -> int:
    with team.stopwatch.part("startup"):
        from hpc_mlehl.cli.commands import run

    return run(team, sys.argv[1:])
