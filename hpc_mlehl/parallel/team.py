"""The master gives orders, and every rank, the master too, carries them out on its patches.

The master adds up the patches' results in their order along the chain, so that every bit of the
sum is the same on any number of ranks.
"""

import sys
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from hpc_mlehl.arrays import Floats, Ints, offsets_of
from hpc_mlehl.errors import RankError
from hpc_mlehl.interruption import Interrupted, poll, watched_by
from hpc_mlehl.parallel.jobs import Job, Whiteners
from hpc_mlehl.parallel.launch import threads_chosen_by_user
from hpc_mlehl.patches.layout import shares
from hpc_mlehl.patches.patch import Patch, Share
from hpc_mlehl.stopwatch import Stopwatch

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from hpc_mlehl.parallel.link import Link

T = TypeVar("T")

_TRAILER = 2  # each rank's buffer ends with its largest figure and its seconds


@dataclass(frozen=True)
class _Assign:
    part: str


@dataclass(frozen=True)
class _Run:
    job: Job
    shape: tuple[int, ...]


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
        self._shares: dict[str, Share] = {}
        self._patches: dict[str, list[Patch]] = {}
        self._kept: dict[tuple[str, int], Whiteners] = defaultdict(dict)
        self._assigned: dict[str, tuple[Ints, Ints]] = {}  # patches' rows, and ranks' patches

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
        self._assigned[part] = whole.rows, bounds
        if self._link is None:
            self._accept(part, whole)
            return
        parts = [whole.part(bounds[rank], bounds[rank + 1]) for rank in range(self.size)]
        with self._in_step(), self.stopwatch.part("communication"):
            self._order(_Assign(part))
            self._accept(part, self._link.scatter(parts))

    def run(self, job: Job, vectors: Floats) -> tuple[Floats, float]:
        """Broadcast the vectors; return the job's rows summed over patches, and its top figure."""
        poll()
        rows, bounds = self._assigned[job.part]
        offsets = offsets_of(job.outputs * np.diff(rows).ravel())
        counts = np.diff(offsets[bounds]) + _TRAILER
        with self._in_step(), self.stopwatch.part("communication"):
            self._order(_Run(job, vectors.shape))
            gathered, failures = self._carry_out(job, vectors, counts)
        if failures is not None:
            raise RankError(failures[0]) if failures else Interrupted

        total = np.zeros((job.outputs, vectors.shape[1]))
        offsets[:-1] += _TRAILER * np.repeat(np.arange(self.size), np.diff(bounds))
        for (first, end), offset in zip(rows.tolist(), offsets.tolist(), strict=False):
            block = gathered[offset : offset + job.outputs * (end - first)]
            total[:, first:end] += block.reshape(job.outputs, end - first)
        ends = np.cumsum(counts)
        self.busy_seconds[job.part] += gathered[ends - 1]
        return total, float(gathered[ends - 2].max())

    def _serve(self) -> Any:
        assert self._link is not None
        with self._in_step():
            while not isinstance(order := self._order(None), _Dismiss):
                if isinstance(order, _Assign):
                    self._accept(order.part, self._link.scatter(None))
                else:
                    self._carry_out(order.job, np.empty(order.shape), None)
            self._link.close()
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

    def _accept(self, part: str, share: Share) -> None:
        self._shares[part] = share
        self._patches.pop(part, None)
        for key in [key for key in self._kept if key[0] == part]:
            del self._kept[key]

    def _carry_out(
        self, job: Job, vectors: Floats, counts: Ints | None
    ) -> tuple[Floats, list[str] | None]:
        """The gathered results; or, if any rank stopped, the failures that were the cause."""
        link = self._link
        if link is not None:
            link.broadcast_rows(vectors)
        results, failures = np.empty(0), None
        try:
            with self.stopwatch.part(job.part):
                results = self._work(job, vectors)
        except Interrupted:
            failures = []
        except RankError as error:
            if link is None:
                raise
            failures = [str(error)]
            link.raise_alarm()
        if link is None:
            return results, failures
        with self.stopwatch.part("waiting"):
            link.meet()
        if link.any(failures is not None):
            return results, [text for texts in link.gather(failures or []) for text in texts]
        return link.gather_array(results, counts), None

    def _work(self, job: Job, vectors: Floats) -> Floats:
        started = perf_counter()
        if job.part not in self._patches:
            self._patches[job.part] = self._shares[job.part].patches()
        blocks, top = [], 0.0
        for patch in self._patches[job.part]:
            poll()
            block = np.zeros((job.outputs, len(patch.inside)))
            try:
                if len(patch.operators):
                    own = vectors[:, patch.rows][:, patch.inside]
                    block[:, patch.inside], figure = job(
                        patch, own, self._kept[job.part, patch.number]
                    )
                    top = max(top, figure)
                if not np.isfinite(block).all():
                    raise FloatingPointError("the result is not finite")
            except Interrupted:
                raise
            except Exception as error:
                cause = f"{type(error).__name__}: {error}"
                raise RankError(f"rank {self.rank} failed on {patch}: {cause}") from error
            blocks.append(block.ravel())
        return np.concatenate([*blocks, [top, perf_counter() - started]])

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


def _portable(error: BaseException) -> BaseException:
    """The error itself if it is ours, and so sure to survive pickling."""
    if type(error).__module__.startswith("hpc_mlehl"):
        return error
    return RankError(f"rank 0 failed: {type(error).__name__}: {error}")
