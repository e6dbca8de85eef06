"""How the user's sites lie along the line that engines sweep: in order, as a ring, reordered."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Ints, offsets_of

_LOCAL_WIDTH = 4  # operators this narrow need no better arrangement
_SMALL_SYSTEM = 12  # nor does a system that can be diagonalised


@dataclass(frozen=True)
class Arrangement:
    ring: int = 0  # the number of sites, if the line is closed
    order: Ints | None = None  # the user's site at each position, if they are reordered
    qiskit_labels: bool = False  # whether a dense label such as IXZ has site 0 at its right end

    def positions(self, sites: Ints) -> Ints:
        if self.order is None:
            return sites
        known = np.argsort(self.order)
        return np.where(sites < len(known), known[np.minimum(sites, len(known) - 1)], sites)

    def sites(self, positions: Ints) -> Ints:
        """The user's sites at positions, which on a ring may run past its end."""
        if self.ring:
            return positions % self.ring
        if self.order is None:
            return positions
        inside = np.minimum(positions, len(self.order) - 1)
        return np.where(positions < len(self.order), self.order[inside], positions)


def spans(positions: Ints, counts: Ints) -> Ints:
    """The width of each group of `counts` consecutive entries."""
    firsts = offsets_of(counts)[:-1]
    lowest = np.minimum.reduceat(positions, firsts)
    return np.asarray(np.maximum.reduceat(positions, firsts) - lowest + 1)


def unrolled(positions: Ints, counts: Ints, ring: int) -> Ints:
    """Continue past the ring's end the groups that are shorter that way round."""
    lifted = np.where(positions < ring // 2, positions + ring, positions)
    shorter = spans(lifted, counts) < spans(positions, counts)
    return np.where(np.repeat(shorter, counts), lifted, positions)


def arrange(sites: Ints, counts: Ints) -> Arrangement:
    """The arrangement that makes the operators, given as groups of sites, narrowest."""
    widths, length = spans(sites, counts), int(sites.max()) + 1
    if widths.max() <= _LOCAL_WIDTH or length <= _SMALL_SYSTEM:
        return Arrangement()
    candidates = [(widths.max(), Arrangement())]
    if sites.min() == 0:
        candidates.append(
            (spans(unrolled(sites, counts, length), counts).max(), Arrangement(length))
        )
    # A few long terms are a chain's own. Many mean a ladder numbered leg by leg, or the like.
    if np.count_nonzero(widths > _LOCAL_WIDTH) >= len(np.unique(sites)) / 4:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        touches = csr_array((np.ones(len(sites)), sites, offsets_of(counts)))
        order = reverse_cuthill_mckee((touches.T @ touches).tocsr(), symmetric_mode=True)
        reordered = Arrangement(order=order.astype(np.int64))
        candidates.append((spans(reordered.positions(sites), counts).max(), reordered))
    # Another arrangement has to halve the width to be worth hiding the user's own.
    width, best = min(candidates, key=lambda candidate: candidate[0])
    return best if 2 * width <= widths.max() else Arrangement()
