"""An experiment's sites: which are neighbours, where they are, and how far apart."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from operator import index
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.errors import InputError, more
from hpc_mlehl.measurements.formats.edge_table import read_lattice
from hpc_mlehl.measurements.formats.position_table import read_positions
from hpc_mlehl.operators import crystals
from hpc_mlehl.operators.lattice import Lattice, for_dijkstra
from hpc_mlehl.operators.text import MAX_SITES
from hpc_mlehl.options.values import can_name_a_file

_SAME_PLACE = 1e-9  # of the system's extent
_CANDIDATES = 12  # nearest sites, as many as a close packing has
_FARTHEST = 1e100  # so that squares do not overflow
# Between the 60° of a triangular lattice and the 90° of a rectangular one, with room for disorder.
_WIDE_ANGLE = np.radians(75)
_LONGEST_EDGE = 1.3  # in units of the longest that is needed to connect the sites
_STRAIGHT = (
    "the lattice is closed, but distances are straight lines between the positions; without "
    "positions they go the shorter way round"
)


@dataclass(frozen=True)
class SiteMap:
    lattice: Lattice
    periods: Floats | None = None  # (axis, dimension): the steps that lead round a ring or a torus

    @property
    def sites(self) -> Ints:
        return self.lattice.sites

    @property
    def ring(self) -> tuple[int, int] | None:
        """The first and the last site, if the edges lead through all in order, and back."""
        first, last = int(self.sites[0]), int(self.sites[-1])
        is_unbroken = last + 1 - first == len(self.sites) == len(self.lattice.edges)
        return (first, last) if is_unbroken and self._long_edges() == [[first, last]] else None

    @property
    def is_chain(self) -> bool:
        """Whether neighbours follow each other in their numbers, perhaps round a ring."""
        return self.ring is not None or not self._long_edges()

    def _long_edges(self) -> list[list[int]]:
        """The first two that pass over a site."""
        edges = self.lattice.edges
        passing = np.diff(np.searchsorted(self.sites, edges))[:, 0] > 1
        return list(edges[passing][:2].tolist())

    def directed_edges(self, ring: tuple[int, int] | None) -> Ints:
        """From the lower site to the higher, but across a seam in the direction of the others."""
        edges = self.lattice.edges
        if self.periods is not None:  # every bond of a named lattice raises x + y + z
            backwards = self._steps(*edges.T).sum(axis=1) < 0
        else:
            backwards = (edges == (ring or -1)).all(axis=1)
        return np.where(backwards[:, None], edges[:, ::-1], edges)

    def coordinates(self, sites: Ints) -> Floats:
        """(site, 3). The message of its error continues a sentence that names a formula."""
        if (known := self.lattice.coordinates) is None:
            raise InputError(
                "needs to know where the sites are; give positions, or a named lattice"
            )
        return _in_space(known[np.searchsorted(self.sites, sites)])

    def distances(self, first: Ints, second: Ints) -> Floats:
        return np.asarray(np.linalg.norm(self._steps(first, second), axis=1))

    def _steps(self, first: Ints, second: Ints) -> Floats:
        """The shortest way round, where there are several."""
        steps = self.coordinates(second) - self.coordinates(first)
        if self.periods is None:
            return steps
        periods = _reduced(_in_space(self.periods))
        steps -= np.round(steps @ np.linalg.pinv(periods)) @ periods
        shortest = steps
        for lap in np.array(list(product((-1, 0, 1), repeat=len(periods)))) @ periods:
            shorter = np.linalg.norm(steps + lap, axis=1) < np.linalg.norm(shortest, axis=1)
            shortest = np.where(shorter[:, None], steps + lap, shortest)
        return shortest

    def induced(self, sites: Ints) -> "SiteMap":
        return replace(self, lattice=self.lattice.induced(sites))


def _in_space(points: Floats) -> Floats:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _reduced(periods: Floats) -> Floats:
    """The shortest periods of the same torus, by Lagrange's reduction. Only planes are skew."""
    if len(periods) != 2:
        return periods
    short, long = periods
    while True:
        long = long - np.round(long @ short / (short @ short)) * short
        if long @ long >= short @ short:
            return np.array([short, long])
        short, long = long, short


def site_map(
    lattice: Any, positions: Any, measured: Ints | None
) -> tuple[SiteMap, tuple[str, ...]]:
    """Also any warnings. Without a lattice or positions, the `measured` sites form a chain."""
    graph, notes = (None, ()) if lattice is None else read_lattice(lattice)
    if positions is not None:
        sites, points, own_notes = _positions(positions)
        if graph is not None and len(lacking := np.setdiff1d(graph.sites, sites)):
            raise InputError(
                f"the positions lack the lattice's site {lacking[0]}{more(len(lacking))}; number "
                "the sites alike in both"
            )
        if graph is not None and graph.name.endswith(":torus"):
            notes += (_STRAIGHT,)
        edges = _neighbours(sites, points) if graph is None else graph.edges
        return SiteMap(Lattice(sites, edges, points)), notes + own_notes
    if graph is not None:
        return SiteMap(graph, crystals.laps(graph.name) if graph.name else None), notes
    if measured is None:
        raise InputError("the sites are not known; give lattice = 'chain:10', or positions")
    sites = np.unique(measured)
    edges = np.column_stack([sites[:-1], sites[1:]])
    return SiteMap(Lattice(sites, edges, np.column_stack([sites, 0.0 * sites]))), ()


def _positions(given: Any) -> tuple[Ints, Floats, tuple[str, ...]]:
    """The rising sites with their coordinates, of which no two are the same."""
    from scipy.spatial import KDTree  # slow to load

    origin, notes = "positions", tuple[str, ...]()
    if isinstance(given, str | PathLike) and can_name_a_file(str(given)):
        origin, (sites, points, notes) = str(given), read_positions(Path(given))
    else:
        sites, points = _listed_positions(given)
    if abs(points).max() > _FARTHEST:
        raise InputError(f"{origin}: a coordinate is beyond {_FARTHEST:g}; choose a larger unit")
    extent = float(np.ptp(points, axis=0).max())
    gaps, nearest = KDTree(points).query(points, k=2)
    if len(crowded := np.flatnonzero(gaps[:, 1] <= _SAME_PLACE * extent)):
        first, second = sorted(sites[nearest[crowded[0]]].tolist())
        raise InputError(
            f"{origin}: the sites {first} and {second} are in one place; give each its own"
        )
    return sites, points, notes


def _listed_positions(given: Any) -> tuple[Ints, Floats]:
    """From rows in the order of the sites, or from a table by site, whose keys may be text."""
    with suppress(TypeError, ValueError, OverflowError):
        rows = list(given.items() if isinstance(given, Mapping) else enumerate(given))
        table = {int(key) if isinstance(key, str) else index(key): row for key, row in rows}
        sites = np.array(sorted(table))
        points = np.array([table[site] for site in sites.tolist()])
        are_sites = len(table) == len(rows) and 0 <= min(table) <= max(table) < MAX_SITES
        if are_sites and points.dtype.kind in "iuf" and np.isfinite(points).all():
            return sites, _in_space(points.reshape(len(sites), -1).astype(float))
    raise InputError(
        "positions should be a file with the columns site,x,y, or a row of one to three finite "
        "numbers for each site"
    )


def _neighbours(sites: Ints, points: Floats) -> Ints:
    """Two sites, unless a third is nearer to both and sees them at a wide angle."""
    from scipy.spatial import KDTree

    if len(sites) < 2:
        return np.empty((0, 2), np.int64)
    gaps, near = KDTree(points).query(points, k=range(2, min(_CANDIDATES + 1, len(sites)) + 1))
    pairs, thirds = [], points[near]
    for others, gap in zip(near.T, gaps.T[:, :, None], strict=True):
        onward = np.linalg.norm(thirds - points[others, None], axis=2)
        is_wide = gaps**2 + onward**2 - gap**2 < 2 * gaps * onward * np.cos(_WIDE_ANGLE)
        is_between = is_wide & (np.maximum(gaps, onward) < gap)
        pairs.append(np.column_stack([np.arange(len(sites)), others])[~is_between.any(axis=1)])
    return sites[_without_chords(Lattice.of(np.vstack(pairs)).edges, points)]


def _without_chords(edges: Ints, points: Floats) -> Ints:
    """Such as those across a honeycomb's vacancy, or a notch in its border."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    graph = csr_array((lengths, tuple(edges.T)), shape=(len(points),) * 2)
    needed = minimum_spanning_tree(for_dijkstra(graph)).max()
    return np.asarray(edges[lengths <= _LONGEST_EDGE * needed])
