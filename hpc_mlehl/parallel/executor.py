"""What every rank does, the master too, when the master broadcasts a command.

A command is a function of the rank's `Executor`, mostly one of its methods. All ranks call it
together, and the master adds the arguments that only it has. A single process takes the same path,
and leaves out the messages.
"""

import sys
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.errors import RankError
from hpc_mlehl.interruption import Interrupted, poll, watched_by
from hpc_mlehl.parallel.failures import first_cause, portable
from hpc_mlehl.parallel.mailbox import Mailbox
from hpc_mlehl.parallel.work import Job
from hpc_mlehl.parallel.workload import Span, Workload
from hpc_mlehl.stopwatch import Stopwatch

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from hpc_mlehl.parallel.link import Link

T = TypeVar("T")


@dataclass(frozen=True)
class RankOutcome:
    """How one rank's work on a command ended."""

    rank: int
    seconds: float
    value: Any
    error: BaseException | None


@dataclass(frozen=True)
class Dismissal:
    """The master's last message, with what every rank is to return or raise."""

    value: object
    error: BaseException | None


class _CommandFailed(Exception):
    """Raised where no rank is left waiting, so the job can go on. The master's holds the cause."""


class Executor:
    def __init__(
        self, comm: "Intracomm | None", stop_wanted: Callable[[], bool], stopwatch: Stopwatch
    ) -> None:
        self.link: Link | None = None
        if comm is not None and comm.size > 1:
            from hpc_mlehl.parallel import link  # a single process needs no MPI library

            self.link = link.Link(comm, stop_wanted)
        self.rank, self.size = (self.link.rank, self.link.size) if self.link else (0, 1)
        self.stopwatch = stopwatch
        self.busy_seconds: dict[str, Floats] = defaultdict(lambda: np.zeros(self.size))
        self.mailbox = Mailbox(self.rank, self.size)
        self.workloads: dict[str, Workload] = {}
        self._idle_work: list[Callable[[], None]] = []

    def lead(self, command: Callable[..., T], **own_arguments: object) -> T:
        """On the master: has all ranks carry out the command, and raises its failure on any."""
        talking = self.stopwatch.part("communication") if self.link else nullcontext()
        with self._aborting_on_error(), talking:
            if self.link:
                self.link.broadcast(command)
            try:
                return command(self, **own_arguments)
            except _CommandFailed as failure:
                (cause,) = failure.args
        raise cause

    def serve(self) -> object:
        """On a worker: carries out the master's commands until it is dismissed."""
        assert self.link is not None
        with self._aborting_on_error():
            while not isinstance(command := self.link.broadcast(None, self._idle_work), Dismissal):
                self._idle_work = []
                with suppress(_CommandFailed):
                    command(self)
            self.link.close()
        if command.error is not None:
            raise command.error
        return command.value

    def dismiss(self, dismissal: Dismissal) -> None:
        if self.link:
            with self._aborting_on_error():
                self.link.broadcast(dismissal)
                self.link.close()

    def preload(self, modules: tuple[str, ...]) -> None:
        self._idle_work = [partial(_import_quietly, module) for module in modules]

    def assign(self, part: str, workloads: list[Workload] | None = None) -> None:
        self.workloads[part] = self._scatter(workloads)

    def run(
        self,
        part: str,
        job: Job,
        shape: tuple[int, ...],
        vectors: Floats | None = None,
        rows: Ints | None = None,
    ) -> tuple[Floats, float]:
        """Only the master has the vectors and all pieces' rows, and gets the whole result."""
        link, workload = self.link, self.workloads[part]
        if vectors is None:
            assert link is not None
            needed = link.receive_rows(shape, workload.needed)
        else:
            needed = vectors[:, workload.needed]
            if link:
                link.broadcast_rows(vectors)
        if job.movable:
            workload.kept.clear()
        block, shared = partial(workload.block, job, needed), workload.shared and job.movable
        places = range(workload.count) if shared else workload.own
        outcome, own = self._compute(part, block, workload.piece, places, shared)
        workload.take_over(own)
        with self.stopwatch.part(part):
            sums, top = workload.added_up(job, outcome.value)
        figures, total = np.array([[len(own), top, outcome.seconds]]), sums.stretch
        if link:
            figures = link.gather_array(figures, None if self.rank else np.ones(self.size, int))
            total = sums.gathered(link, rows, figures[:, 0].astype(int), shape[1])
        if self.rank == 0:
            self.busy_seconds[part] += figures[:, 2]
        return total, float(figures[:, 1].max())

    def map(
        self,
        part: str,
        function: Callable[[Any], T],
        batches: list[tuple[Span, Sequence[Any]]] | None = None,
    ) -> list[T]:
        span, items = self._scatter(batches)
        outcome, own = self._compute(
            part,
            lambda place: function(items[place]),
            lambda place: f"item {span.first + place}",
            range(len(items)),
            span.shared,
        )
        outcome = replace(outcome, value=[outcome.value[place] for place in own])
        return self._joined(part, self.link.gather(outcome) if self.link else [outcome])

    def everywhere(self, part: str, function: Callable[[Mailbox], list[T]]) -> list[T]:
        link, mailbox = self.link, self.mailbox
        mailbox.inbox += link.exchange(mailbox.outbox) if link else mailbox.outbox[0]
        mailbox.outbox.clear()
        with watched_by(lambda: False):
            outcome = self._attempt(part, lambda: function(mailbox))
        # No gather, since thousands of ranks may have nothing to say.
        outcomes = [outcome] if outcome.value or outcome.error else []
        if link:
            with self.stopwatch.part("waiting"):
                outcomes = link.exchange({0: outcomes} if outcomes else {})
        return self._joined(part, sorted(outcomes, key=lambda outcome: outcome.rank))

    def _scatter(self, parts: list[T] | None) -> T:
        """The master keeps its own part, which is thus never copied."""
        received = self.link and self.link.scatter(parts and [None, *parts[1:]])
        return parts[0] if parts else cast(T, received)

    def _compute(
        self,
        part: str,
        function: Callable[[int], object],
        name: Callable[[int], object],
        places: range,
        shared: bool,
    ) -> tuple[RankOutcome, range]:
        """The function's results by place, and the places that have fallen to this rank.

        `shared` places are split with the partner. If any rank stops, the command fails on all.
        """
        link = self.link
        pair = link.pair() if link and shared else None

        def result(place: int) -> object:
            poll()
            try:
                return function(place)
            except Interrupted:
                raise
            except Exception as error:
                cause = f"{type(error).__name__}: {error}"
                raise RankError(f"rank {self.rank} failed on {name(place)}: {cause}") from error

        turns = pair.turns(len(places)) if pair else places
        outcome = self._attempt(part, lambda: {place: result(place) for place in turns})
        if link is None:
            if outcome.error:
                raise _CommandFailed(outcome.error)
            return outcome, places
        if outcome.error:
            link.raise_alarm()
        with self.stopwatch.part("waiting"):
            link.barrier()
        own = pair.settle(len(places)) if pair else places
        if link.any(outcome.error is not None):
            raise _CommandFailed(first_cause(link.gather(outcome.error)))
        return outcome, own

    def _attempt(self, part: str, work: Callable[[], object]) -> RankOutcome:
        value, failure, started = None, None, perf_counter()
        try:
            with self.stopwatch.part(part):
                value = work()
        except Exception as error:
            failure = portable(error, self.rank, f"in {part}")
        return RankOutcome(self.rank, perf_counter() - started, value, failure)

    def _joined(self, part: str, outcomes: list[RankOutcome]) -> list[Any]:
        """The ranks' lists, of which only the master has any. Books their seconds."""
        for outcome in outcomes:
            self.busy_seconds[part][outcome.rank] += outcome.seconds
        if error := first_cause(outcome.error for outcome in outcomes):
            raise _CommandFailed(error)
        return [entry for outcome in outcomes for entry in outcome.value]

    @contextmanager
    def _aborting_on_error(self) -> Iterator[None]:
        """A rank that drops out between collectives would leave the others waiting for good."""
        try:
            yield
        except BaseException:
            if self.link:
                print(f"rank {self.rank} failed:\n{traceback.format_exc()}", file=sys.stderr)
                sys.stderr.flush()
                self.link.abort()
            raise


def _import_quietly(module: str) -> None:
    with suppress(Exception):  # a broken installation is reported by the job that needs it
        import_module(module)
