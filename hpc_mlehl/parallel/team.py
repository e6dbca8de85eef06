"""The master gives orders, and every rank, the master too, carries them out on its patches."""

import sys
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import RankError
from hpc_mlehl.interruption import Interrupted, poll, watched_by
from hpc_mlehl.parallel.jobs import Job
from hpc_mlehl.parallel.launch import threads_chosen_by_user
from hpc_mlehl.parallel.sums import Stretches
from hpc_mlehl.parallel.workload import Done, Workload
from hpc_mlehl.patches.layout import shares
from hpc_mlehl.patches.patch import Share
from hpc_mlehl.stopwatch import Stopwatch

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from hpc_mlehl.parallel.link import Link

T = TypeVar("T")


@dataclass(frozen=True)
class _Assign:
    part: str


@dataclass(frozen=True)
class _Run:
    job: Job
    vectors: int
    operators: int


@dataclass(frozen=True)
class _Dismiss:
    value: object
    error: BaseException | None


class Team:
    """One rank's side of the job. Only the master calls `assign` and `run`."""

    def __init__(
        self, comm: "Intracomm | None", stop_wanted: Callable[[], bool], stopwatch: Stopwatch
    ) -> None:
        self.stopwatch = stopwatch
        self.deadline = np.inf  # in the stopwatch's seconds; only the master's clock counts
        self._signalled = stop_wanted
        self._link: Link | None = None
        if comm is not None and comm.size > 1:
            from hpc_mlehl.parallel import link

            self._link = link.Link(comm, self.stop_wanted)
        self.rank, self.size = (self._link.rank, self._link.size) if self._link else (0, 1)
        self.busy_seconds: dict[str, Floats] = defaultdict(lambda: np.zeros(self.size))
        self._workloads: dict[str, Workload] = {}
        self._stretches: dict[str, Stretches] = {}

    def stop_wanted(self) -> bool:
        return self._signalled() or self.stopwatch.elapsed() > self.deadline

    def perform(self, lead: Callable[["Team"], T]) -> T:
        """Run `lead` on the master while the others serve; all ranks get its value or its error."""
        watcher = self._link.alarmed if self._link else self.stop_wanted
        with threadpool_limits(None if threads_chosen_by_user() else 1), watched_by(watcher):
            if self.rank:
                return self._serve()  # type: ignore[no-any-return]
            try:
                value = lead(self)
            except BaseException as error:
                self._dismiss(_Dismiss(None, _portable(error)))
                raise
            self._dismiss(_Dismiss(value, None))
            return value

    def assign(self, part: str, whole: Share) -> None:
        """Deal out the patches on which the jobs of this part will run."""
        bounds = shares(np.diff(whole.rows).ravel(), self.size)
        stretches = self._stretches[part] = Stretches.of(whole.rows, bounds, len(whole.operators))
        spans = list(pairwise(stretches.edges.tolist()))
        self._workloads.pop(part, None)
        if self._link is None:
            self._workloads[part] = Workload(0, whole, spans[0])
            return
        parts = [(whole.part(*bounds[rank : rank + 2]), spans[rank]) for rank in range(self.size)]
        with self._in_step(), self.stopwatch.part("communication"):
            self._order(_Assign(part))
            self._workloads[part] = Workload(0, *self._link.scatter(parts))

    def run(self, job: Job, vectors: Floats) -> tuple[Floats, float]:
        """Broadcast the vectors; return the job's rows summed over patches, and its top figure."""
        poll()
        link, stretches = self._link, self._stretches[job.part]
        own = vectors[:, self._workloads[job.part].needed]
        if link is None:
            with self.stopwatch.part(job.part):
                alone = self._workloads[job.part].carry_out(job, own)
            self.busy_seconds[job.part] += alone.seconds
            return alone.sums.stretch, alone.top

        with self._in_step(), self.stopwatch.part("communication"):
            self._order(_Run(job, *vectors.shape))
            link.broadcast_rows(vectors)
            done = self._carry_out(link, job, own)
            if isinstance(done, Done):
                total, overhangs, figures = _gathered(link, done, stretches)
        if not isinstance(done, Done):
            raise RankError(done[0]) if done else Interrupted
        stretches.add_overhangs(total, overhangs)
        self.busy_seconds[job.part] += figures[:, 1]
        return total, float(figures[:, 0].max())

    def _serve(self) -> Any:
        link = self._link
        assert link is not None
        with self._in_step():
            while not isinstance(order := self._order(None), _Dismiss):
                if isinstance(order, _Assign):
                    self._workloads[order.part] = Workload(self.rank, *link.scatter(None))
                    continue
                needed = self._workloads[order.job.part].needed
                own = link.receive_rows(order.vectors, order.operators, needed)
                if isinstance(done := self._carry_out(link, order.job, own), Done):
                    _gathered(link, done, None)
            link.close()
        if order.error is not None:
            raise order.error
        return order.value

    def _order(self, order: object) -> Any:
        if self._link is None:
            return order
        self._link.meet()
        return self._link.broadcast(order)

    def _dismiss(self, order: _Dismiss) -> None:
        if self._link is not None:
            with self._in_step():
                self._order(order)
                self._link.close()

    def _carry_out(self, link: "Link", job: Job, vectors: Floats) -> Done | list[str]:
        """This rank's results; or, if any rank stopped, the failures that were the cause."""
        done, failures = None, []
        try:
            with self.stopwatch.part(job.part):
                done = self._workloads[job.part].carry_out(job, vectors)
        except Interrupted:
            pass
        except RankError as error:
            failures = [str(error)]
            link.raise_alarm()
        with self.stopwatch.part("waiting"):
            link.meet()
        if link.any(done is None):
            return [text for texts in link.gather(failures) for text in texts]
        assert done is not None
        return done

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


def _gathered(
    link: "Link", done: Done, stretches: Stretches | None
) -> tuple[Floats, Floats, Floats]:
    """On the master, which knows the stretches: the sums, the overhangs, each rank's figures."""
    lengths, overhang_counts, ones = None, None, None
    if stretches is not None:
        lengths, overhang_counts = np.diff(stretches.edges), stretches.overhang_counts
        ones = np.ones_like(lengths)
    total = np.empty((len(done.sums.stretch), stretches.edges[-1] if stretches else 0))
    for row, into in zip(done.sums.stretch, total, strict=True):
        link.gather_array(row, lengths, into)
    overhangs = link.gather_array(done.sums.overhangs, overhang_counts)
    return total, overhangs, link.gather_array(np.array([[done.top, done.seconds]]), ones)


def _portable(error: BaseException) -> BaseException:
    """The error itself if it is ours, and so sure to survive pickling."""
    if type(error).__module__.startswith("hpc_mlehl"):
        return error
    return RankError(f"rank 0 failed: {type(error).__name__}: {error}")
