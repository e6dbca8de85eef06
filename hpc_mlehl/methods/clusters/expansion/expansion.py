"""The whole lattice as the learner sees it: means in, coefficients out, tile by tile on the ranks.

The tiles follow from the graph and the order, never from the number of ranks, and their results are
added up in the tiles' order. So every bit of a sum is the same on any number of ranks.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import TypeVar

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.methods.clusters.expansion.contents import Contents
from hpc_mlehl.methods.clusters.expansion.family import LARGEST_CLOSURE
from hpc_mlehl.methods.clusters.expansion.growth import Reach, grown_from
from hpc_mlehl.methods.clusters.expansion.supports import Supports
from hpc_mlehl.methods.clusters.expansion.tile import NoState
from hpc_mlehl.operators.neighbourhoods import bisected
from hpc_mlehl.parallel.team import Team

T = TypeVar("T")

# Rough seconds of one core to fit a cluster in NumPy, by its sites: overheads, and matrix products.
# They decide the tiles, which a checkpoint counts, so they cannot change.
SECONDS = 1e-3 + 8e-10 * 8.0 ** np.arange(LARGEST_CLOSURE + 2)

_SAMPLED_SITES = 24  # whose clusters are counted for a forecast
# A tile repeats some of its neighbours' smaller clusters, so tiles are as large as they can be.
_LARGEST_TILE, _LONGEST_TILE_SECONDS = 128, 10.0
_TILES_TO_SHARE, _SHORTEST_TILE_SECONDS = 16, 0.25
_COMPACT_SITES = 8


@dataclass(frozen=True)
class PassCost:
    reach: Reach
    census: Floats  # see `grown_from`
    counted: bool  # rather than scaled up from a sample

    @property
    def seconds(self) -> float:
        fitted = slice(self.reach.cap + 1)
        return float(self.census[:, fitted].sum(axis=0) @ SECONDS[fitted])


class Expansion:
    def __init__(self, team: Team, supports: Supports) -> None:
        self.team, self.supports = team, supports
        self.forecast, self.tiles = cache(self._forecast), cache(self._tiles)

    def run(self, job: Callable[[Ints], T], tiles: Sequence[Ints], order: int) -> list[T]:
        """The job's result on each tile. Raises `NoState` for the first that has none."""
        growth = 1.0 + np.diff(self.supports.graph.indptr)
        costs = np.array([(growth[sites] ** order).sum() for sites in tiles])
        found: list[T] = []
        for result in self.team.map("engine", partial(_caught, job), tiles, costs):
            if isinstance(result, NoState):
                raise result
            found.append(result)
        return found

    def compact_order(self, some: Supports) -> Ints:
        """Of operators on these sites, such that consecutive ones are close."""
        sites = self.supports.sites
        pieces = bisected(self.supports.graph, max(math.ceil(math.log2(sites / _COMPACT_SITES)), 0))
        places = np.argsort(np.concatenate(pieces))
        return np.argsort(places[some.first_sites], kind="stable")

    def _forecast(self, reach: Reach) -> PassCost:
        sites = self.supports.sites
        sample = np.random.default_rng(0).permutation(sites)[:_SAMPLED_SITES]
        census = grown_from(Contents(self.supports), sample, reach)[1] * (sites / len(sample))
        return PassCost(reach, census, counted=len(sample) == sites)

    def _tiles(self, reach: Reach) -> list[Ints]:
        sites, seconds = self.supports.sites, self.forecast(reach).seconds
        shareable = min(seconds / _SHORTEST_TILE_SECONDS, _TILES_TO_SHARE)
        count = max(sites / _LARGEST_TILE, seconds / _LONGEST_TILE_SECONDS, shareable, 1)
        return bisected(self.supports.graph, math.ceil(math.log2(count)))


def _caught(job: Callable[[Ints], T], sites: Ints) -> T | NoState:
    """Means that no state has are a finding, and no failure of a rank."""
    try:
        return job(sites)
    except NoState as finding:
        return finding
