"""Colours for the sites of a graph, such that neighbours differ, and most second neighbours too.

Sites are coloured greedily in the smallest-last order (Matula and Beck), which never needs more
than four colours on an open square, triangular, honeycomb or cubic lattice. What conflicts remain,
as on a torus, are removed by the min-conflicts heuristic with random moves.
"""

import random

import numpy as np

from hpc_mlehl.arrays import Ints
from hpc_mlehl.operators.graphs import second_neighbours
from hpc_mlehl.operators.lattice import Lattice

_REPAIRS_PER_SITE, _LEAST_REPAIRS = 100, 50_000
_RANDOM_MOVES = 0.02  # their share; they lead out of local minima
_SWEEPS = 4  # that tell second neighbours apart


def colouring(lattice: Lattice, palette: int) -> Ints | None:
    """A colour below `palette` for each of the lattice's sites, if such a colouring is found."""
    import networkx

    first, second = lattice.neighbours(), second_neighbours(lattice).neighbours()
    colours = [palette] * len(first)  # one past the last: not coloured yet

    def uses(sites: list[int]) -> list[int]:
        counts = [0] * (palette + 1)
        for site in sites:
            counts[colours[site]] += 1
        return counts[:palette]

    def recolour(site: int) -> None:
        costs = zip(uses(first[site]), uses(second[site]), range(palette), strict=True)
        colours[site] = min(costs)[-1]

    def conflicts(site: int) -> list[int]:
        return [other for other in first[site] if colours[other] == colours[site]]

    graph = networkx.from_dict_of_lists(dict(enumerate(first)))
    if networkx.is_bipartite(graph) and max(map(len, first)) >= palette:
        sides = networkx.bipartite.color(graph)
        colours[:] = [sides[site] for site in range(len(first))]
    for site in networkx.coloring.strategy_smallest_last(graph, {}):
        recolour(site)

    rng, suspects = random.Random(0), [site for site in range(len(first)) if conflicts(site)]
    for _ in range(max(_REPAIRS_PER_SITE * len(first), _LEAST_REPAIRS)):
        if not suspects:
            break
        k = rng.randrange(len(suspects))
        suspects[k], suspects[-1] = suspects[-1], suspects[k]
        if conflicts(site := suspects.pop()):
            counts, anywhere = uses(first[site]), rng.random() < _RANDOM_MOVES
            colours[site] = rng.choice(
                [c for c in range(palette) if anywhere or counts[c] == min(counts)]
            )
            if clashing := conflicts(site):
                suspects += [site, *clashing]
    if any(map(conflicts, suspects)):
        return None
    for site in [*range(len(first))] * _SWEEPS:
        recolour(site)
    return np.array(colours)
