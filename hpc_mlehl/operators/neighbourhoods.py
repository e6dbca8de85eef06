"""What is near what on a graph of sites. Sites are given as their places in `Lattice.sites`."""

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import dijkstra, reverse_cuthill_mckee

from hpc_mlehl.arrays import Ints, owners_of, take_rows
from hpc_mlehl.operators import graphs
from hpc_mlehl.operators.lattice import Lattice, for_dijkstra
from hpc_mlehl.operators.table import Operators

LOCAL_STEPS = 2  # from its first site, within which something counts as local
_MOST_LOCAL_SITES, _LINE_DEGREE = 32, 3


def is_a_line(graph: Lattice) -> bool:
    """Or a ladder of two legs: whether the sites within some steps are about that many."""
    return 2 * len(graph.edges) <= _LINE_DEGREE * len(graph.sites)


def closeness(graph: Lattice, steps: int) -> csr_array:
    """Between two sites: `steps` + 1 less their distance, and nothing if that is further."""
    total = reached = eye_array(len(graph.sites), format="csr", dtype=np.int16)
    onward = csr_array(graph.adjacency + reached).astype(bool)
    for _ in range(steps):
        reached = (reached.astype(bool) @ onward).astype(np.int16)
        total = total + reached
    return csr_array(total)


def touched_sites(operators: Operators, graph: Lattice) -> csr_array:
    """(operator, site): not zero where it acts."""
    return csr_array(abs(operators.factors) @ graphs.incidence(operators, graph.sites))


def homes(touched: csr_array, graph: Lattice) -> Ints:
    """For each row of (anything, site): its first site if all are near that one; else −1."""
    touched, counts = touched.sorted_indices(), np.diff(touched.indptr)
    rows = np.flatnonzero((counts > 0) & (counts <= _MOST_LOCAL_SITES))
    found = np.full(len(counts), -1)
    if len(rows):
        few = touched[rows]
        firsts, owners = few.indices[few.indptr[:-1]], owners_of(few.indptr)
        far = closeness(graph, LOCAL_STEPS)[firsts[owners], few.indices] == 0
        found[rows] = np.where(np.bincount(owners, np.ravel(far)) > 0, -1, firsts)
    return found


def homes_of(operators: Operators, graph: Lattice) -> Ints:
    return homes(touched_sites(operators, graph), graph)


def within(graph: csr_array, core: Ints, steps: int) -> Ints:
    """The sites so near to these, rising."""
    sites = rim = core
    for _ in range(steps):
        rim = np.setdiff1d(graph.indices[take_rows(graph.indptr, rim)[1]], sites)
        sites = np.union1d(sites, rim)
    return sites


def nearest(touched: csr_array, graph: Lattice, sources: Ints) -> tuple[Ints, Ints]:
    """For each row of (anything, site): the closest of these sites, and the steps to it.

    Where no path leads, they are −1 and more steps than there are sites.
    """
    steps, _, origins = dijkstra(
        for_dijkstra(graph.adjacency), indices=sources, min_only=True, return_predecessors=True
    )
    base = len(graph.sites) + 1
    keys = np.minimum(steps, base).astype(np.int64) * base + np.maximum(origins, -1) + 1
    least, origin = np.divmod(np.minimum.reduceat(keys[touched.indices], touched.indptr[:-1]), base)
    return origin - 1, least


def spaced_classes(graph: Lattice, sites: Ints, steps: int) -> Ints:
    """A number for each of these sites, which differs between any two within so many steps."""
    near, classes = closeness(graph, steps), np.full(len(graph.sites), -1)
    for site in sites.tolist():
        taken = classes[near.indices[near.indptr[site] : near.indptr[site + 1]]]
        classes[site] = np.bincount(taken + 1, minlength=len(taken) + 2)[1:].argmin()
    return np.asarray(classes[sites])


def bisected(graph: csr_array, times: int) -> list[Ints]:
    """Compact sets of sites, from halving the graph across its length so many times."""
    return divided(graph, 1 << max(times, 0))


def divided(graph: csr_array, count: int) -> list[Ints]:
    """So many compact sets of sites, of equal sizes; fewer if the sites run out."""

    def parts(sites: Ints, count: int) -> list[Ints]:
        if count <= 1 or not len(sites):
            return [sites] if len(sites) else []
        sites = sites[reverse_cuthill_mckee(graph[sites][:, sites], symmetric_mode=True)]
        first, second = map(np.sort, np.split(sites, [-(-len(sites) * (count // 2) // count)]))
        return parts(first, count // 2) + parts(second, count - count // 2)

    return parts(np.arange(graph.shape[0]), count)
