"""Which named lattice a graph is: under its own order of the sites, or else under any.

Only the lattices with as many sites and edges are tried. An isomorphism is sought by
individualisation and refinement (McKay and Piperno, "Practical graph isomorphism, II"): a site of
one graph is matched with a like one of the other, and the distances from the two tell the
remaining sites apart. A lattice needs about as many such choices as it has dimensions.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import isqrt, prod

import numpy as np
from scipy.sparse import block_diag, csr_array

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.operators import crystals
from hpc_mlehl.operators.crystals import Crystal
from hpc_mlehl.operators.lattice import Lattice, for_dijkstra

_REFINEMENTS = 8  # rounds after each choice; the distances do the rest
_MOST_CHOICES = 64  # for each candidate, after which it is given up


def recognised(lattice: Lattice) -> Lattice | None:
    """The same sites and edges with the name and coordinates of the lattice that they form."""
    found = crystal_of(lattice)
    return None if found is None else found.lattice


def crystal_of(lattice: Lattice) -> Crystal | None:
    """The named lattice that this graph is, under the graph's own site numbers."""
    edges = np.searchsorted(lattice.sites, lattice.edges)
    if lattice.name:
        candidates = [crystals.named(lattice.name)]
    else:
        candidates = list(_candidates(len(lattice.sites), len(edges)))
    for candidate in candidates:
        if np.array_equal(candidate.lattice.edges, edges):
            return _renumbered(candidate, lattice, np.arange(len(lattice.sites)))
    for candidate in candidates:
        image = _isomorphism(lattice.adjacency, candidate.lattice.adjacency)
        if image is not None and np.array_equal(
            Lattice.of(image[edges]).edges, candidate.lattice.edges
        ):
            return _renumbered(candidate, lattice, image)
    return None


def _renumbered(crystal: Crystal, lattice: Lattice, image: Ints) -> Crystal:
    assert crystal.lattice.coordinates is not None
    coordinates = crystal.lattice.coordinates[image]
    lattice = replace(lattice, coordinates=coordinates, name=crystal.lattice.name)
    return Crystal(lattice, crystal.points[image], crystal.sublattices[image], crystal.periods)


def _candidates(sites: int, edges: int) -> Iterator[Crystal]:
    if not 2 <= sites <= crystals.MAX_LATTICE_SITES:
        return
    small = [k for k in range(2, isqrt(sites) + 1) if sites % k == 0]
    sides = sorted({*small, *(sites // k for k in small)})
    shapes: list[tuple[str, tuple[int, ...]]] = [("chain", (sites,))]
    for kind in ("square", "triangular", "honeycomb"):
        shapes += [(kind, (rows, sites // rows)) for rows in sides]
    for rows in range(2, sites // 3 + 1):
        # A rung on every fourth column, below every row of a torus and else below all but the last.
        least, most = 4 * sites // (5 * rows) - 1, 4 * sites // (5 * rows - 1) + 1
        shapes += [("heavy-hex", (rows, columns)) for columns in range(max(least, 3), most + 1)]
    shapes += [
        ("cubic", (a, b, sites // (a * b)))
        for a in sides
        for b in sides
        if sites // a > b and sites % (a * b) == 0
    ]
    for kind, shape in shapes:
        for closed in (False, True):
            if _counts(kind, shape, closed) == (sites, edges) and (
                not closed or crystals.can_close(kind, shape)
            ):
                yield crystals.crystal(kind, shape, closed)


def _counts(kind: str, shape: tuple[int, ...], closed: bool) -> tuple[int, int]:
    """The numbers of sites and edges, without building the lattice."""
    points, steps = prod(shape), [length - (not closed) for length in shape]
    along = [points // length * count for length, count in zip(shape, steps, strict=True)]
    if kind == "honeycomb":
        return points, along[1] + (along[0] + 1) // 2
    if kind == "heavy-hex":
        below_even, below_odd = (shape[1] + 3) // 4, (shape[1] + 1) // 4
        rungs = (steps[0] + 1) // 2 * below_even + steps[0] // 2 * below_odd
        return points + rungs, along[1] + 2 * rungs
    return points, sum(along) + (prod(steps) if kind == "triangular" else 0)


def _isomorphism(first: csr_array, second: csr_array) -> Ints | None:
    """For each site of the first graph the only like site of the second, if such are found."""
    from scipy.sparse.csgraph import dijkstra

    both, count = csr_array(block_diag([first, second])), first.shape[0]
    pending: list[tuple[Ints, list[int]]] = [(np.zeros(2 * count, dtype=np.int64), [])]
    for _ in range(_MOST_CHOICES):
        if not pending:
            break
        colours, matched = pending.pop()
        if matched:
            colours = _split(colours, dijkstra(for_dijkstra(both), indices=matched, min_only=True))
        colours = _refined(both, colours)
        ours, theirs = colours[:count], colours[count:]
        sizes = np.bincount(ours)
        if not np.array_equal(sizes, np.bincount(theirs)):
            continue
        if sizes.max() == 1:
            return np.asarray(np.argsort(theirs)[ours])
        rarest = np.where(sizes > 1, sizes, count + 1).argmin()
        site, partners = int((ours == rarest).argmax()), np.flatnonzero(theirs == rarest)
        pending += [(colours, [site, count + other]) for other in partners[:_MOST_CHOICES].tolist()]
    return None


def _refined(adjacency: csr_array, colours: Ints) -> Ints:
    """Sites keep a common colour only if their neighbours have the same colours too."""
    # Random whole numbers, whose sums are exact and tell sets of colours apart.
    tokens = np.random.default_rng(0).integers(1 << 40, size=len(colours)).astype(float)
    for _ in range(_REFINEMENTS):
        before, colours = colours.max(), _split(colours, adjacency @ tokens[colours])
        if colours.max() == before:
            break
    return colours


def _split(colours: Ints, values: Floats) -> Ints:
    ranks = np.unique(values, return_inverse=True)[1]
    return np.asarray(np.unique(colours * len(colours) + ranks, return_inverse=True)[1])
