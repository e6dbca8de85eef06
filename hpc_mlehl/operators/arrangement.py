"""How the user's sites lie along the line that engines sweep: in order, as a ring, reordered.

A site is the user's number, and a position its place on that line. The cost of an engine grows with
the width of the operators in positions, so `arrange` looks for a narrower order, among others by
the reverse Cuthill–McKee algorithm.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Ints, offsets_of

_LOCAL_WIDTH = 4  # operators this narrow need no better arrangement
_SMALL_SYSTEM = 12  # nor does a system that can be diagonalised


@dataclass(frozen=True)
class Arrangement:
    """The map between the user's sites and positions on the line."""

    ring: int = 0  # the number of sites, if the line is closed
    order: Ints | None = None  # the user's site at each position, unless that is the position
    qiskit_labels: bool = False  # whether a dense label such as IXZ has site 0 at its right end

    @property
    def along_chain(self) -> bool:
        """Whether the positions follow the user's numbers, but for gaps and a ring's seam."""
        return self.order is None or int((np.diff(self.order) < 0).sum()) <= 1

    def positions(self, sites: Ints) -> Ints:
        """The positions of sites; −1 for one that `order` skips. Later sites continue the line."""
        if self.order is None:
            return sites
        known = np.argsort(self.order)
        found = known[np.searchsorted(self.order, sites, sorter=known).clip(max=len(known) - 1)]
        beyond = sites - self.order.max() - 1
        unlisted = np.where(beyond >= 0, len(known) + beyond, -1)
        return np.where(self.order[found] == sites, found, unlisted)

    def sites(self, positions: Ints) -> Ints:
        """The user's sites at positions, which on a ring may run past its end."""
        if self.ring:
            positions = positions % self.ring
        if self.order is None:
            return positions
        beyond = positions - len(self.order)
        inside = self.order[np.minimum(positions, len(self.order) - 1)]
        return np.where(beyond < 0, inside, self.order.max() + 1 + beyond)

    def restricted(self, sites: Ints) -> "Arrangement":
        """The same line with only these sites, closed up. A ring is opened at a gap."""
        positions = np.sort(self.positions(sites))
        if len(positions) == self.ring:
            return self
        if self.ring:
            gaps = np.diff(positions, prepend=positions[-1] - self.ring)
            positions = np.roll(positions, -gaps.argmax())
        order = self.sites(positions)
        return replace(self, ring=0, order=None if (np.diff(order) == 1).all() else order)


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
    widths, used = spans(sites, counts), np.unique(sites)
    if widths.max() <= _LOCAL_WIDTH or used[-1] - used[0] < _SMALL_SYSTEM:
        return Arrangement()
    if len(used) <= _SMALL_SYSTEM:
        return Arrangement(order=used)
    candidates = [Arrangement()]
    if used[0] == 0:
        candidates.append(Arrangement(ring=int(used[-1]) + 1))
    if len(used) <= used[-1]:  # numbered from 1, or a few of a device's qubits
        candidates += [Arrangement(order=used), Arrangement(len(used), used)]
    # A few long terms are a chain's own. Many mean a ladder numbered leg by leg, or the like.
    if np.count_nonzero(widths > _LOCAL_WIDTH) >= len(used) / 4:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        touches = csr_array((np.ones(len(sites)), np.searchsorted(used, sites), offsets_of(counts)))
        order = reverse_cuthill_mckee((touches.T @ touches).tocsr(), symmetric_mode=True)
        candidates.append(Arrangement(order=used[order]))

    def width(candidate: Arrangement) -> int:
        positions = candidate.positions(sites)
        if candidate.ring:
            positions = unrolled(positions, counts, candidate.ring)
        return int(spans(positions, counts).max())

    # Another arrangement has to halve the width to be worth hiding the user's own.
    best = min(candidates, key=width)
    return best if 2 * width(best) <= widths.max() else Arrangement()
