"""Adding up the pieces' results so that every bit of the sum is the same on any number of ranks.

    rank 0    [ piece 0 ]
                    [ piece 1 ]
    rank 1                [ ··· piece 2 ]
                                  [ piece 3 ]
    stretch   └─── rank 0 ────┘└── rank 1 ──┘

A piece contributes to a range of a long vector's entries, and neighbouring ranges overlap.
Floating-point addition is not associative, so every entry is summed in the order of the pieces.
Each rank does that for its own stretch of the vector. The part of a piece that lies in an earlier
rank's stretch (···) is its overhang, which the master adds last, again in the pieces' order.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, offsets_of

if TYPE_CHECKING:
    from hpc_mlehl.parallel.link import Link


def edges_of(rows: Ints, entries: int) -> Ints:
    """Element k: where a rank's stretch begins if its first piece is k.

    `rows[k]` holds the first entry of piece k and the end of its entries.
    """
    return np.concatenate([[0], rows[:-1, 1], [entries]])


@dataclass(frozen=True)
class Stretches:
    """The master's map of which rank sends which entries."""

    edges: Ints  # rank r adds up the entries [edges[r], edges[r + 1])
    overhangs: list[list[int]]  # the first and the end entry of each
    overhang_counts: Ints  # entries in all overhangs of each rank

    @classmethod
    def of(cls, rows: Ints, bounds: Ints, entries: int) -> "Stretches":
        """Rank r has the pieces from `bounds[r]` on."""
        edges = edges_of(rows, entries)[bounds]
        rank_of = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        lengths = np.maximum(edges[rank_of] - rows[:, 0], 0)
        overhangs = np.column_stack([rows[:, 0], rows[:, 0] + lengths])[lengths > 0]
        counts = np.bincount(rank_of, lengths, len(bounds) - 1).astype(np.int64)
        return cls(edges, overhangs.tolist(), counts)

    def add_overhangs(self, total: Floats, overhangs: Floats) -> None:
        offset = 0
        for first, end in self.overhangs:
            total[:, first:end] += overhangs[offset : offset + end - first].T
            offset += end - first


class PartialSum:
    """One rank's stretch, and its overhangs with a row for each entry."""

    def __init__(self, outputs: int, first: int, end: int) -> None:
        self.stretch = np.zeros((outputs, end - first))
        self._first = first
        self._overhangs = [np.empty((0, outputs))]

    def add(self, rows: slice, block: Floats) -> None:
        cut = max(self._first - rows.start, 0)
        if cut:
            self._overhangs.append(block[:, :cut].T)
        self.stretch[:, rows.start + cut - self._first : rows.stop - self._first] += block[:, cut:]

    @property
    def overhangs(self) -> Floats:
        return np.concatenate(self._overhangs)

    def gathered(self, link: "Link", rows: Ints | None, counts: Ints, entries: int) -> Floats:
        """The whole sum, on the master. Only it has the pieces' rows, and each rank's count."""
        if rows is None:
            for array in (*self.stretch, self.overhangs):
                link.gather_array(array, None)
            return self.stretch
        stretches = Stretches.of(rows, offsets_of(counts), entries)
        total = np.empty((len(self.stretch), entries))
        for row, into in zip(self.stretch, total, strict=True):
            link.gather_array(row, np.diff(stretches.edges), into)
        stretches.add_overhangs(total, link.gather_array(self.overhangs, stretches.overhang_counts))
        return total
