"""The collectives of one job, and the alarm that stops all its ranks together.

Ranks wait for each other in a non-blocking barrier and sleep between looks. An idle rank thus
leaves its core free, sees signals and passes the alarm on. Data moves only after that barrier,
when every rank is known to be ready, so no blocking call can hang on a rank that has stopped.
"""

import math
import os
import signal
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.parallel.pair import Pair

_LOOK_INTERVAL = 0.05  # seconds between two looks at the alarm while computing
_LONGEST_NAP = 0.002  # seconds; a shorter wait sleeps for a hundredth of its length so far
_LOOKS = 8  # at a barrier, since each may move it on by one message only
_EXCHANGE, _DIRECT = 3, 4  # tags; a `Pair` has the lower ones


class Link:
    """One rank's private copy of the job's communicator."""

    def __init__(self, comm: MPI.Intracomm, stop_wanted: Callable[[], bool]) -> None:
        self.rank, self.size = comm.rank, comm.size
        self._comm, self._alarms = comm.Dup(), comm.Dup()
        # Plain pickled collectives count bytes in an int before MPI 4, and so end at 2 GiB.
        self._objects = pkl5.Intracomm(self._comm)
        self._stop_wanted = stop_wanted
        self._next_look = 0.0
        self._alarmed = False
        self._token = np.zeros(1, dtype=np.int8)
        self._stop_request: MPI.Request | None = None  # a worker asks the master for the alarm
        self._sending: list[Any] = []
        # The alarm is a broadcast that the workers await from the start.
        self._alarm = self._alarms.Ibcast(self._token) if self.rank else None

    def raise_alarm(self) -> None:
        """Ask all ranks to stop."""
        if not self._alarmed and self.rank == 0:
            self._alarm = self._alarms.Ibcast(self._token)
        elif not self._alarmed:
            self._stop_request = self._alarms.Isend(np.ones(1, dtype=np.int8), dest=0)
        self._alarmed = True

    def alarmed(self) -> bool:
        """Whether any rank has asked to stop. Cheap enough to call at every gate."""
        if time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + _LOOK_INTERVAL
            if self._alarm is not None and self._alarm.Test():
                self._alarmed = True
            if self._stop_wanted() or (self.rank == 0 and self._alarms.Iprobe()):
                self.raise_alarm()
        return self._alarmed

    def barrier(self, idle_work: Iterable[Callable[[], None]] = ()) -> None:
        """Watches the alarm meanwhile, does the idle work that it has time for, and sleeps."""
        barrier = self._comm.Ibarrier()
        for work in idle_work:
            if any(barrier.Test() for _ in range(_LOOKS)) or self.alarmed():
                break
            work()
        self._await(barrier.Test)

    def _await(self, has_come: Callable[[], bool]) -> None:
        started = time.monotonic()
        while not has_come():
            self.alarmed()
            time.sleep(min((time.monotonic() - started) / 100, _LONGEST_NAP))

    def pair(self) -> Pair:
        return Pair(self._comm)

    def any(self, flag: bool) -> bool:
        """Whether the flag is set on any rank."""
        flags = np.array([flag], dtype=np.int32)
        self._comm.Allreduce(MPI.IN_PLACE, flags, MPI.MAX)
        return bool(flags[0])

    def broadcast(self, message: object, idle_work: Iterable[Callable[[], None]] = ()) -> Any:
        """Wait for all ranks, then give each the master's message."""
        self.barrier(idle_work)
        return self._objects.bcast(message)

    def scatter(self, messages: list[Any] | None) -> Any:
        return self._objects.scatter(messages)

    def gather(self, message: object) -> list[Any]:
        return self._objects.gather(message) or []

    def exchange(self, outbox: Mapping[int, list[Any]]) -> list[Any]:
        """Sends each rank its list, and joins those for this rank. Only their senders speak."""
        others = [rank for rank in outbox if rank != self.rank]
        addressed, senders = np.zeros(self.size, np.int32), np.zeros(1, np.int32)
        addressed[others] = 1
        self._await(self._comm.Ireduce_scatter_block(addressed, senders).Test)
        requests = [self._objects.isend(outbox[rank], rank, _EXCHANGE) for rank in others]
        inbox = list(outbox.get(self.rank, ()))
        for _ in range(senders[0]):
            inbox += self.receive(_EXCHANGE)
        self._await(lambda: pkl5.Request.testall(requests)[0])
        return inbox

    def isend(self, rank: int, message: object) -> None:
        """Send without waiting. `wait_for_sends` must follow."""
        self._sending = [request for request in self._sending if not request.test()[0]]
        self._sending.append(self._objects.isend(message, rank, _DIRECT))

    def arrived(self) -> Iterator[Any]:
        """The messages that `isend` has brought to this rank so far."""
        while any(self._comm.Iprobe(tag=_DIRECT) for _ in range(2)):  # see `Pair`
            yield self._objects.recv(tag=_DIRECT)

    def receive(self, tag: int = _DIRECT) -> Any:
        self._await(lambda: self._comm.Iprobe(tag=tag))
        return self._objects.recv(tag=tag)

    def wait_for_sends(self) -> None:
        self._await(lambda: pkl5.Request.testall(self._sending)[0])
        self._sending = []

    def split(self, colour: int) -> MPI.Intracomm:
        """A communicator of the ranks with the same colour, for the caller to free."""
        return MPI.Intracomm(self._comm.Split(colour, self.rank))

    def broadcast_rows(self, rows: Floats) -> None:
        for row in rows:
            self._comm.Bcast(np.ascontiguousarray(row))

    def receive_rows(self, shape: tuple[int, ...], kept: slice) -> Floats:
        """The other side of `broadcast_rows`. Only one row is ever held whole."""
        row, rows = np.empty(shape[1]), np.empty((shape[0], kept.stop - kept.start))
        for stretch in rows:
            self._comm.Bcast(row)
            stretch[:] = row[kept]
        return rows

    def gather_array(
        self, array: Floats, lengths: Ints | None, into: Floats | None = None
    ) -> Floats:
        """Joins the ranks' arrays along their first axis. Only the master gives their lengths."""
        array = np.ascontiguousarray(array)
        if lengths is None:
            self._comm.Gatherv(array, None)
            return array
        gathered = np.empty((lengths.sum(), *array.shape[1:])) if into is None else into
        self._comm.Gatherv(array, (gathered, (lengths * math.prod(array.shape[1:])).tolist()))
        return gathered

    def close(self) -> None:
        """Complete every pending message, so that the caller's communicator is left clean."""
        requests = self._comm.reduce(int(self._stop_request is not None)) or 0
        if self.rank == 0:
            self.raise_alarm()
            for _ in range(requests):
                self._alarms.Recv(np.empty(1, dtype=np.int8))
        MPI.Request.Waitall([request for request in (self._alarm, self._stop_request) if request])
        self._comm.Free()
        self._alarms.Free()

    def abort(self) -> None:
        time.sleep(0.2)  # launchers drop output that is still on its way
        self._comm.Abort(1)
        os.kill(os.getpid(), signal.SIGKILL)  # MPI_Abort is allowed to return
