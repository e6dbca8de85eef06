"""Independent tasks, each done by a crew of ranks with a master of its own.

Rank 0 leads the first crew. Whenever its work polls, it also takes the other masters' news, and
gives a master that has ended one task the next.
"""

import gc
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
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
_LISTENER = -1  # in place of a task's number, so that its failure comes first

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


@dataclass
class Dispatcher:
    """Rank 0's side. A crew's master sends it calls of `hear`, `hand_out` and `sign_off`."""

    executor: Executor
    waiting: deque[int]  # the tasks
    crews: int  # that have not signed off
    listener: Listener
    stop_wanted: Callable[[], bool]
    failures: dict[int, BaseException] = field(default_factory=dict)  # by task
    _next_look: float = 0.0

    def next_task(self) -> int | None:
        return self.waiting.popleft() if self.waiting else None

    def hear(self, task: int, news: object) -> None:
        if _LISTENER not in self.failures:
            try:
                self.listener(task, news)
            except BaseException as error:  # raised here, it could break a collective in two
                self.failures[_LISTENER] = error

    def hand_out(self, rank: int) -> None:
        assert self.executor.link is not None
        self.executor.link.isend(rank, self.next_task())

    def sign_off(
        self, rank: int, busy_seconds: dict[str, Floats], failures: dict[int, BaseException]
    ) -> None:
        """The seconds are those of the crew's ranks, from this one on."""
        for part, seconds in busy_seconds.items():
            self.executor.busy_seconds[part][rank : rank + len(seconds)] += seconds
        self.failures |= failures
        self.crews -= 1

    def look(self) -> bool:
        """Makes the calls that have come; whether rank 0 wants the job to stop."""
        if self.executor.link is not None and time.monotonic() >= self._next_look:
            for call in self.executor.link.arrived():
                call(self)
            self._next_look = time.monotonic() + _LOOK_INTERVAL
        return _LISTENER in self.failures or self.stop_wanted()

    def await_crews(self, link: "Link") -> None:
        while self.crews:
            if self.look():
                link.raise_alarm()
            link.alarmed()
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
                    self._dispatcher.await_crews(link)
                link.wait_for_sends()

    def lead(self, crew: Any) -> None:
        """Through one task after another, as the master of this `Team`."""
        failures = {}
        task: int | None = self._farm.first_tasks[self._crew]
        while task is not None:
            try:
                with self._stopwatch.part("serial"):
                    poll()
                    self._farm.work(crew, task, partial(self._tell, task))
            except BaseException as error:
                failures[task] = portable(error, self._rank, f"on task {task}")
                if self._link is not None:
                    self._link.raise_alarm()
                break
            if (task := self._next_task()) is not None:
                gc.collect()  # a few objects in a cycle can hold all the last task's arrays
        busy = dict(crew.busy_seconds)
        self._call(Dispatcher.sign_off, rank=self._rank, busy_seconds=busy, failures=failures)

    def _next_task(self) -> int | None:
        if self._dispatcher is not None:
            return self._dispatcher.next_task()
        if self._link is None or not self._farm.more:
            return None
        with self._stopwatch.part("waiting"):
            self._call(Dispatcher.hand_out, rank=self._rank)
            task: int | None = self._link.receive()
        return task

    def _tell(self, task: int, news: object) -> None:
        self._call(Dispatcher.hear, task=task, news=news)

    def _call(self, method: Callable[..., None], **arguments: object) -> None:
        if self._dispatcher is not None:
            method(self._dispatcher, **arguments)
        elif self._link is not None:
            self._link.isend(0, partial(method, **arguments))
