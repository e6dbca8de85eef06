"""Ends a job in which a rank has frozen or a host has fallen silent, whatever the others are doing.

Two threads on each rank see to that. The listener keeps up the heartbeat, and names the rank that
it no longer hears. The guard sends nothing, and covers the times without a heartbeat: while MPI
starts, while the job closes, when the listener is itself stuck, and under an MPI without threads.
"""

import faulthandler
import logging
import os
import traceback
from collections.abc import Callable
from contextlib import suppress
from threading import Event, Thread
from time import perf_counter, sleep
from typing import TYPE_CHECKING, NoReturn, Self

from hpc_mlehl import interruption
from hpc_mlehl.parallel.kill_timer import kill_this_process_in
from hpc_mlehl.parallel.timeouts import AwakeClock, Timeouts

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from hpc_mlehl.parallel.heartbeat import Heartbeat
    from hpc_mlehl.parallel.team import Team

_TICK_SECONDS = 0.2
_CLOSING_TICK_SECONDS = 0.0005
_LOOKS_TO_CONFIRM = 5  # MPI may need several calls to fetch a message that has long arrived
_LEAST_STALL_SECONDS = 45.0  # a stall cannot be told from slowness, so it gets most of the minute
_SUSPICIOUS_SECONDS = 5.0  # after which a rank reads the timeouts that rank 0 may never have sent
_OUTPUT_SECONDS = 0.2  # launchers drop output that is still on its way
_ABORT_SECONDS = 5.0
_FAILED = 1


class Watchdog:
    """A context round the whole job, on every rank. It does nothing in a job of one process."""

    def __init__(
        self,
        signalled: Callable[[], bool] = lambda: False,
        typed_timeouts: Callable[[], Timeouts] = Timeouts,
    ) -> None:
        """Other threads call both functions. The second may be slow, and is seldom needed."""
        self._signalled, self._typed_timeouts = signalled, typed_timeouts
        self._heard = self._typed = Timeouts()
        self._master: Team | None = None
        self._stall: str | None = None  # what the guard would report; None if it has to wait
        self._progress = 0  # the guard takes any change for the end of a stall
        self._has_heartbeat = True
        self._work_ended, self._closed = Event(), Event()
        self._error: BaseException | None = None
        self._guard = Thread(target=self._guard_against_stalls, name="guard", daemon=True)
        self._listener: Thread | None = None

    def __enter__(self) -> Self:
        return self

    def expect_start(self) -> None:
        """From now on, the ranks have a limited time to reach `watch`."""
        self._stall = "the ranks have not all started"
        self._guard.start()

    def watch(self, comm: "Intracomm | None") -> None:
        """Called by all ranks together."""
        if comm is None or comm.size == 1:
            self._stop_guard()
            return
        heartbeat = _heartbeat_on(comm)
        if heartbeat is None:
            self._typed, self._has_heartbeat = self._typed_timeouts(), False
            self._stall = "the ranks have not all stopped"
        else:
            self._stall = f"{heartbeat.name} is still stuck in MPI"
            interruption.announcers.append(heartbeat.announce)
            self._listener = Thread(target=self._listen, args=[heartbeat], daemon=True)
            self._listener.start()
        if self._guard.ident is None:
            self._guard.start()

    def follow(self, team: "Team") -> None:
        """The master's `silence` and `deadline` hold for all ranks, whenever it sets them."""
        self._master = team if team.rank == 0 else None

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        self._error = error
        self._work_ended.set()
        if self._listener:
            self._listener.join()
        self._stop_guard()
        if not self._has_heartbeat and self._master and self._master.silence is not None:
            logging.getLogger(__name__).warning(
                "--silence had no effect: it needs an MPI with MPI_THREAD_MULTIPLE"
            )

    def limit_exit(self) -> None:
        """No thread outlives Python, so the kernel ends a process that hangs or stops in exit."""
        if self._stall is not None:
            timeouts = self._timeouts()
            until_deadline = max(timeouts.deadline - perf_counter(), 0)
            seconds = max(timeouts.allowed_silence(), _LEAST_STALL_SECONDS)
            kill_this_process_in(min(seconds, until_deadline + _LEAST_STALL_SECONDS))

    def _timeouts(self) -> Timeouts:
        timeouts = self._heard
        if master := self._master:
            timeouts = Timeouts(master.silence, master.stopwatch.started + master.deadline).joined(
                timeouts
            )
        if self._signalled():
            timeouts = timeouts.joined(Timeouts(deadline=perf_counter()))
        return timeouts.joined(self._typed)

    def _listen(self, heartbeat: "Heartbeat") -> None:
        try:
            self._beat_until_all_are_done(heartbeat)
            interruption.announcers.remove(heartbeat.announce)
            self._stall = "the ranks have not all ended"
            heartbeat.close()
        except Exception as error:  # MPI may learn of a lost connection before the silence is up
            _end_job(f"{heartbeat.name} has lost touch with the other ranks: {error}")

    def _beat_until_all_are_done(self, heartbeat: "Heartbeat") -> None:
        vain_looks = 0
        while not (self._work_ended.is_set() and heartbeat.all_done()):
            if self._error is None:  # one that the others do not share leaves them waiting
                self._progress += 1
            self._heard = timeouts = self._timeouts()
            heartbeat.beat(timeouts)
            if news := heartbeat.listen():
                self._heard = timeouts.joined(news)
                continue
            overdue = heartbeat.overdue()
            if overdue > _SUSPICIOUS_SECONDS:
                self._typed = self._typed_timeouts()
            vain_looks = vain_looks + 1 if overdue > timeouts.allowed_silence() else 0
            if vain_looks > _LOOKS_TO_CONFIRM:
                _end_job(
                    f"{heartbeat.watched_name} has given no sign of life for {overdue:.0f} s: "
                    f"it is frozen, or cut off from {heartbeat.name}"
                )
            if self._work_ended.wait(_TICK_SECONDS):
                sleep(_TICK_SECONDS if vain_looks else _CLOSING_TICK_SECONDS)

    def _guard_against_stalls(self) -> None:
        clock, progress, since = AwakeClock(), self._progress, 0.0
        while not self._closed.wait(_TICK_SECONDS):
            now = clock.waited()
            unwatched = not self._has_heartbeat and not self._timeouts().stopping()
            if progress != self._progress or unwatched:
                progress, since = self._progress, now
            if now - since > _LEAST_STALL_SECONDS / 2:
                self._typed = self._typed_timeouts()
            if self._error is not None and now - since > _LEAST_STALL_SECONDS:
                traceback.print_exception(self._error)
                _end_job("one rank has failed, and the others wait for it")
            if now - since > max(self._timeouts().allowed_silence(), _LEAST_STALL_SECONDS):
                _end_job(f"{self._stall} after {now - since:.0f} s")

    def _stop_guard(self) -> None:
        self._closed.set()
        if self._guard.is_alive():
            self._guard.join()


def _heartbeat_on(comm: "Intracomm") -> "Heartbeat | None":
    """None on all ranks if any cannot keep one up."""
    from mpi4py import MPI

    from hpc_mlehl.parallel.heartbeat import Heartbeat

    if comm.allreduce(MPI.Query_thread(), MPI.MIN) == MPI.THREAD_MULTIPLE:
        return Heartbeat(comm)
    return None


def _end_job(reason: str) -> NoReturn:
    """The launcher then kills the other ranks that it can reach, frozen ones too."""
    with suppress(OSError):  # on a silent host even the message may block, so set a time limit
        nowhere = os.open(os.devnull, os.O_WRONLY)
        faulthandler.dump_traceback_later(_ABORT_SECONDS, exit=True, file=nowhere)
    advice = "The job ends; `mlehl resume` carries a run on from its last checkpoint. See --silence"
    with suppress(OSError):
        os.write(2, f"error: {reason}. {advice}\n".encode())
    sleep(_OUTPUT_SECONDS)
    # Tried even where MPI does not allow it, since after a mere exit MPICH's mpiexec would wait for
    # a silent host. Whatever goes wrong here ends the process too.
    with suppress(Exception):
        from mpi4py import MPI

        MPI.COMM_WORLD.Abort(_FAILED)
    os._exit(_FAILED)
