"""What the layers above can ask of the ranks. Each rank's `Executor` carries it out."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.interruption import poll, watched_by
from hpc_mlehl.parallel import crews, threads
from hpc_mlehl.parallel.executor import Dismissal, Executor
from hpc_mlehl.parallel.failures import first_cause, portable
from hpc_mlehl.parallel.mailbox import Mailbox
from hpc_mlehl.parallel.nodes import NodeShare
from hpc_mlehl.parallel.work import Job, PieceSequence
from hpc_mlehl.parallel.workload import Workload, spans_of
from hpc_mlehl.stopwatch import Stopwatch

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")

_FEWEST_ITEMS_TO_SHARE = 3  # a pair of ranks would only take one each of two


@dataclass(frozen=True, eq=False)
class Assignment:
    """Pieces that the ranks hold, until others are assigned for the same part of the work."""

    part: str  # also where their time is booked
    rows: Ints


class Team:
    """One rank's side of the job. Only the master calls what `perform` leads."""

    def __init__(
        self,
        comm: "Intracomm | None" = None,
        stop_wanted: Callable[[], bool] = lambda: False,
        stopwatch: Stopwatch | None = None,
        room: NodeShare | None = None,
    ) -> None:
        """A crew is given the `room` of its job, whose other ranks share the nodes too."""
        self.stopwatch = stopwatch = stopwatch or Stopwatch()
        self.deadline = np.inf  # in the stopwatch's seconds; only the master's clock counts
        self.silence: float | None = None  # the seconds that the user allows a rank; likewise
        self._signalled = stop_wanted
        self._executor = executor = Executor(comm, self.stop_wanted, stopwatch)
        self.rank, self.size = executor.rank, executor.size
        self.mailbox, self.busy_seconds = executor.mailbox, executor.busy_seconds
        self.room = room or NodeShare.of_job(comm)
        self._assignments: dict[str, Assignment] = {}

    def stop_wanted(self) -> bool:
        """Whether a signal has come, or the wall time is up."""
        return self._signalled() or self.stopwatch.elapsed() > self.deadline

    def perform(self, lead: Callable[["Team"], T]) -> T:
        """Run `lead` on the master while the others serve; all ranks get its value or its error."""
        link = self._executor.link
        with threads.limited(), watched_by(link.alarmed if link else self.stop_wanted):
            if self.rank:
                return cast(T, self._executor.serve())
            try:
                value = lead(self)
            except BaseException as error:
                self._executor.dismiss(Dismissal(None, portable(error, 0)))
                raise
            self._executor.dismiss(Dismissal(value, None))
            return value

    def preload(self, modules: tuple[str, ...]) -> None:
        """The workers import these one after another, until the next command comes."""
        self._executor.lead(partial(Executor.preload, modules=modules))

    def assign(self, part: str, whole: PieceSequence) -> Assignment:
        """Deal out the pieces on which jobs will run."""
        self._assignments[part] = Assignment(part, whole.rows)
        self._executor.workloads.pop(part, None)  # before the new ones take memory too
        workloads = Workload.for_each(whole, self.size)
        self._executor.lead(partial(Executor.assign, part=part), workloads=workloads)
        return self._assignments[part]

    def holds(self, assignment: Assignment) -> bool:
        """Whether the ranks still have these pieces."""
        return self._assignments[assignment.part] is assignment

    def run(self, assignment: Assignment, job: Job, vectors: Floats) -> tuple[Floats, float]:
        """Broadcast the vectors; return the job's rows summed over pieces, and its top figure."""
        assert self.holds(assignment)
        poll()
        command = partial(Executor.run, part=assignment.part, job=job, shape=vectors.shape)
        return self._executor.lead(command, vectors=vectors, rows=assignment.rows)

    def map(
        self, part: str, function: Callable[[Any], T], items: Sequence[Any], costs: Floats
    ) -> list[T]:
        """The function of each item, for work that needs no long vectors and leaves nothing behind.

        The ranks get runs of items of nearly equal cost.
        """
        poll()
        spans = spans_of(costs, self.size, _FEWEST_ITEMS_TO_SHARE)
        batches = [(span, items[span.first : span.end]) for span in spans]
        command = partial(Executor.map, part=part, function=function)
        return self._executor.lead(command, batches=batches)

    def everywhere(self, part: str, function: Callable[[Mailbox], list[T]]) -> list[T]:
        """Every rank gets its mail, and calls the function on its mailbox; their lists, joined.

        No stop interrupts it.
        """
        return self._executor.lead(partial(Executor.everywhere, part=part, function=function))

    def farm(
        self,
        work: Callable[["Team", int, Callable[[Any], None]], None],
        tasks: Sequence[int],
        listener: crews.Listener,
    ) -> None:
        """`work` leads a crew through each task, and what it tells reaches the listener here."""
        poll()
        count = crews.crew_count(self.size, len(tasks))
        farm = crews.TaskFarm(work, tasks[:count], more=len(tasks) > count)
        waiting = deque(tasks[count:])
        dispatcher = crews.Dispatcher(self._executor, waiting, count, listener, self.stop_wanted)
        self._executor.lead(partial(_join_crew, farm, self.room), dispatcher=dispatcher)
        if error := first_cause(error for _, error in sorted(dispatcher.failures.items())):
            raise error


def _join_crew(
    farm: crews.TaskFarm,
    room: NodeShare,
    executor: Executor,
    dispatcher: crews.Dispatcher | None = None,
) -> None:
    member = crews.CrewMember(executor, farm, dispatcher)
    with member.joined() as comm:
        Team(comm, member.stop_wanted, executor.stopwatch, room).perform(member.lead)
