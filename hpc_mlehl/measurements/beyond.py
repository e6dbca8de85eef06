"""The Pauli strings beyond an ansatz that raw shots are asked for, to test the fit.

They are all strings on one site, the pairs out to just past the ansatz's range, and strings on
three and four neighbouring sites. Of those there are too many, so only the commonest bases count.
"""

from collections.abc import Iterable

import numpy as np

from hpc_mlehl.arrays import Bytes
from hpc_mlehl.operators import graphs
from hpc_mlehl.operators.families import sites_along, strings_on
from hpc_mlehl.operators.graphs import Support
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.table import Operators

_MOST_LETTERS = 4
_LEAST_DISTANCE = 3  # up to which the pairs on a chain are tested
_COMMON_RANGE = 0.25  # of the sites: fewer terms of some length do not set the ansatz's range
_BASES = 9
# A small system is tested more thoroughly: in more bases, and on every part of a connected set.
_SMALL_SYSTEM, _BASES_IF_SMALL, _MOST_IF_SMALL = 10, 27, 800


def pairs_beyond(terms: Operators, lattice: Lattice | None) -> list[str]:
    """With the strings on one site. A `lattice` says what is nearby if the line does not."""
    if lattice is not None:
        lattice = lattice.induced(terms.sites_in_use)
        bonds = Lattice.of(np.vstack([lattice.edges, graphs.site_pairs(terms)[1]]), lattice.sites)
        further = graphs.second_neighbours(bonds, lattice).edges.tolist()
        return strings_on([*graphs.local_supports(bonds, 2), *further])
    counts = np.bincount(terms.stop - terms.start)
    counts[-1] += terms.extent[1] * (terms.extent[1] <= _SMALL_SYSTEM)
    widest = np.flatnonzero(counts >= _COMMON_RANGE * terms.extent[1]).max(initial=1)
    shapes = [(0,), *((0, gap) for gap in range(1, max(widest, _LEAST_DISTANCE) + 1))]
    return strings_on(_along_line(terms, shapes))


def longer_strings(terms: Operators, lattice: Lattice | None, bases: Bytes) -> list[str]:
    """On three and four sites, as the first of the `bases` measure them."""
    if len(terms.sites_in_use) <= _SMALL_SYSTEM:
        graph = (lattice or graphs.graph_of(terms)).induced(terms.sites_in_use)
        supports = {*graphs.local_supports(graph, _MOST_LETTERS), *_runs(terms, lattice)}
        labels = _measured_by(bases, _BASES_IF_SMALL, sorted(supports))
        if len(labels) <= _MOST_IF_SMALL:
            return labels
    return _measured_by(bases, _BASES, _runs(terms, lattice))


def _runs(terms: Operators, lattice: Lattice | None) -> list[Support]:
    """On a lattice: paths of three sites, squares, and paths along four consecutive numbers."""
    if lattice is None:
        return _along_line(terms, [tuple(range(size)) for size in (3, _MOST_LETTERS)])
    lattice = lattice.induced(terms.sites_in_use)
    sites = lattice.sites.tolist()
    if len(sites) <= 2 * np.diff(lattice.adjacency.indptr).mean():  # a dense graph has too many
        return [tuple(sites[k : k + n]) for n in (3, 4) for k in range(len(sites) - n + 1)]
    edges = set(map(tuple, lattice.edges.tolist()))
    paths = [support for support in graphs.local_supports(lattice, 3) if len(support) == 3]
    found, between = list[Support](paths), dict[Support, int]()
    for a, b, c in paths:
        for ends, middle in (((a, b), c), ((a, c), b), ((b, c), a)):
            if ends not in edges and (other := between.setdefault(ends, middle)) != middle:
                found.append(tuple(sorted((*ends, middle, other))))
        if {(a, a + 1), (a + 1, a + 2), (c, a + 3)} <= edges and c == a + 2:
            found.append((a, b, c, a + 3))
    return list(dict.fromkeys(found))


def _along_line(terms: Operators, shapes: list[Support]) -> list[Support]:
    sites, ring = list(sites_along(terms.arrangement, *terms.extent)), terms.arrangement.ring
    return [
        tuple(sites[(first + step) % len(sites)] for step in shape)
        for shape in shapes
        if 2 * shape[-1] < len(sites) or not ring
        for first in range(len(sites) - (0 if ring else shape[-1]))
    ]


def _measured_by(bases: Bytes, most: int, supports: Iterable[Support]) -> list[str]:
    if len(bases) > most:  # as with random bases, which also measure XXX, YYY and ZZZ
        pure = np.repeat(np.arange(1, 4, dtype=np.uint8)[:, None], bases.shape[1], axis=1)
        bases = np.vstack([pure, bases[: most - len(pure)]])
    columns = bases.T.tolist()
    return [
        " ".join(f"{'IXYZ'[letter]}{site}" for letter, site in zip(letters, support, strict=True))
        for support in supports
        if len(support) > 2 and max(support) < len(columns)
        for letters in sorted(set(zip(*(columns[site] for site in support), strict=True)))
        if all(letters)
    ]
