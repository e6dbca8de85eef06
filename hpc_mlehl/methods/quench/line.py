"""A system's sites along a line, open or closed, if its terms are short enough for TEBD."""

from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Ints, Mask
from hpc_mlehl.methods.quench.strings import SiteStrings
from hpc_mlehl.methods.quench.system import QuenchedSystem

MAX_WIDTH = 4  # positions, of a term; a group of TEBD then has 8 states


@dataclass(frozen=True)
class SiteLine:
    sites: Ints  # at each position
    is_ring: bool
    starts: Ints  # the first position of each observed string
    widest: int  # of those, and of the terms that are kept
    is_too_wide: Mask  # the terms on all pairs that are not

    @classmethod
    def of(cls, system: QuenchedSystem) -> "SiteLine | None":
        arrangement, count = system.target.strings.arrangement, system.sites
        sites = np.argsort(arrangement.positions(system.graph.sites))
        positions, is_ring = np.argsort(sites), bool(arrangement.ring)

        def extents(strings: SiteStrings) -> tuple[Ints, Ints]:
            where = positions[strings.sites]
            steps = where - where[:, :1]
            if is_ring:
                steps = (steps + count // 2) % count - count // 2
            return (where[:, 0] + steps.min(axis=1)) % count, np.ptp(steps, axis=1) + 1

        (_, widths), (starts, seen) = extents(system.terms), extents(system.observed)
        is_too_wide = widths > MAX_WIDTH
        edges = extents(SiteStrings(*[np.searchsorted(system.graph.sites, system.graph.edges)] * 2))
        if (is_too_wide & ~system.target.decaying).any() or (edges[1] > MAX_WIDTH).any():
            return None
        widest = int(max(widths[~is_too_wide].max(initial=1), seen.max()))
        return cls(sites, is_ring, starts, widest, is_too_wide)

    @property
    def widest_margin(self) -> int:
        """A ring's patch stays open."""
        return (len(self.sites) - self.widest - 1) // 2 if self.is_ring else len(self.sites)

    def sites_along(self, first: int, end: int) -> Ints:
        if self.is_ring:
            return self.sites[np.arange(first, end) % len(self.sites)]
        return self.sites[max(first, 0) : end]

    def beyond(self, positions: Ints, core: range) -> Ints:
        """How far each lies from the core."""
        ahead, behind = positions - (core.stop - 1), core.start - positions
        inside = (ahead <= 0) & (behind <= 0)
        if self.is_ring:
            return np.where(
                inside, 0, np.minimum(ahead % len(self.sites), behind % len(self.sites))
            )
        return np.where(inside, 0, np.maximum(ahead, behind))

    @staticmethod
    def cut(terms: SiteStrings, places: Ints) -> tuple[Ints, Mask]:
        """The terms of a patch, and their letters that count as outside; `places` are −1 there.

        A term that is too wide comes once for each of its letters inside.
        """
        inside = (places >= 0) & (terms.letters > 0)
        widths = np.where(inside, places, -1).max(axis=1) - np.where(inside, places, 1 << 60).min(1)
        narrow, wide = np.flatnonzero(widths < MAX_WIDTH), np.flatnonzero(widths >= MAX_WIDTH)
        owners, letters = np.nonzero(inside[wide])
        alone = letters[:, None] == np.arange(inside.shape[1])
        return np.append(narrow, wide[owners]), ~np.vstack([inside[narrow], alone])
