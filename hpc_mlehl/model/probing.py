"""Slopes from a model's means alone, by finite differences.

A direction that moves θ on a few sites changes the means only nearby. So directions that lie far
enough apart are varied at once, and each mean's change is put down to the nearest (the colouring of
Curtis, Powell and Reid). The number of evaluations then does not grow with the system.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array, csr_array

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.errors import InputError
from hpc_mlehl.model.forward import Target
from hpc_mlehl.operators import neighbourhoods

MAX_SLOPES = 5 * 10**8  # of one data set; the master holds them
_LINEAR_CHANGE = 0.05  # the most of any mean, for a difference to give its slope
_LEAK = 1e-3  # of the largest change: smaller ones, further out, are not told apart
_FEWEST_TO_GROUP = 16  # local directions
_SITES_PER_PILOT = 64  # on a line; on a lattice, the square of that

# The change of the means along a direction in θ. The flag asks for more care, as few rely on it.
Response = Callable[[Floats, bool], Floats]


def by_differences(
    means_at: Callable[[Floats], Floats], theta: Floats, step: float, central: bool
) -> Response:
    """`step` is the largest change of a θ. Only `central` ones show that a slope is zero."""
    here: list[Floats] = []

    def response(direction: Floats, careful: bool) -> Floats:
        if not direction.any():
            return 0 * means_at(theta)
        length = step / abs(direction).max()
        if not (central or careful):
            here[:] = here or [means_at(theta)]
            return np.asarray((means_at(theta + length * direction) - here[0]) / length)
        for _ in range(2):  # once more if long correlations amplify it
            above, below = (means_at(theta + sign * length * direction) for sign in (1, -1))
            slopes, change = (above - below) / (2 * length), abs(above - below).max() / 2
            if change <= _LINEAR_CHANGE:
                break
            length *= _LINEAR_CHANGE / (4 * change)
        return np.asarray(slopes)

    return response


def probed(response: Response, directions: csr_array, target: Target) -> csr_array:
    """(observable, direction)."""
    graph, count = target.graph, directions.shape[0]
    seen = neighbourhoods.touched_sites(target.observed, graph)
    moved = csr_array(abs(directions) @ neighbourhoods.touched_sites(target.strings, graph))
    homes = neighbourhoods.homes(moved, graph)
    if np.count_nonzero(homes >= 0) < _FEWEST_TO_GROUP:
        homes[:] = -1
    everything, local = np.arange(seen.shape[0]), np.flatnonzero(homes >= 0)
    _require_room(len(everything) * (count - len(local)))
    entries = [
        (everything, np.full(len(everything), k), response(directions[[k]].toarray()[0], True))
        for k in np.flatnonzero(homes < 0).tolist()
    ]
    if len(local):
        reach = _reach(response, directions, homes, seen, target)
        sites = np.unique(homes[local])
        classes = neighbourhoods.spaced_classes(graph, sites, 2 * reach)
        kinds = _ranks_among_equal(homes[local])
        for number in range(classes.max() + 1):
            sources = sites[classes == number]
            origins, steps = neighbourhoods.nearest(seen, graph, sources)
            near = (origins >= 0) & ((steps <= reach) | (len(sources) == 1))
            _require_room(near.sum() * len(local) // len(sources))
            members = np.isin(homes[local], sources)
            for kind in np.unique(kinds[members]).tolist():
                varied, at_site = local[members & (kinds == kind)], np.full(len(graph.sites), -1)
                at_site[homes[varied]] = varied
                rows = np.flatnonzero(near & (at_site[origins] >= 0))
                together, peaks = _added(directions[varied], np.ones(len(varied)))
                columns = at_site[origins[rows]]
                slopes = response(together, False)[rows] * peaks[np.searchsorted(varied, columns)]
                entries.append((rows.astype(np.int32), columns.astype(np.int32), slopes))
    rows, columns, slopes = map(np.concatenate, zip(*entries, strict=True))
    return coo_array((slopes, (rows, columns)), (len(everything), count)).tocsr()


def _added(directions: csr_array, weights: Floats) -> tuple[Floats, Floats]:
    """Their sum, with each brought to a largest entry of its weight; and those entries before."""
    peaks = np.maximum.reduceat(abs(directions.data), directions.indptr[:-1])
    return np.asarray((weights / peaks) @ directions), peaks


def _reach(
    response: Response, directions: csr_array, homes: Ints, seen: csr_array, target: Target
) -> int:
    """How many steps from a direction's site the means still change, by a trial on a few."""
    graph, sites = target.graph, np.unique(homes[homes >= 0])
    dimension = 1 if neighbourhoods.is_a_line(graph) else 2
    count = min(max(len(graph.sites) // _SITES_PER_PILOT**dimension, 1), len(sites))
    sources = sites[(2 * np.arange(count) + 1) * len(sites) // (2 * count)]
    varied = np.flatnonzero(np.isin(homes, sources))
    weights = np.random.default_rng(0).uniform(0.5, 1, len(varied))
    changes = abs(response(_added(directions[varied], weights)[0], True))
    steps = neighbourhoods.nearest(seen, graph, sources)[1]
    felt = (changes > _LEAK * changes.max()) & (steps <= len(graph.sites))
    return max(int(steps[felt].max(initial=0)), neighbourhoods.LOCAL_STEPS) + 1


def _ranks_among_equal(values: Ints) -> Ints:
    order = np.argsort(values, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(values[order], values[order])
    return ranks


def _require_room(slopes: int) -> None:
    if slopes > MAX_SLOPES:
        raise InputError(
            f"these parameters give the means {slopes:.1e} slopes, more than the limit of "
            f"{MAX_SLOPES:.0e}; let fewer parameters describe the terms"
        )
