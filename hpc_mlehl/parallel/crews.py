"""Independent tasks, each done by a crew of ranks with a master of its own.

Rank 0 leads the first crew. Whenever its work polls, it also takes the other masters' news, and
gives a master that has ended one task the next.
"""

import gc
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.interruption import poll
from hpc_mlehl.parallel.executor import Executor
from hpc_mlehl.parallel.failures import portable

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from hpc_mlehl.parallel.link import Link

# Of a usual task: the share that its master does alone, and the pieces that the rest comes in.
_SERIAL_SHARE, _PIECES = 0.03, 16
_LOOK_INTERVAL, _NAP = 0.002, 0.001  # seconds between rank 0's looks, at work and when idle

Listener = Callable[[int, Any], None]  # takes a task's number and its news


def crew_count(ranks: int, tasks: int) -> int:
    """The number that ends soonest: larger crews waste more, and small ones may stand idle."""
    counts = np.arange(min(ranks, tasks), 0, -1)
    sizes = ranks // counts
    shares = np.where(sizes < _PIECES, -(-_PIECES // sizes) / _PIECES, 1 / sizes)
    seconds = -(-tasks // counts) * (_SERIAL_SHARE + (1 - _SERIAL_SHARE) * shares)
    return int(counts[seconds.argmin()])


@dataclass(frozen=True)
class TaskFarm:
    work: Callable[[Any, int, Callable[[Any], None]], None]
    first_tasks: Sequence[int]  # one for each crew
    more: bool  # whether others wait


@dataclass(frozen=True)
class TaskNews:
    task: int
    content: object


@dataclass(frozen=True)
class TaskRequest:
    rank: int  # of a crew's master


@dataclass(frozen=True)
class CrewReport:
    """A master's last message."""

    rank: int
    busy_seconds: dict[str, Floats]  # of its crew's ranks
    failure: tuple[int, BaseException] | None  # with the number of the task


class Dispatcher:
    """Rank 0's side."""

    def __init__(
        self,
        link: "Link | None",
        waiting: Sequence[int],
        crews: int,
        listener: Listener,
        stop_wanted: Callable[[], bool],
    ) -> None:
        self._link, self._waiting, self._listener = link, deque(waiting), listener
        self._crews, self._stop_wanted, self._next_look = crews, stop_wanted, 0.0
        self.reports: list[CrewReport] = []
        self.failure: BaseException | None = None  # the listener's

    def next_task(self) -> int | None:
        return self._waiting.popleft() if self._waiting else None

    def take(self, message: TaskNews | TaskRequest | CrewReport) -> None:
        if isinstance(message, CrewReport):
            self.reports.append(message)
        elif isinstance(message, TaskRequest):
            assert self._link is not None
            self._link.isend(message.rank, self.next_task())
        elif self.failure is None:
            try:
                self._listener(message.task, message.content)
            except BaseException as error:  # raised here, it could break a collective in two
                self.failure = error

    def look(self) -> bool:
        """Deals with the messages that have come; whether rank 0 wants the job to stop."""
        if self._link is not None and time.monotonic() >= self._next_look:
            for message in self._link.arrived():
                self.take(message)
            self._next_look = time.monotonic() + _LOOK_INTERVAL
        return self.failure is not None or self._stop_wanted()

    def await_crews(self) -> None:
        while self._link is not None and len(self.reports) < self._crews:
            if self.look():
                self._link.raise_alarm()
            self._link.alarmed()
            time.sleep(_NAP)


class CrewMember:
    """Any rank's side. Only rank 0 has the dispatcher."""

    def __init__(self, executor: Executor, farm: TaskFarm, dispatcher: Dispatcher | None) -> None:
        """The executor is that of the whole job."""
        self._rank, self._farm, self._dispatcher = executor.rank, farm, dispatcher
        self._link, self._stopwatch = executor.link, executor.stopwatch
        self._crew = executor.rank * len(farm.first_tasks) // executor.size

    def stop_wanted(self) -> bool:
        wanted_here = self._dispatcher is not None and self._dispatcher.look()
        return (self._link is not None and self._link.alarmed()) or wanted_here

    @contextmanager
    def joined(self) -> Iterator["Intracomm | None"]:
        """The crew's communicator; None if every rank works alone."""
        link = self._link
        comm = link.split(self._crew) if link and len(self._farm.first_tasks) < link.size else None
        yield comm
        if comm is not None:
            comm.Free()
        if link is not None:
            with self._stopwatch.part("waiting"):
                if self._dispatcher is not None:
                    self._dispatcher.await_crews()
                link.wait_for_sends()

    def lead(self, crew: Any) -> None:
        """Through one task after another, as the master of this `Team`."""
        rank, failure = self._rank, None
        task: int | None = self._farm.first_tasks[self._crew]
        while task is not None:
            try:
                with self._stopwatch.part("serial"):
                    poll()
                    self._farm.work(crew, task, partial(self._tell, task))
            except BaseException as error:
                failure = task, portable(error, rank, f"on task {task}")
                if self._link is not None:
                    self._link.raise_alarm()
                break
            if (task := self._next_task()) is not None:
                gc.collect()  # a few objects in a cycle can hold all the last task's arrays
        self._send(CrewReport(rank, dict(crew.busy_seconds), failure))

    def _next_task(self) -> int | None:
        if self._dispatcher is not None:
            return self._dispatcher.next_task()
        if self._link is None or not self._farm.more:
            return None
        with self._stopwatch.part("waiting"):
            self._send(TaskRequest(self._link.rank))
            task: int | None = self._link.receive()
        return task

    def _tell(self, task: int, content: object) -> None:
        self._send(TaskNews(task, content))

    def _send(self, message: TaskNews | TaskRequest | CrewReport) -> None:
        if self._dispatcher is not None:
            self._dispatcher.take(message)
        elif self._link is not None:
            self._link.isend(0, message)
