"""How pieces are dealt out to the ranks, and what each remembers of them between jobs."""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.parallel.sums import PartialSum, edges_of
from hpc_mlehl.parallel.work import Job, Kept, Piece, PieceSequence

_FEWEST_TO_SHARE = 6  # with fewer pieces, a pair of ranks would seldom move one

Blocks = dict[int, tuple[Floats, float]]  # a job's results, by the piece's place in the workload


def balanced_bounds(costs: Tensor, ranks: int) -> Ints:
    """Bounds of one run of consecutive pieces for each rank, of nearly equal cost."""
    if ranks >= len(costs):
        return np.minimum(np.arange(ranks + 1), len(costs))
    middles = np.cumsum(costs) - costs / 2
    return np.asarray(np.searchsorted(middles, np.arange(ranks + 1) * (costs.sum() / ranks)))


class Span(NamedTuple):
    """One rank's run of pieces or items."""

    first: int
    end: int
    shared: bool  # with its partner, which then has the same span


def spans_of(costs: Tensor, ranks: int, fewest_to_share: int) -> list[Span]:
    """One for each rank. Ranks 2k and 2k + 1 share theirs if they have enough between them."""
    bounds = balanced_bounds(costs, ranks).tolist()
    spans: list[Span] = []
    for rank in range(0, ranks, 2):
        own = bounds[rank : rank + 3]
        if len(own) == 3 and own[2] - own[0] >= fewest_to_share:
            spans += [Span(own[0], own[2], shared=True)] * 2
        else:
            spans += [Span(first, end, shared=False) for first, end in pairwise(own)]
    return spans


class Workload:
    """The pieces of one rank's span. `own` are the places of those that it adds up.

    `edges` are those of the stretches that the pieces would add up, each on a rank of its own.
    """

    def __init__(self, sequence: PieceSequence, edges: Ints, shared: bool) -> None:
        self._sequence, self._edges, rows = sequence, edges, sequence.rows
        self.shared, self.count = shared, len(rows)
        self.own = range(self.count)
        self.needed = slice(int(rows[0, 0]), int(rows[-1, 1])) if len(rows) else slice(0, 0)
        self.kept: dict[int, Kept] = defaultdict(dict)
        self._pieces: dict[int, Piece] = {}

    @classmethod
    def for_each(cls, whole: PieceSequence, ranks: int) -> list["Workload"]:
        """What the ranks are sent."""
        edges, workloads = edges_of(whole.rows, whole.length), list[Workload]()
        for first, end, shared in spans_of(np.diff(whole.rows).ravel(), ranks, _FEWEST_TO_SHARE):
            # The master holds the whole anyway, so it needs no copy of its own.
            sequence = whole.part(first, end) if workloads else whole.head(end)
            workloads.append(cls(sequence, edges[first : end + 1], shared))
        return workloads

    def piece(self, place: int) -> Piece:
        if place not in self._pieces:
            self._pieces[place] = self._sequence.piece(place)
        return self._pieces[place]

    def block(self, job: Job, vectors: Floats, place: int) -> tuple[Floats, float]:
        """The job's rows over one piece, and its figure. The vectors hold the `needed` rows."""
        piece, first = self.piece(place), self.needed.start
        block, figure = np.zeros((job.outputs, len(piece.inside))), 0.0
        if piece.inside.any():
            own = vectors[:, piece.rows.start - first : piece.rows.stop - first]
            block[:, piece.inside], figure = job(piece, own[:, piece.inside], self.kept[place])
        if not np.isfinite(block).all():
            raise FloatingPointError("the result is not finite")
        return block, figure

    def take_over(self, own: range) -> None:
        """The other pieces are now the partner's."""
        self.own, self._pieces = own, {place: self._pieces[place] for place in own}

    def added_up(self, job: Job, blocks: Blocks) -> tuple[PartialSum, float]:
        """The sum over the `own` pieces, and the largest of their figures."""
        sums, top = PartialSum(job.outputs, *self._edges[[self.own.start, self.own.stop]]), 0.0
        for place in self.own:
            block, figure = blocks.pop(place)
            sums.add(self._pieces[place].rows, block)
            top = max(top, figure)
        return sums, top
