"""The strongest long loops of a graph, however few or long they are, which a sample would miss.

Each edge outside the spanning forest of the strongest edges closes one loop with that forest. All
those loops are weighed at once, by sums from the roots to their ends and their lowest ancestor.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra, minimum_spanning_tree

from hpc_mlehl.arrays import Ints
from hpc_mlehl.methods.clusters.expansion.supports import row_of
from hpc_mlehl.model.reach import paths
from hpc_mlehl.model.reach.transmission import Transmissions


def strongest_first(graph: csr_array, edges: Transmissions, fewest: int) -> Iterator[list[int]]:
    """Loops without a chord, each cut short from one of at least `fewest` sites."""
    sites = graph.shape[0]
    forest = minimum_spanning_tree(paths.graph_of(edges.edges, edges.strengths, sites))
    roots = np.unique(connected_components(forest, directed=False)[1], return_index=True)[1]
    costs, before, _ = dijkstra(
        forest, directed=False, indices=roots, return_predecessors=True, min_only=True
    )
    parents = np.where(before < 0, np.arange(sites), before)
    depths = paths.summed_to_roots(parents, 1 * (before >= 0))
    first, last = edges.edges.T
    joints = _lowest_ancestors(parents, depths, first, last)
    long = np.flatnonzero(depths[first] + depths[last] - 2 * depths[joints] + 1 >= max(fewest, 3))
    way_round = costs[first] + costs[last] - 2 * costs[joints]
    for edge in long[np.argsort(way_round[long], kind="stable")].tolist():
        sides = [[int(first[edge])], [int(last[edge])]]
        for side in sides:
            while side[-1] != joints[edge]:
                side.append(int(parents[side[-1]]))
        yield _without_chords(graph, sides[0] + sides[1][-2::-1])


def _lowest_ancestors(parents: Ints, depths: Ints, first: Ints, last: Ints) -> Ints:
    """By jumps of 1, 2, 4, … generations."""
    jumps = [parents]
    while 1 << len(jumps) <= depths.max():
        jumps.append(jumps[-1][jumps[-1]])
    deeper = depths[first] > depths[last]
    low, high = np.where(deeper, first, last), np.where(deeper, last, first)
    gaps = depths[low] - depths[high]
    for power, jump in enumerate(jumps):
        low = np.where(gaps >> power & 1, jump[low], low)
    for jump in reversed(jumps):
        apart = jump[low] != jump[high]
        low, high = np.where(apart, jump[low], low), np.where(apart, jump[high], high)
    return np.where(low == high, low, parents[low])


def _without_chords(graph: csr_array, path: list[int]) -> list[int]:
    """From its first site to its last, taking every short cut but the edge between those two."""
    places, kept = {site: place for place, site in enumerate(path)}, [0]
    while kept[-1] < len(path) - 1:
        onward = (places.get(site, 0) for site in row_of(graph, path[kept[-1]]))
        kept.append(max(place for place in onward if kept[-1] or place < len(path) - 1))
    return [path[place] for place in kept]
