"""The master gives orders, and every rank, the master too, carries them out on its pieces."""

import sys
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, offsets_of
from hpc_mlehl.errors import RankError
from hpc_mlehl.interruption import Interrupted, poll, watched_by
from hpc_mlehl.parallel import crews, orders, steps, threads
from hpc_mlehl.parallel.batch import Batch
from hpc_mlehl.parallel.desk import Desk
from hpc_mlehl.parallel.nodes import Room
from hpc_mlehl.parallel.sums import PartialSum, Stretches
from hpc_mlehl.parallel.work import Job, Share
from hpc_mlehl.parallel.workload import Allotment, Workload
from hpc_mlehl.stopwatch import Stopwatch

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from hpc_mlehl.parallel.link import Link

T = TypeVar("T")

_KEPT_BYTES = 16 << 20


@dataclass(frozen=True, eq=False)
class Assignment:
    """Pieces that the ranks hold, until others are assigned for the same part of the work."""

    part: str  # also where their time is booked
    rows: Ints


@dataclass(frozen=True)
class _Done:
    sums: PartialSum
    pieces: int
    top: float  # the largest of their figures
    seconds: float


class Team:
    """One rank's side of the job. Only the master calls what `perform` leads."""

    def __init__(
        self,
        comm: "Intracomm | None",
        stop_wanted: Callable[[], bool],
        stopwatch: Stopwatch,
        room: Room | None = None,
    ) -> None:
        """A crew is given the `room` of its job, whose other ranks share the nodes too."""
        self.stopwatch = stopwatch
        self.deadline = np.inf  # in the stopwatch's seconds; only the master's clock counts
        self.silence: float | None = None  # the seconds that the user allows a rank; likewise
        self._signalled = stop_wanted
        self._link: Link | None = None
        if comm is not None and comm.size > 1:
            from hpc_mlehl.parallel import link

            self._link = link.Link(comm, self.stop_wanted)
        self.rank, self.size = (self._link.rank, self._link.size) if self._link else (0, 1)
        self.busy_seconds: dict[str, Floats] = defaultdict(lambda: np.zeros(self.size))
        self.room = room or Room.of_job(comm)
        self.desk = Desk(self.rank, self.size)
        self._workloads: dict[str, Workload] = {}
        self._assignments: dict[str, Assignment] = {}

    def stop_wanted(self) -> bool:
        """Whether a signal has come, or the wall time is up."""
        return self._signalled() or self.stopwatch.elapsed() > self.deadline

    def perform(self, lead: Callable[["Team"], T]) -> T:
        """Run `lead` on the master while the others serve; all ranks get its value or its error."""
        watcher = self._link.alarmed if self._link else self.stop_wanted
        # Having freed a block this large, glibc keeps smaller ones and spares their page faults.
        np.empty(_KEPT_BYTES, np.uint8)
        with threads.limited(), watched_by(watcher):
            if self.rank:
                return self._serve()  # type: ignore[no-any-return]
            try:
                value = lead(self)
            except BaseException as error:
                self._dismiss(orders.Dismiss(None, orders.portable(error, 0)))
                raise
            self._dismiss(orders.Dismiss(value, None))
            return value

    def preload(self, modules: tuple[str, ...]) -> None:
        """The workers import these one after another, until the next order comes."""
        if self._link is not None:
            with self._in_step(), self.stopwatch.part("communication"):
                self._link.order(orders.Preload(modules))

    def assign(self, part: str, whole: Share) -> Assignment:
        """Deal out the pieces on which jobs will run."""
        self._assignments[part] = Assignment(part, whole.rows)
        self._workloads.pop(part, None)
        allotments = Allotment.for_each(whole, self.size)
        if self._link is not None:
            with self._in_step(), self.stopwatch.part("communication"):
                self._link.order(orders.Assign(part))
                self._link.scatter([None, *allotments[1:]])
        self._workloads[part] = Workload(0, allotments[0])
        return self._assignments[part]

    def holds(self, assignment: Assignment) -> bool:
        """Whether the ranks still have these pieces."""
        return self._assignments[assignment.part] is assignment

    def run(self, assignment: Assignment, job: Job, vectors: Floats) -> tuple[Floats, float]:
        """Broadcast the vectors; return the job's rows summed over pieces, and its top figure."""
        assert self.holds(assignment)
        poll()
        link, part = self._link, assignment.part
        workload = self._workloads[part]
        own = vectors[:, workload.needed]
        if link is None:
            started = perf_counter()
            with self.stopwatch.part(part):
                sums, top = workload.added_up(job, workload.carry_out(job, own, workload.own))
            self.busy_seconds[part] += perf_counter() - started
            return sums.stretch, top

        with self._in_step(), self.stopwatch.part("communication"):
            link.order(orders.Run(part, job, *vectors.shape))
            link.broadcast_rows(vectors)
            if isinstance(done := self._carry_out(link, part, job, own), _Done):
                return self._collect(link, assignment, done, vectors.shape[1])
        raise RankError(done[0]) if done else Interrupted

    def map(
        self, part: str, function: Callable[[Any], T], items: Sequence[Any], costs: Floats
    ) -> list[T]:
        """The function of each item, for work that needs no long vectors and leaves nothing behind.

        The ranks get runs of items of nearly equal cost.
        """
        poll()
        link, order = self._link, orders.Map(part, function)
        batches = Batch.for_each(items, costs, self.size)
        if link is None:
            started = perf_counter()
            with self.stopwatch.part(part):
                results = batches[0].mapped(function, range(len(items)), self.rank)
            self.busy_seconds[part] += perf_counter() - started
            return list(results.values())

        with self._in_step(), self.stopwatch.part("communication"):
            link.order(order)
            found, failures = self._map(link, order, link.scatter(batches))
        if not found:
            raise RankError(failures[0]) if failures else Interrupted
        self.busy_seconds[part] += [seconds for _, seconds in found]
        results = {number: result for own, _ in found for number, result in own.items()}
        return [results[number] for number in range(len(items))]

    def everywhere(self, part: str, function: Callable[[Desk], list[T]]) -> list[T]:
        """Every rank gets its mail, and calls the function on its desk; their lists, joined.

        No stop interrupts it.
        """
        order = orders.Step(part, function)
        with self._in_step(), self.stopwatch.part("communication"):
            if self._link is not None:
                self._link.order(order)
            answers = sorted(self._step(order), key=lambda answer: answer[0])
        for rank, seconds, found in answers:
            self.busy_seconds[part][rank] += seconds
            if isinstance(found, BaseException):
                raise found
        return [entry for *_, found in answers for entry in found]

    def farm(
        self,
        work: Callable[["Team", int, Callable[[Any], None]], None],
        tasks: Sequence[int],
        listener: crews.Listener,
    ) -> None:
        """`work` leads a crew through each task, and what it tells reaches the listener here."""
        poll()
        count = crews.crew_count(self.size, len(tasks))
        order = orders.Farm(work, tasks[:count], len(tasks) > count)
        dispatcher = crews.Dispatcher(self._link, tasks[count:], count, listener)
        with self._in_step(), self.stopwatch.part("communication"):
            if self._link is not None:
                self._link.order(order)
            self._in_crew(order, dispatcher)
        for left in dispatcher.left:
            for part, seconds in left.busy_seconds.items():
                self.busy_seconds[part][left.rank : left.rank + len(seconds)] += seconds
        errors = [error for _, error in sorted(x.failure for x in dispatcher.left if x.failure)]
        errors = [dispatcher.failure, *errors] if dispatcher.failure else errors
        if errors:
            raise min(errors, key=lambda error: isinstance(error, Interrupted))

    def _step(self, order: orders.Step) -> list[steps.Answer]:
        return steps.take(order, self.desk, self._link, self.stopwatch)

    def _in_crew(self, order: orders.Farm, dispatcher: crews.Dispatcher | None) -> None:
        member = crews.Member(order, self._link, self.stopwatch, dispatcher, self.stop_wanted)
        with member.joined() as comm:
            crew = Team(comm, member.stop_wanted, self.stopwatch, self.room)
            crew.perform(member.lead)

    def _map(self, link: "Link", order: orders.Map, batch: Batch) -> tuple[list[Any], list[str]]:
        """On the master, each rank's results and seconds; or none, and any failures."""
        pair, count = link.pair() if batch.pooled else None, len(batch.items)
        places = pair.turns(count) if pair else range(count)
        results, seconds, failures = self._together(
            link, order.part, lambda: batch.mapped(order.function, places, self.rank)
        )
        if pair:
            pair.settle()
        return [] if results is None else link.gather((results, seconds)), failures

    def _serve(self) -> Any:
        link = self._link
        assert link is not None
        with self._in_step():
            chores: list[Callable[[], None]] = []
            while not isinstance(order := link.order(None, chores), orders.Dismiss):
                chores = []
                if isinstance(order, orders.Preload):
                    chores = [partial(_preload, module) for module in order.modules]
                    continue
                if isinstance(order, orders.Assign):
                    self._workloads[order.part] = Workload(self.rank, link.scatter(None))
                    continue
                if isinstance(order, orders.Map):
                    self._map(link, order, link.scatter(None))
                    continue
                if isinstance(order, orders.Step):
                    self._step(order)
                    continue
                if isinstance(order, orders.Farm):
                    self._in_crew(order, None)
                    continue
                needed = self._workloads[order.part].needed
                own = link.receive_rows(order.vectors, order.entries, needed)
                if isinstance(done := self._carry_out(link, order.part, order.job, own), _Done):
                    _hand_in(link, done)
            link.close()
        if order.error is not None:
            raise order.error
        return order.value

    def _dismiss(self, order: orders.Dismiss) -> None:
        if self._link is not None:
            with self._in_step():
                self._link.order(order)
                self._link.close()

    def _carry_out(self, link: "Link", part: str, job: Job, vectors: Floats) -> _Done | list[str]:
        """This rank's results; or, if any rank stopped, the failures that were the cause."""
        workload = self._workloads[part]
        pair = link.pair() if workload.pooled and job.movable else None
        places = pair.turns(workload.pieces) if pair else workload.own
        blocks, seconds, failures = self._together(
            link, part, lambda: workload.carry_out(job, vectors, places)
        )
        if pair:
            workload.split_at(pair.settle())
        if blocks is None:
            return failures
        sums, top = workload.added_up(job, blocks)
        return _Done(sums, len(workload.own), top, seconds)

    def _together(
        self, link: "Link", part: str, work: Callable[[], T]
    ) -> tuple[T | None, float, list[str]]:
        """This rank's value and seconds, once all have ended; no value if any of them stopped."""
        value, failures, started = None, [], perf_counter()
        try:
            with self.stopwatch.part(part):
                value = work()
        except Interrupted:
            pass
        except RankError as error:
            failures = [str(error)]
            link.raise_alarm()
        seconds = perf_counter() - started
        with self.stopwatch.part("waiting"):
            link.meet()
        if link.any(value is None):
            return None, seconds, [text for texts in link.gather(failures) for text in texts]
        return value, seconds, []

    def _collect(
        self, link: "Link", assignment: Assignment, done: _Done, entries: int
    ) -> tuple[Floats, float]:
        """The master's side of `_hand_in`."""
        pieces, tops, seconds = link.gather_array(_figures(done), np.ones(self.size, int)).T
        self.busy_seconds[assignment.part] += seconds
        stretches = Stretches.of(assignment.rows, offsets_of(pieces.astype(int)), entries)
        total = np.empty((len(done.sums.stretch), entries))
        for row, into in zip(done.sums.stretch, total, strict=True):
            link.gather_array(row, np.diff(stretches.edges), into)
        overhangs = link.gather_array(done.sums.overhangs, stretches.overhang_counts)
        stretches.add_overhangs(total, overhangs)
        return total, float(tops.max())

    @contextmanager
    def _in_step(self) -> Iterator[None]:
        """A rank that drops out between collectives would leave the others waiting for good."""
        try:
            yield
        except BaseException:
            if self._link is not None:
                print(f"rank {self.rank} failed:\n{traceback.format_exc()}", file=sys.stderr)
                sys.stderr.flush()
                self._link.abort()
            raise


def _preload(module: str) -> None:
    with suppress(Exception):  # a broken installation is reported by the job that needs it
        import_module(module)


def _hand_in(link: "Link", done: _Done) -> None:
    for array in (_figures(done), *done.sums.stretch, done.sums.overhangs):
        link.gather_array(array, None)


def _figures(done: _Done) -> Floats:
    return np.array([[done.pieces, done.top, done.seconds]])
