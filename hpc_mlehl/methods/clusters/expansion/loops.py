"""The error from loops that no cluster holds, which the sizes of the orders cannot show.

On the heavy-hex lattice, say, successive orders agree although none closes the loop of 12. A loop
correlates the two ends of each of its edges the long way round, by the product of the other edges'
`Transmissions`, and the fit takes that for part of the edge's own coupling. Only loops without a
chord matter, since the clusters on both sides of a chord account for the others. Where the matrices
multiply to zero, as in Kitaev's model, a loop still acts at the square of that order.

The loops through a sample of the edges are found by a depth-first search, shortest first. The
strongest loops of all are looked at too, since one of them can outweigh the whole sample.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import islice, pairwise

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.interruption import poll
from hpc_mlehl.methods.clusters.expansion.contents import Contents
from hpc_mlehl.methods.clusters.expansion.family import Closure, Cluster
from hpc_mlehl.methods.clusters.expansion.growth import Reach
from hpc_mlehl.methods.clusters.expansion.strong_loops import strongest_first
from hpc_mlehl.methods.clusters.expansion.supports import Supports, row_of
from hpc_mlehl.methods.clusters.expansion.translates import OVERHEADS, Translates
from hpc_mlehl.model.reach.transmission import Transmissions
from hpc_mlehl.parallel.team import Team

_SAFETY = 2.0
_SAMPLED_EDGES, _MOST_STEPS_IN_ALL = 256, 60_000  # the sample ends when either is used up
_PARTS = 4  # of the sample, for as many ranks
_MOST_STEPS = 4000  # of the searches through one edge
_FARTHEST = 1500  # sites that are looked through for a way round
_FURTHER_LENGTHS = 3  # loops this much longer than the first that count are searched for too
_STRONG_LOOPS = 48
_SPOKES = 3  # a site with so many neighbours on a loop counts as enclosed
_SATURATING = 24  # sites, from which a loop passes on more than the product of its edges

Path = list[int]

_OPEN_LOOPS = Translates[tuple[list[tuple[Path, int]], int]]()  # and the steps that found them


@dataclass(frozen=True)
class LoopError:
    """Lengths in θ."""

    closable: float  # by a higher order
    beyond_cap: float
    sites: int  # of the smallest cluster above the cap that would hold one of the loops
    largest: Floats  # of the two errors, on any one edge of the strongest loops


@OVERHEADS.part("loops")
def loop_error(team: Team, supports: Supports, edges: Transmissions, reach: Reach) -> LoopError:
    if not len(candidates := np.flatnonzero(_two_core(supports.graph)[edges.edges].all(axis=1))):
        return LoopError(0.0, 0.0, 0, np.zeros(2))
    sample = np.random.default_rng(0).permutation(candidates)[:_SAMPLED_EDGES]
    parts = np.array_split(sample, _PARTS)
    found = team.map("engine", partial(_through, supports, edges, reach), parts, np.ones(_PARTS))
    errors = [error for own, _ in found for error in own]
    scale = np.sqrt(len(candidates) / max(len(errors), 1))
    sampled = scale * np.linalg.norm([np.zeros(2), *errors], axis=0)
    (strongest, largest), sizes = _strongest(supports, edges, reach)
    closable, beyond_cap = (_SAFETY * np.maximum(sampled, strongest)).tolist()
    if strongest[1] <= sampled[1]:
        sizes = set().union(*(own for _, own in found))
    return LoopError(closable, beyond_cap, min(sizes, default=0), _SAFETY * largest)


def _strongest(supports: Supports, edges: Transmissions, reach: Reach) -> tuple[Floats, set[int]]:
    """The two errors of those loops, in all and on one edge; and a first size above the cap."""
    search, (squares, largest), sizes = _Search(supports, edges), np.zeros((2, 2)), set[int]()
    loops = strongest_first(supports.graph, edges, min(2 * reach.order, reach.cap) + 1)
    for path in {frozenset(path): path for path in islice(loops, _STRONG_LOOPS)}.values():
        if sites := search.sites_if_open(path, reach):
            rows = [search.row(*step) for step in pairwise([path[-1], *path])]
            strengths = np.maximum(edges.strengths[rows], 1e-100)
            product, strength = search.transmission(path)
            way_round = np.linalg.norm(product) + strength**2
            if len(path) >= _SATURATING and way_round:
                lifts = np.log(edges.persistent(strengths, rows) / strengths).sum()
                way_round = np.exp(min(np.log(way_round) + lifts, 0))
            errors = edges.gains[rows] * np.minimum(way_round * strengths[0] / strengths, 1)
            squares[kind := int(sites > reach.cap)] += errors @ errors
            largest[kind] = max(largest[kind], errors.max())
            sizes = sizes or ({sites} if sites > reach.cap else sizes)
    return np.array([np.sqrt(squares), largest]), sizes


def _through(
    supports: Supports, edges: Transmissions, reach: Reach, sample: Ints
) -> tuple[list[Floats], set[int]]:
    """Each edge's two errors, and the sites of the loops' clusters that are above the cap."""
    search, errors, sizes = _Search(supports, edges), list[Floats](), set[int]()
    for edge in sample:
        poll()
        first, second = np.zeros((2, 3, 3)), np.zeros(2)
        for path, sites in search.open_loops(edges.edges[edge].tolist(), reach):
            product, strength = search.transmission(path)
            first[int(sites > reach.cap)] += product
            second[int(sites > reach.cap)] += strength**2
            sizes |= {sites} if sites > reach.cap else set()
        errors.append(edges.gains[edge] * (np.linalg.norm(first, axis=(1, 2)) + second))
        if search.steps > _MOST_STEPS_IN_ALL / _PARTS:
            break
    return errors, sizes


class _Search:
    def __init__(self, supports: Supports, edges: Transmissions) -> None:
        self.steps = 0
        self._supports = supports
        self._closed, self._depth = set[int](), 0  # what the latest search has looked at
        self._edges, self._closure = edges, Closure(Contents(supports).terms_on)
        self._neighbours = cache(lambda site: row_of(supports.graph, site))
        self._keys, self._sites = edges.edges @ [supports.sites, 1], supports.sites
        self._edge, self._given = cache(self._look_up), cache(self._partial)

    def open_loops(self, edge: list[int], reach: Reach) -> list[tuple[Path, int]]:
        """The ways round from one end of an edge to the other, each with its cluster's sites."""
        (first, last), before = edge, self.steps
        if known := _OPEN_LOOPS.find(self._supports, first, (last - first, reach)):
            (found, steps), shift = known
            self.steps += steps
            return [([site + shift for site in path], sites) for path, sites in found]
        self._closed, self._depth = set(edge), 0
        found = self._searched(first, last, reach)
        radius = max(self._depth + 1, self._closure.radius_seen(first, self._closed))
        answer = found, self.steps - before
        _OPEN_LOOPS.keep(self._supports, first, (last - first, reach), answer, radius)
        return found

    def sites_if_open(self, path: Path, reach: Reach) -> int:
        """Of the cluster that would hold a loop; 0 if one within the reach does."""
        if len(path) > reach.cap:
            return len(path)
        self._closed |= (cluster := self._closure.closed(Cluster(), path))
        return len(cluster) if len(path) > 2 * reach.order or len(cluster) > reach.cap else 0

    def transmission(self, path: Path) -> tuple[Floats, float]:
        """From a loop's first site to its last, as far as the sites that it encloses do not."""
        spokes = Counter(site for member in path for site in self._neighbours(member))
        hubs = {site for site, count in spokes.items() if count >= _SPOKES}.difference(path)
        steps, in_triangles = [], set[int]()
        for a, b in pairwise(path):
            common = hubs.intersection(self._neighbours(a), self._neighbours(b))
            steps.append(self._given(a, b, min(common)) if common else self._edge(a, b))
            in_triangles |= common
        matrices, strengths = zip(*steps, strict=True)
        share = 1.0
        for site, onward in zip(path[1:-1], strengths[1:], strict=True):
            for hub in (hubs - in_triangles).intersection(self._neighbours(site)):
                spoke = self._edge(site, hub)[1]
                share *= (1 - spoke**2) / (1 - (spoke * onward) ** 2)
        return share * reduce(np.matmul, matrices), share * math.prod(strengths)

    def _searched(self, first: int, last: int, reach: Reach) -> list[tuple[Path, int]]:
        found, most, longest = list[tuple[Path, int]](), self.steps + _MOST_STEPS, 2 * reach.order
        while not found and self.steps < most:
            distances, shortest = self._distances(first, last, longest + _FURTHER_LENGTHS)
            self._depth = max(self._depth, *distances.values())
            if shortest is None or longest > self._sites:
                break
            longest = max(longest + _FURTHER_LENGTHS, shortest + _FURTHER_LENGTHS - 1)
            for path in self._paths(first, last, distances, longest, most):
                if sites := self.sites_if_open(path, reach):
                    found.append((path, sites))
        return found

    def _partial(self, site: int, other: int, hub: int) -> tuple[Floats, float]:
        """The partial correlation of two corners of a triangle, given the third."""
        (first, left), (second, right) = self._edge(site, hub), self._edge(hub, other)
        matrix = (self._edge(site, other)[0] - first @ second) / np.sqrt(
            (1 - left**2) * (1 - right**2)
        )
        strength = max(float(np.linalg.norm(matrix, 2)), 1e-300)
        return matrix / max(strength, 1), min(strength, 1)

    def row(self, site: int, other: int) -> int:
        """Of the `Transmissions`."""
        key = min(site, other) * self._sites + max(site, other)
        return min(int(self._keys.searchsorted(key)), len(self._keys) - 1)

    def _look_up(self, site: int, other: int) -> tuple[Floats, float]:
        edge = self.row(site, other)
        if sorted((site, other)) != self._edges.edges[edge].tolist():
            return np.zeros((3, 3)), 0.0  # a sum joins the two, but no string does
        matrix = self._edges.matrices[edge]
        return matrix if site < other else matrix.T, float(self._edges.strengths[edge])

    def _distances(self, first: int, last: int, depth: int) -> tuple[dict[int, int], int | None]:
        """From `last`, by paths that could end a loop; and the sites of the shortest loop."""
        exits = set(self._neighbours(first)) - {last}
        distances, frontier, shortest = {last: 0}, [last], None
        while frontier and len(distances) < _FARTHEST:
            distance = distances[frontier[0]] + 1
            if shortest is not None and distance > max(depth, shortest + _FURTHER_LENGTHS):
                break
            reached = {s for site in frontier for s in self._neighbours(site)} - {first}
            reached.difference_update(distances)
            distances.update(dict.fromkeys(reached, distance))
            if shortest is None and reached & exits:
                shortest = distance + 2
            frontier = list(reached - exits)
        self.steps += len(distances) // 4
        return distances, shortest

    def _paths(
        self, first: int, last: int, distances: dict[int, int], longest: int, most: int
    ) -> Iterator[Path]:
        """Those of up to `longest` sites on which only consecutive sites are neighbours."""
        stack = [([first], {first, last})]
        while stack and self.steps < most:
            self.steps += 1
            path, blocked = stack.pop()
            if len(path) > 1 and distances[path[-1]] == 1:
                yield [*path, last]
                continue
            around = self._neighbours(path[-1])
            room, now_blocked = longest - len(path) - 1, blocked.union(around)
            onward = [s for s in around if s not in blocked and distances.get(s, longest) <= room]
            onward.sort(key=distances.__getitem__, reverse=True)
            stack += [([*path, site], now_blocked) for site in onward]


def _two_core(graph: csr_array) -> Mask:
    """True for the sites that are left once all dangling trees are pruned."""
    degrees = np.diff(graph.indptr)
    leaves = np.flatnonzero(degrees == 1).tolist()
    while leaves:
        degrees[leaf := leaves.pop()] = 0
        for site in row_of(graph, leaf):
            degrees[site] -= 1
            leaves += [site] * bool(degrees[site] == 1)
    return np.asarray(degrees > 1)
