"""The pieces that one rank holds, and what it remembers of them between jobs."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.errors import RankError
from hpc_mlehl.interruption import Interrupted, poll
from hpc_mlehl.parallel.sums import PartialSum, edges_of
from hpc_mlehl.parallel.work import Job, Kept, Piece, Share

_FEWEST_TO_POOL = 6  # with fewer pieces, a pair of ranks would seldom move one

Blocks = dict[int, tuple[Floats, float]]  # a job's results, by the piece's place in the share


def shares(costs: Tensor, ranks: int) -> Ints:
    """Bounds of one run of consecutive pieces for each rank, of nearly equal cost."""
    if ranks >= len(costs):
        return np.minimum(np.arange(ranks + 1), len(costs))
    middles = np.cumsum(costs) - costs / 2
    return np.asarray(np.searchsorted(middles, np.arange(ranks + 1) * (costs.sum() / ranks)))


def spans_of(costs: Tensor, ranks: int, fewest_to_pool: int) -> list[tuple[int, int, bool]]:
    """For each rank its first piece, the end of its pieces, and whether its pair shares them."""
    bounds = shares(costs, ranks).tolist()

    spans: list[tuple[int, int, bool]] = []
    for rank in range(0, ranks, 2):
        own = bounds[rank : rank + 3]
        if len(own) == 3 and own[2] - own[0] >= fewest_to_pool:
            spans += [(own[0], own[2], True)] * 2
        else:
            spans += [(first, end, False) for first, end in pairwise(own)]
    return spans


@dataclass(frozen=True)
class Allotment:
    """What a rank is sent: its own pieces, or those of the pair of ranks that it belongs to."""

    share: Share
    edges: Ints  # of the stretches that the pieces would add up, each on a rank of its own
    pooled: bool

    @classmethod
    def for_each(cls, whole: Share, ranks: int) -> list["Allotment"]:
        """One for each rank. Ranks 2k and 2k + 1 pool their pieces if there are enough."""
        edges = edges_of(whole.rows, whole.length)
        spans = spans_of(np.diff(whole.rows).ravel(), ranks, _FEWEST_TO_POOL)
        # The master holds the whole anyway, so it needs no copy of its own.
        parts = [whole.head(spans[0][1])]
        parts += [whole.part(first, end) for first, end, _ in spans[1:]]
        return [
            cls(part, edges[first : end + 1], pooled)
            for part, (first, end, pooled) in zip(parts, spans, strict=True)
        ]


class Workload:
    """One rank's allotment at work. `own` are the pieces that it adds up."""

    def __init__(self, rank: int, allotment: Allotment) -> None:
        self._rank, self._share, self._edges = rank, allotment.share, allotment.edges
        rows = allotment.share.rows
        self.pooled, self.pieces = allotment.pooled, len(rows)
        self.own = range(self.pieces)
        self.needed = slice(int(rows[0, 0]), int(rows[-1, 1])) if len(rows) else slice(0, 0)
        self._pieces: dict[int, Piece] = {}
        self._kept: dict[int, Kept] = defaultdict(dict)

    def split_at(self, lower: int) -> None:
        """The pair's lower rank now has so many pieces, and the other one the rest."""
        self.own = range(lower, self.pieces) if self._rank % 2 else range(lower)
        self._pieces = {place: self._pieces[place] for place in self.own if place in self._pieces}

    def carry_out(self, job: Job, vectors: Floats, places: Iterable[int]) -> Blocks:
        """The vectors hold only the `needed` rows."""
        if job.movable:
            self._kept.clear()
        return {place: self._block(job, vectors, place) for place in places}

    def added_up(self, job: Job, blocks: Blocks) -> tuple[PartialSum, float]:
        """The sum over the `own` pieces, and the largest of their figures."""
        sums, top = PartialSum(job.outputs, *self._edges[[self.own.start, self.own.stop]]), 0.0
        for place in self.own:
            block, figure = blocks.pop(place)
            sums.add(self._pieces[place].rows, block)
            top = max(top, figure)
        return sums, top

    def _block(self, job: Job, vectors: Floats, place: int) -> tuple[Floats, float]:
        poll()
        if place not in self._pieces:
            self._pieces[place] = self._share.piece(place)
        piece, first = self._pieces[place], self.needed.start
        block, figure = np.zeros((job.outputs, len(piece.inside))), 0.0
        try:
            if piece.inside.any():
                own = vectors[:, piece.rows.start - first : piece.rows.stop - first]
                block[:, piece.inside], figure = job(piece, own[:, piece.inside], self._kept[place])
            if not np.isfinite(block).all():
                raise FloatingPointError("the result is not finite")
        except Interrupted:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise RankError(f"rank {self._rank} failed on {piece}: {cause}") from error
        return block, figure
