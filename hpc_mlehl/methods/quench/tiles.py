"""What a rank computes: the state vectors of some neighbouring pieces, for some starts.

Two sites that are no neighbours may lie in no common piece. So of their product only the connected
part is summed, ⟨AB⟩ − ⟨A⟩⟨B⟩.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.engines.evolution.product_states import KETS
from hpc_mlehl.engines.evolution.rotations import Circuit, evolved_means, sweep_order
from hpc_mlehl.engines.evolution.splitting import Sweeps
from hpc_mlehl.methods.quench.strings import SiteStrings
from hpc_mlehl.operators.masks import PauliMasks

SHIFT = 1e-7  # of a coefficient, in its unit, for a slope by differences
_COEFFICIENTS_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class Tile:
    """Its sites and strings are numbered on their own."""

    bits: Ints  # (piece, site): the site's bit in that piece's state, or 0
    weights: Floats  # (piece, order)
    terms: SiteStrings  # all that touch a piece
    observed: SiteStrings
    factors: Ints  # (observed, 2): the A and B of a connected part, or else −1
    sites: Ints  # these three are the numbers in the whole system
    term_numbers: Ints
    observed_numbers: Ints


@dataclass(frozen=True)
class _Alike:
    """Pieces with the same strings in the same places."""

    pieces: Ints
    touching: Ints  # (piece, k): the tile's terms
    seen: Ints  # (piece, k): the tile's observed strings
    merging: Floats  # (k, string): what each of those terms is on the piece
    circuit: Circuit
    observed: PauliMasks


@dataclass(frozen=True)
class TileWork:
    tile: Tile
    initial: Ints  # (start, site)
    theta: Floats  # (node, term)
    sweeps: Sweeps
    directions: Floats | None = None  # (node, term, direction), of about one unit each

    def means(self) -> Floats:
        """(observed, order, start, time)."""
        tile, shape = self.tile, (len(self.initial), len(self.sweeps.stops))
        sums = np.zeros((len(tile.observed), tile.weights.shape[1], *shape))
        for alike in self._by_shape():
            each = [self._on(alike, k) for k in range(len(alike.pieces))]
            values = np.vstack(
                [(self.theta[:, own] * f[:, None]) @ alike.merging for own, f, _ in each]
            )
            found = self._evolved(alike, values, np.vstack([kets for *_, kets in each]))
            found = found.reshape(len(each), *shape, -1).transpose(0, 3, 1, 2)
            for piece, seen, own in zip(alike.pieces, alike.seen, found, strict=True):
                sums[seen] += tile.weights[piece, :, None, None] * own[:, None]
        return sums

    def slopes(self) -> tuple[Ints, Ints, Tensor]:
        """The observed string and the direction of each entry, and its values (start, time)."""
        assert self.directions is not None
        tile, shape = self.tile, (len(self.initial), len(self.sweeps.stops))
        sums = np.zeros((len(tile.observed), self.directions.shape[2], *shape), np.float32)
        is_set, moves = np.zeros(sums.shape[:2], bool), self.directions.any(axis=0)
        for alike in self._by_shape():
            for k, (piece, seen) in enumerate(zip(alike.pieces, alike.seen, strict=True)):
                if len(acting := np.flatnonzero(moves[alike.touching[k]].any(axis=0))):
                    block = np.ix_(seen, acting)
                    sums[block] += tile.weights[piece, 0] * self._slopes_on(alike, k, acting)
                    is_set[block] = True
        return *np.nonzero(is_set), sums[is_set]

    def _slopes_on(self, alike: _Alike, k: int, acting: Ints) -> Tensor:
        """(observed, direction, start, time). Shifts the piece's strings if those are fewer."""
        assert self.directions is not None
        touching, frozen, kets = self._on(alike, k)
        merging, starts = frozen[:, :, None] * alike.merging, len(kets)
        values = self.theta[:, touching] @ merging
        moves = self.directions[:, touching][:, :, acting].transpose(2, 0, 1)
        moves = (moves.reshape(-1, len(touching)) @ merging).reshape(starts, len(acting), -1)
        moved = np.flatnonzero(moves.any(axis=(0, 1)))
        shifts = moves
        if by_strings := len(moved) < len(acting):
            shifts = np.zeros((1, len(moved), moves.shape[2]))
            shifts[0, np.arange(len(moved)), moved] = 1
        shifted = values.reshape(starts, 1, -1) + SHIFT * np.pad(shifts, ((0, 0), (1, 0), (0, 0)))
        copies = shifted.reshape(-1, *values.shape[1:])
        found = self._evolved(alike, copies, np.repeat(kets, shifted.shape[1], axis=0))
        by_shift = found.reshape(starts, shifted.shape[1], -1)
        slopes = ((by_shift[:, 1:] - by_shift[:, :1]) / SHIFT).astype(np.float32)
        if by_strings:
            slopes = moves[:, :, moved].astype(np.float32) @ slopes
        return slopes.reshape(starts, len(acting), *found.shape[1:]).transpose(3, 1, 0, 2)

    def _on(self, alike: _Alike, k: int) -> tuple[Ints, Floats, Tensor]:
        """One piece's terms, their frozen factors for each start, and the starts' kets."""
        bits, touching = self.tile.bits[alike.pieces[k]], alike.touching[k]
        terms = self.tile.terms[touching]
        frozen = terms.frozen(bits[terms.sites] == 0, self.initial)
        return touching, frozen, KETS[self.initial[:, bits > 0]]

    def _evolved(self, alike: _Alike, values: Floats, kets: Tensor) -> Floats:
        means = evolved_means(alike.circuit, values, kets, alike.observed)
        factors = self.tile.factors[seen := alike.seen[0]]
        if len(pairs := np.flatnonzero(factors[:, 0] >= 0)):
            first, second = np.searchsorted(seen, factors[pairs]).T
            means[:, :, pairs] -= means[:, :, first] * means[:, :, second]
        return means

    def _by_shape(self) -> Iterator[_Alike]:
        tile, groups = self.tile, defaultdict(list)
        x, z = tile.terms.masks(tile.bits[:, tile.terms.sites])
        bits = tile.bits[:, tile.observed.sites]
        (seen_x, seen_z), inside = tile.observed.masks(bits), bits.all(axis=2)
        sizes, touches = np.count_nonzero(tile.bits, axis=1).tolist(), (x | z) > 0
        for piece, size in enumerate(sizes):
            touching, seen = np.flatnonzero(touches[piece]), np.flatnonzero(inside[piece])
            parts = x[piece, touching], z[piece, touching], seen_x[piece, seen], seen_z[piece, seen]
            key = size, (tile.factors[seen, 0] < 0).tobytes(), *(own.tobytes() for own in parts)
            groups[key].append((piece, touching, seen))
        for (size, *_), members in groups.items():
            first, touching, seen = members[0]
            if not len(seen):
                continue
            # A Z that nothing sets stands in where no term acts.
            codes = np.append(x[first, touching] << size | z[first, touching], 1)
            codes, which = np.unique(codes, return_inverse=True)
            order, phased = sweep_order(codes >> size, own_z := codes & (1 << size) - 1)
            terms = PauliMasks.of(size, (codes >> size)[order], own_z[order])
            shared = (
                1.0 * (which[:-1, None] == order),
                Circuit(terms, phased, self.sweeps),
                PauliMasks.of(size, seen_x[first, seen], seen_z[first, seen]),
            )
            step = _COEFFICIENTS_AT_ONCE // (len(self.initial) * len(self.theta) * len(codes)) + 1
            for some in (members[k : k + step] for k in range(0, len(members), step)):
                pieces, touching, seen = map(np.array, zip(*some, strict=True))
                yield _Alike(pieces, touching, seen, *shared)
