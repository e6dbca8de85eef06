"""The graph that operators imply, and the small sets of sites on a graph."""

from itertools import combinations

import numpy as np
from scipy.sparse import csr_array, triu

from hpc_mlehl.arrays import Ints, Mask
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.table import Operators

_LONG_BOND_SHARE = 0.25  # of the sites: fewer irregular bonds than this are a chain's own

Support = tuple[int, ...]


def site_pairs(operators: Operators) -> tuple[Ints, Ints]:
    """The strings on exactly two sites, and those sites."""
    letters, sites = operators.letters_and_sites()
    strings = np.flatnonzero(np.count_nonzero(letters, axis=1) == 2)
    return strings, sites[strings, :2].reshape(-1, 2)


def are_edges(lattice: Lattice, pairs: Ints) -> Mask:
    """Which pairs of sites, in either direction, are edges."""
    key = np.array([max(lattice.sites[-1], pairs.max(initial=0)) + 1, 1])
    return np.isin(np.sort(pairs, axis=1) @ key, lattice.edges @ key)


def graph_of(operators: Operators) -> Lattice:
    """The two-site strings are its edges. A longer one adds a path, if it has too few of them."""
    lattice = Lattice.of(site_pairs(operators)[1], operators.sites_in_use)
    letters, sites = operators.letters_and_sites()
    weights, edges = np.count_nonzero(letters, axis=1), [lattice.edges]
    for weight in np.unique(weights[weights > 2]).tolist():
        own = sites[weights == weight, :weight]
        pairs = own[:, list(combinations(range(weight), 2))].reshape(-1, 2)
        loose = own[are_edges(lattice, pairs).reshape(len(own), -1).sum(axis=1) < weight - 1]
        edges.append(np.column_stack([loose[:, :-1].ravel(), loose[:, 1:].ravel()]))
    return Lattice.of(np.concatenate(edges), lattice.sites)


def form_a_chain(operators: Operators) -> bool:
    """Whether each site is bound to the next, and any longer bonds are few or all along the line.

    A lattice that is numbered row by row fails the first test, and one numbered in a snake the
    second.
    """
    arrangement = operators.arrangement
    if not arrangement.along_chain:
        return False
    if operators.strings.width.max() <= 2:
        return True
    graph = graph_of(operators)
    line, count = np.sort(arrangement.positions(graph.sites)), len(graph.sites)
    ends = np.searchsorted(line, arrangement.positions(graph.edges))
    lengths = abs(ends[:, 0] - ends[:, 1])
    if arrangement.ring:
        lengths = np.minimum(lengths, count - lengths)
    found = np.bincount(lengths, minlength=2)
    if found[1] < np.count_nonzero(np.diff(line) == 1):
        return False
    possible = count if arrangement.ring else count - np.arange(len(found))
    everywhere = found >= np.maximum(possible, 2)
    irregular = found[2:][~everywhere[2:]].sum()
    return bool(irregular < max(_LONG_BOND_SHARE * count, 2))


def incidence(operators: Operators, sites: Ints) -> csr_array:
    """(string, site): 1 where a string acts on one of these rising sites, which include its own."""
    letters, where = operators.letters_and_sites()
    strings, places = np.nonzero(letters)
    entries = np.ones(len(strings)), (strings, np.searchsorted(sites, where[strings, places]))
    return csr_array(entries, shape=(len(letters), len(sites)))


def second_neighbours(lattice: Lattice, onward: Lattice | None = None) -> Lattice:
    """The graph of the pairs at the distance 2; or one step further on another of these sites."""
    steps = lattice.adjacency @ (onward or lattice).adjacency
    walks = triu(steps + steps.T, 1, format="coo")
    pairs = lattice.sites[np.column_stack([walks.row, walks.col])]
    return Lattice.of(pairs[~are_edges(lattice, pairs)], lattice.sites)


def local_supports(lattice: Lattice, size: int) -> list[Support]:
    """Every part of a connected set of up to `size` sites; those of the smaller sets first."""
    sites = lattice.sites.tolist()
    around = {sites[k]: {sites[n] for n in own} for k, own in enumerate(lattice.neighbours())}
    connected: set[Support] = {(site,) for site in around}
    found = dict.fromkeys(sorted(connected))
    for count in range(2, size + 1):
        connected = {
            tuple(sorted((*group, other)))
            for group in connected
            for site in group
            for other in around[site].difference(group)
        }
        parts = {p for g in connected for k in range(2, count + 1) for p in combinations(g, k)}
        found |= dict.fromkeys(sorted(parts))
    return list(found)
