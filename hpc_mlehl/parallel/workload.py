"""One rank's patches of one layout, and what it remembers of them between jobs."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import RankError
from hpc_mlehl.interruption import Interrupted, poll
from hpc_mlehl.parallel.jobs import Job, Whiteners
from hpc_mlehl.parallel.sums import PartialSum
from hpc_mlehl.patches.patch import Patch, Share


@dataclass(frozen=True)
class Done:
    sums: PartialSum
    top: float  # the largest of the patches' figures
    seconds: float


class Workload:
    def __init__(self, rank: int, share: Share, stretch: tuple[int, int]) -> None:
        self._rank, self._share, self._stretch = rank, share, stretch
        self._kept: dict[int, Whiteners] = defaultdict(dict)
        rows = share.rows
        self.needed = slice(int(rows[0, 0]), int(rows[-1, 1])) if len(rows) else slice(0, 0)

    @cached_property
    def _patches(self) -> list[Patch]:
        return self._share.patches()

    def carry_out(self, job: Job, vectors: Floats) -> Done:
        """The vectors hold only the `needed` operators."""
        started, first = perf_counter(), self.needed.start
        sums, top = PartialSum(job.outputs, *self._stretch), 0.0
        for patch in self._patches:
            poll()
            block = np.zeros((job.outputs, len(patch.inside)))
            try:
                if len(patch.operators):
                    own = vectors[:, patch.rows.start - first : patch.rows.stop - first]
                    kept = self._kept[patch.number]
                    block[:, patch.inside], figure = job(patch, own[:, patch.inside], kept)
                    top = max(top, figure)
                if not np.isfinite(block).all():
                    raise FloatingPointError("the result is not finite")
            except Interrupted:
                raise
            except Exception as error:
                cause = f"{type(error).__name__}: {error}"
                raise RankError(f"rank {self._rank} failed on {patch}: {cause}") from error
            sums.add(patch.rows, block)
        return Done(sums, top, perf_counter() - started)
