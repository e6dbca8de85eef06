"""The means and slopes from the state vectors of pieces, tile by tile on the ranks.

The work is cut by its size alone, and added up in order. So the ranks' number changes no bit.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array, diags_array

from hpc_mlehl.arrays import Floats, Ints, Tensor, offsets_of, owners_of
from hpc_mlehl.engines.evolution.rotations import COPIES_AT_ONCE
from hpc_mlehl.engines.evolution.splitting import Sweeps
from hpc_mlehl.methods.quench.pieces import Pieces
from hpc_mlehl.methods.quench.strings import SiteStrings
from hpc_mlehl.methods.quench.system import Drive, QuenchedSystem
from hpc_mlehl.methods.quench.tiles import PieceTile, TileWork
from hpc_mlehl.operators.neighbourhoods import bisected
from hpc_mlehl.parallel.team import Team

T = TypeVar("T")

SHIFT = 1e-7  # of a coefficient, in its unit, for a slope by differences

_SITES_A_TILE, _FEWEST_SITES_A_TILE = 16, 2
_COST_OF_A_TILE = 2e6  # in `Pieces.costs`: a second or so
_STARTS_AT_ONCE, _READINGS_AT_ONCE = 8, 64  # of a tile; a reading is one start at one time
_WORK_AT_ONCE = 256  # whose results the master holds
_NEGLIGIBLE_SLOPE = 1e-3  # of the slopes' error


@dataclass(frozen=True)
class _Assigned:
    """Where the results of some work belong."""

    work: TileWork
    data_sets: Ints  # as in `Drive`, with the starts counted within the work
    cost: float
    directions: Ints | None = None
    variant: int = 0


class PieceSums:
    def __init__(self, team: Team, system: QuenchedSystem, pieces: Pieces) -> None:
        self._team, self._system, self.pieces = team, system, pieces
        is_whole = pieces.sizes.min() == system.sites
        self._factors = np.full_like(system.factors, -1) if is_whole else system.factors

    @property
    def tile_costs(self) -> Floats:
        return np.array([cost for _, cost in self._tiles])

    def means(self, variants: Sequence[tuple[Floats, Sequence[Sweeps]]]) -> Floats:
        """(variant, order, data set, wanted string), each for a θ and the sweeps of each drive."""
        return self._all_means(variants)[..., self._system.wanted]

    def slopes(
        self, theta: Floats, sweeps: Sequence[Sweeps], directions: csr_array, error: float
    ) -> list[csr_array]:
        """Each data set's, as (wanted string, direction). They are off by about `error` anyway."""
        system, count = self._system, directions.shape[0]
        scales = 1 / np.maximum.reduceat(abs(directions.data), directions.indptr[:-1])
        moves = csr_array((diags_array(scales) @ directions).T)
        work = (own for a in self._assigned(theta, sweeps) for own in self._with(a, moves))
        parts: list[list[tuple[Ints, Tensor]]] = [[] for _ in system.target.quenches]
        for assigned, (rows, columns, values) in self._done("preconditioner", work):
            assert assigned.directions is not None
            kept = abs(values).max(axis=(1, 2), initial=0) > _NEGLIGIBLE_SLOPE * error / system.unit
            rows, columns = assigned.work.tile.observed_numbers[rows], assigned.directions[columns]
            keys, values = (rows * count + columns)[kept], values[kept]
            for number, start, stop in assigned.data_sets.tolist():
                parts[number].append((keys, values[:, start, stop]))
        found = [
            own @ diags_array(1 / scales) for own in _added(parts, len(system.observed), count)
        ]
        if len(pairs := np.flatnonzero(self._factors[:, 0] >= 0)):
            first, second = system.factors[pairs].T
            for number, means in enumerate(self._all_means([(theta, sweeps)])[0, 0]):
                entries = means[np.r_[second, first]], (np.tile(pairs, 2), np.r_[first, second])
                found[number] += csr_array(entries, (len(means),) * 2) @ found[number]
        everything = len(system.wanted) == len(system.observed)
        return [csr_array(own if everything else own[system.wanted]) for own in found]

    def _all_means(self, variants: Sequence[tuple[Floats, Sequence[Sweeps]]]) -> Floats:
        system, orders = self._system, self.pieces.weights.shape[1]
        sums = np.zeros((len(variants), orders, len(system.target.quenches), len(system.observed)))
        work = [
            replace(a, variant=k) for k, own in enumerate(variants) for a in self._assigned(*own)
        ]
        for assigned, found in self._done("engine", iter(work)):
            numbers, starts, stops = assigned.data_sets.T
            places = numbers[:, None], assigned.work.tile.observed_numbers
            sums[assigned.variant][:, *places] += found[:, :, starts, stops].transpose(1, 2, 0)
        if len(pairs := np.flatnonzero(self._factors[:, 0] >= 0)):
            sums[..., pairs] += sums[..., system.factors[pairs]].prod(axis=-1)
        return sums

    def _done(self, part: str, work: Iterator[_Assigned]) -> Iterator[tuple[_Assigned, Tensor]]:
        function = TileWork.means if part == "engine" else TileWork.slopes
        while some := list(islice(work, max(_WORK_AT_ONCE, 4 * self._team.size))):
            costs = np.array([own.cost for own in some])
            found = self._team.map(part, function, [own.work for own in some], costs)
            yield from zip(some, found, strict=True)

    def _assigned(self, theta: Floats, sweeps: Sequence[Sweeps]) -> Iterator[_Assigned]:
        for drive, own in zip(self._system.drives, sweeps, strict=True):
            values, step = self._system.values(drive, theta), self._starts_at_once(drive)
            for tile, cost in self._tiles:
                for first in range(0, len(drive.initial), step):
                    initial = drive.initial[first : first + step, tile.sites]
                    sets = drive.data_sets - np.array([0, first, 0])
                    sets = sets[(sets[:, 1] >= 0) & (sets[:, 1] < step)]
                    work = TileWork(tile, initial, values[:, tile.term_numbers], own)
                    yield _Assigned(work, sets, cost * len(initial) * (1 + own.stops[-1]))

    def _starts_at_once(self, drive: Drive) -> int:
        is_many = len(self._tiles) > 1 and len(drive.times) * _STARTS_AT_ONCE <= _READINGS_AT_ONCE
        return _STARTS_AT_ONCE if is_many else COPIES_AT_ONCE

    def _with(self, assigned: _Assigned, moves: csr_array) -> Iterator[_Assigned]:
        """With the directions that reach it. Those of a lone piece are shared out too."""
        work, system = assigned.work, self._system
        drive = system.drives[system.target.quenches[assigned.data_sets[0, 0]].course]
        firsts = np.arange(drive.span.start, drive.span.stop, len(system.terms))
        own = moves[np.add.outer(firsts, work.tile.term_numbers).ravel()]
        acting, columns = np.unique(own.indices, return_inverse=True)
        dense = np.zeros((own.shape[0], len(acting)))
        dense[owners_of(own.indptr), columns] = own.data
        step = len(acting) + 1
        if len(self._tiles) == 1:
            groups = _COST_OF_A_TILE / (10 * self._tiles[0][1] * len(work.initial))
            step = COPIES_AT_ONCE * max(math.ceil(groups), 2) - 1
        for some in (slice(k, k + step) for k in range(0, len(acting), step)):
            directions = dense[:, some].reshape(*work.theta.shape, -1)
            cost = assigned.cost * min(directions.shape[2] + 1, work.theta.size)
            yield _Assigned(
                replace(work, directions=directions, shift=SHIFT * system.unit),
                assigned.data_sets,
                cost,
                acting[some],
            )

    @cached_property
    def _tiles(self) -> list[tuple[PieceTile, float]]:
        system, members, costs = self._system, self.pieces.members, self.pieces.costs
        count = max(system.sites / _SITES_A_TILE, costs.sum() / _COST_OF_A_TILE)
        count = min(count, system.sites / _FEWEST_SITES_A_TILE, len(costs))
        homes = np.zeros(system.sites, int)
        for k, sites in enumerate(
            bisected(system.graph.adjacency, math.ceil(math.log2(max(count, 1))))
        ):
            homes[sites] = k
        homes = homes[members.indices[members.indptr[:-1] + self.pieces.sizes // 2]]
        groups = np.split(np.argsort(homes, kind="stable"), np.cumsum(np.bincount(homes))[:-1])
        return [(self._tile(own), float(costs[own].sum())) for own in groups if len(own)]

    def _tile(self, pieces: Ints) -> PieceTile:
        system, members = self._system, self.pieces.members[pieces]
        inner = np.unique(members.indices)
        terms, seen = (np.unique(at[inner].indices) for at in (system.terms_at, system.observed_at))
        seen = seen[np.isin(system.observed.sites[seen], inner).all(axis=1)]
        sites = np.union1d(inner, system.terms.sites[terms])
        bits, owners = np.zeros((len(pieces), len(sites)), np.int64), owners_of(members.indptr)
        later = members.indptr[owners + 1] - 1 - np.arange(members.nnz)
        bits[owners, np.searchsorted(sites, members.indices)] = 1 << later

        def local(strings: SiteStrings) -> SiteStrings:
            return SiteStrings(strings.letters, np.searchsorted(sites, strings.sites))

        factors = np.where((own := self._factors[seen]) < 0, -1, np.searchsorted(seen, own))
        strings = local(system.terms[terms]), local(system.observed[seen])
        return PieceTile(bits, self.pieces.weights[pieces], *strings, factors, sites, terms, seen)


def _added(parts: list[list[tuple[Ints, Tensor]]], rows: int, columns: int) -> Iterator[csr_array]:
    """A matrix from each list of entries and their values. Most lists have the same entries."""
    last: list[Ints] | None = None
    while parts:
        own = parts.pop(0) or [(np.empty(0, np.int64), np.empty(0))]
        if last is None or list(map(id, last)) != [id(keys) for keys, _ in own]:
            last = [keys for keys, _ in own]
            distinct, which = np.unique(np.concatenate(last), return_inverse=True)
            offsets = offsets_of(np.bincount(distinct // columns, minlength=rows))
            pattern = (distinct % columns).astype(np.int32), offsets.astype(np.int32)
        values = np.bincount(which, np.concatenate([values for _, values in own]), len(distinct))
        yield csr_array((values.astype(float), *pattern), (rows, columns))
