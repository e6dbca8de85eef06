"""The error from loops that no cluster holds, which the sizes of the orders cannot show.

On the heavy-hex lattice, say, successive orders agree although none closes the loop of 12. A loop
correlates the two ends of each of its edges the long way round, by the product of the other edges'
`Transmissions`, and the fit takes that for part of the edge's own coupling. Only loops without a
chord matter, since the clusters on both sides of a chord account for the others. Where the matrices
multiply to zero, as in Kitaev's model, a loop still acts at the square of that order.

The loops through a sample of the edges are found by a depth-first search, shortest first.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.clusters.contents import Contents
from hpc_mlehl.clusters.family import Closure, Cluster
from hpc_mlehl.clusters.supports import Supports, row_of
from hpc_mlehl.clusters.tile import Reach
from hpc_mlehl.clusters.transmission import Transmissions
from hpc_mlehl.interruption import poll
from hpc_mlehl.parallel.team import Team

_SAFETY = 2.0
_SAMPLED_EDGES, _MOST_STEPS_IN_ALL = 256, 60_000  # the sample ends when either is used up
_PARTS = 4  # of the sample, for as many ranks
_MOST_STEPS = 4000  # of the searches through one edge
_FARTHEST = 1500  # sites that are looked through for a way round
_FURTHER_LENGTHS = 3  # loops this much longer than the first that count are searched for too

Path = list[int]


@dataclass(frozen=True)
class LoopError:
    """Lengths in θ."""

    closable: float  # by a higher order
    beyond_cap: float
    sites: int  # of the smallest cluster above the cap that would hold one of the loops


def loop_error(team: Team, supports: Supports, edges: Transmissions, reach: Reach) -> LoopError:
    candidates = np.flatnonzero(_two_core(supports.graph)[edges.edges].all(axis=1))
    sample = np.random.default_rng(0).permutation(candidates)[:_SAMPLED_EDGES]
    parts = np.array_split(sample, _PARTS)
    found = team.map("engine", partial(_through, supports, edges, reach), parts, np.ones(_PARTS))
    errors = [error for own, _ in found for error in own]
    scale = _SAFETY * np.sqrt(len(candidates) / max(len(errors), 1))
    closable, beyond_cap = (scale * np.linalg.norm([np.zeros(2), *errors], axis=0)).tolist()
    return LoopError(closable, beyond_cap, min((s for _, own in found for s in own), default=0))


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
        self._edges, self._closure = edges, Closure(Contents(supports).terms_on)
        self._neighbours = cache(lambda site: row_of(supports.graph, site))
        self._keys, self._sites = edges.edges @ [supports.sites, 1], supports.sites
        self._edge = cache(self._look_up)

    def open_loops(self, edge: list[int], reach: Reach) -> list[tuple[Path, int]]:
        """The ways round from one end of an edge to the other, each with its cluster's sites."""
        held, found, most = 2 * reach.order, list[tuple[Path, int]](), self.steps + _MOST_STEPS
        (first, last), longest = edge, held
        while not found and self.steps < most:
            distances, shortest = self._distances(first, last, longest + _FURTHER_LENGTHS)
            if shortest is None or longest > self._sites:
                break
            longest = max(longest + _FURTHER_LENGTHS, shortest + _FURTHER_LENGTHS - 1)
            for path in self._paths(first, last, distances, longest, most):
                sites = (
                    len(path)
                    if len(path) > reach.cap
                    else len(self._closure.closed(Cluster(), path))
                )
                if len(path) > held or sites > reach.cap:
                    found.append((path, sites))
        return found

    def transmission(self, path: Path) -> tuple[Floats, float]:
        matrices, strengths = zip(*(self._edge(*step) for step in pairwise(path)), strict=True)
        return reduce(np.matmul, matrices), float(np.prod(strengths))

    def _look_up(self, site: int, other: int) -> tuple[Floats, float]:
        key = min(site, other) * self._sites + max(site, other)
        edge = min(int(np.searchsorted(self._keys, key)), len(self._keys) - 1)
        if self._keys[edge] != key:  # a sum joins the two, but no string does
            return np.zeros((3, 3)), 0.0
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
