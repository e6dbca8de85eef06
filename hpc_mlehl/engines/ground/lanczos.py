"""The lowest levels by Lanczos's method, for any geometry.

Every evaluation looks into every distinct sector, from a random start, so that no level crossing
goes unseen. The sectors whose next level is worth having then converge it, round by round. Levels
that a symmetry makes degenerate are solved once: they have the same matrix elements and the same
response, and no operator connects them.
"""

import numpy as np

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.engines.ground.levels import (
    RESPONDING,
    LevelRequest,
    Levels,
    Spread,
    System,
    in_turn,
)
from hpc_mlehl.engines.ground.sector_search import SectorSearch
from hpc_mlehl.engines.ground.sectors import DistinctSectors
from hpc_mlehl.engines.ground.symmetries import Symmetry
from hpc_mlehl.engines.ground.vectors import unfolded

_MOST_LEVELS = 8  # not counting their copies
_MARGIN = 2e-3  # by which a level may lie below its rough energy, relative to the size of H
_CLEARLY_LOWER = 1e-10  # likewise: more than rounding
_RESIDUAL_SHARE, _FINEST_RESIDUAL = 2e-6, 1e-14  # of the threshold, since small gaps amplify it
_FEWEST_SPREAD_SITES = 13  # smaller systems are done before the messages would arrive


class Lanczos:
    """The `PureEngine` that holds whole state vectors."""

    def __init__(self, system: System) -> None:
        self._system, self._sectors = system, DistinctSectors(system)

    def levels(self, theta: Floats, request: LevelRequest) -> Levels:
        spread = request.spread if self._system.sites >= _FEWEST_SPREAD_SITES else in_turn
        searches = self._searched(theta, request, spread)
        next_energy = min(search.next_energy for search in searches)
        # One sector may have got ahead of a level that another has left out.
        searches = [s.below(next_energy + 2 * _CLEARLY_LOWER * s.size) for s in searches]
        searches = [search for search in searches if len(search.energies)]
        searches = spread(SectorSearch.measured, searches, _costs(searches))

        solved = [(search, level) for search in searches for level in range(len(search.energies))]
        members = sorted(
            (search.energies[level], search.number, level, copy, place)
            for place, (search, level) in enumerate(solved)
            for copy in range(search.copies[level])
        )
        energies, numbers, own, copies, places = map(np.array, zip(*members, strict=True))
        elements: Tensor = np.zeros((len(theta), *2 * energies.shape), searches[0].vectors.dtype)
        for search in searches:
            rows = np.flatnonzero(numbers == search.number)
            # Between multiplets of different spin the elements vanish by themselves.
            alike = copies[rows, None] == copies[rows]
            elements[:, rows[:, None], rows] = (
                search.elements[:, own[rows, None], own[rows]] * alike
            )

        def outer_response(weights: Floats) -> Floats:
            totals = np.bincount(places, weights)
            occupied = np.flatnonzero(totals > RESPONDING)
            items = [solved[place] for place in occupied]
            responses = spread(_response, items, _costs([search for search, _ in items]))
            return np.asarray(np.tensordot(totals[occupied], responses, 1), float)

        def state(member: int) -> list[Tensor]:
            (search, level), turns = solved[places[member]], Symmetry.of(self._system).turns
            return [unfolded(search.sector, search.vectors[level], turns)[copies[member]]]

        error = max(search.error for search in searches) / searches[0].size * len(theta)
        return Levels(energies, elements, next_energy, outer_response, False, error, state=state)

    def _searched(self, theta: Floats, request: LevelRequest, spread: Spread) -> list[SectorSearch]:
        residual = max(request.threshold * _RESIDUAL_SHARE, _FINEST_RESIDUAL)
        count = len(self._sectors.each)
        due = searches = [SectorSearch.of(self._sectors, k, theta, residual) for k in range(count)]
        while due:
            for search in spread(SectorSearch.advanced, due, _costs(due)):
                searches[search.number] = search
            due = _worth_advancing(searches, request)
        return searches


def _worth_advancing(searches: list[SectorSearch], request: LevelRequest) -> list[SectorSearch]:
    """Those whose next level may be among the wanted ones, while there is room for it."""
    ahead = sorted((s for s in searches if s.next_energy < np.inf), key=lambda s: s.next_energy)
    found = np.concatenate([np.repeat(search.energies, search.copies) for search in searches])
    bounds = np.sort([*found, *(search.next_energy for search in ahead), *[np.inf] * request.least])
    margin = _MARGIN * searches[0].size
    wanted = max(bounds[request.least - 1], bounds[0] + request.window) + margin
    room = max(_MOST_LEVELS, 2 * request.least) - sum(len(search.energies) for search in searches)
    due = [search for search in ahead if search.next_energy <= wanted]
    # Even without room, no sector stays unsolved that may have the lowest level of all.
    rivals = [s for s in due if not len(s.energies) and s.next_energy <= bounds[0] + margin]
    # Nor is a level left out that displaces one of those asked for.
    last = np.sort([*found, *[np.inf] * request.least])[request.least - 1]
    passed = [s for s in due[:1] if s.next_energy < last - _CLEARLY_LOWER * s.size]
    chosen = {s.number for s in due[: max(room, 0)] + rivals + passed}
    return [search for search in searches if search.number in chosen]


def _costs(searches: list[SectorSearch]) -> Floats:
    return np.array([search.vectors.shape[1] for search in searches], float)


def _response(item: tuple[SectorSearch, int]) -> Floats:
    return SectorSearch.response(*item)
