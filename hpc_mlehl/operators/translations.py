"""Which operators a lattice's translations take into each other.

Seen from one of its sites, an operator is that site's sublattice and the steps on the grid to its
letters. The least of these views is the same for all translates, whichever of their sites has the
lowest number, and for no other operator.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np

from hpc_mlehl.arrays import Ints
from hpc_mlehl.operators.crystals import Crystal
from hpc_mlehl.operators.table import Operators


def translation_classes(operators: Operators, crystal: Crystal) -> Ints:
    """For each operator a number, from 0 up, that it shares with its translates."""
    sites, periods = crystal.lattice.sites.tolist(), crystal.periods.tolist()
    points = dict(zip(sites, crystal.points.tolist(), strict=True))
    sublattices = dict(zip(sites, crystal.sublattices.tolist(), strict=True))

    @lru_cache  # the operators on one bond mostly follow each other
    def step(origin: int, site: int) -> tuple[int, ...]:
        axes = zip(points[origin], points[site], periods, strict=True)
        return tuple((there - here) % period for here, there, period in axes)

    products, matrix = operators.products(), operators.factors
    entries = [
        (*products[k], f)
        for k, f in zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True)
    ]
    numbers: dict[object, int] = {}
    classes = []
    for first, last in pairwise(matrix.indptr.tolist()):
        views = []
        for origin in {site for _, where, _ in entries[first:last] for site in where}:
            terms = []
            for text, where, factor in entries[first:last]:
                steps = [step(origin, site) for site in where]
                terms.append((tuple(sorted(zip(steps, text, strict=True))), factor))
            views.append((sublattices[origin], tuple(sorted(terms))))
        classes.append(numbers.setdefault(min(views), len(numbers)))
    return np.array(classes)
