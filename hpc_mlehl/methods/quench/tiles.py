"""What a rank computes: the state vectors of some neighbouring pieces, for some starts.

Two sites that are no neighbours may lie in no common piece. So of their product only the connected
part is summed, ⟨AB⟩ − ⟨A⟩⟨B⟩.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import lru_cache
from uuid import UUID, uuid4

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Mask, Tensor
from hpc_mlehl.engines.evolution.product_states import KETS
from hpc_mlehl.engines.evolution.rotations import Circuit, evolved_means, sweep_order
from hpc_mlehl.engines.evolution.splitting import Sweeps
from hpc_mlehl.methods.quench.strings import SiteStrings
from hpc_mlehl.operators.masks import PauliMasks

_REMEMBERED_TILES = 512
_OF_EACH_PIECE = ("pieces", "sites", "touching", "seen", "outside")
_COEFFICIENTS_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class _OneShape:
    """Pieces with the same strings in the same places."""

    pieces: Ints
    sites: Ints  # (piece, k): the tile's sites, terms and observed strings
    touching: Ints
    seen: Ints
    strings: Ints  # which of `terms` each of those that touch is on the piece
    crossing: Ints  # those among them that stick out of some piece
    outside: Mask  # (piece, crossing, place)
    terms: PauliMasks
    phased: int
    observed: PauliMasks

    def take(self, some: slice) -> "_OneShape":
        each = {name: getattr(self, name)[some] for name in _OF_EACH_PIECE}
        return replace(self, **each)


@dataclass(frozen=True, eq=False)
class PieceTile:
    """Its sites and strings are numbered on their own."""

    bits: Ints  # (piece, site): the site's bit in that piece's state, or 0
    weights: Floats  # (piece, order)
    terms: SiteStrings  # all that touch a piece
    observed: SiteStrings
    factors: Ints  # (observed, 2): the A and B of a connected part, or else −1
    sites: Ints  # these three are the numbers in the whole system
    term_numbers: Ints
    observed_numbers: Ints
    identity: UUID = field(default_factory=uuid4)  # by which a rank knows it again

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PieceTile) and other.identity == self.identity


@dataclass(frozen=True)
class TileWork:
    tile: PieceTile
    initial: Ints  # (start, site)
    theta: Floats  # (node, term)
    sweeps: Sweeps
    directions: Floats | None = None  # (node, term, direction), with entries of about 1
    shift: float = 0.0  # of a coefficient, for a slope by differences

    def means(self) -> Floats:
        """(observed, order, start, time)."""
        tile, shape = self.tile, (len(self.initial), len(self.sweeps.stops))
        sums = np.zeros((len(tile.observed), tile.weights.shape[1], *shape))
        for whole in _by_shape(tile):
            step = _COEFFICIENTS_AT_ONCE // (shape[0] * self.theta[:, whole.touching[0]].size + 1)
            for first in range(0, len(whole.pieces), step + 1):
                alike = whole.take(slice(first, first + step + 1))
                values = self.theta[:, alike.touching].swapaxes(0, 1)[:, None]
                values = values * self._frozen(alike)[:, :, None]
                kets = KETS[self.initial[:, alike.sites].swapaxes(0, 1)]
                values, kets = np.concatenate(values @ _merging(alike)), np.concatenate(kets)
                found = self._evolved(alike, values, kets)
                found = found.reshape(len(alike.pieces), *shape, -1).transpose(0, 3, 1, 2)
                for piece, seen, own in zip(alike.pieces, alike.seen, found, strict=True):
                    sums[seen] += tile.weights[piece, :, None, None] * own[:, None]
        return sums

    def slopes(self) -> tuple[Ints, Ints, Tensor]:
        """The observed string and the direction of each entry, and its values (start, time)."""
        assert self.directions is not None
        tile, count = self.tile, self.directions.shape[2]
        shape = len(tile.observed) * count, len(self.initial), len(self.sweeps.stops)
        sums, is_set = np.zeros(shape, np.float32), np.zeros(shape[0], bool)
        moves = np.asarray(self.directions.any(axis=0))
        for alike in _by_shape(tile):
            merging = _merging(alike)
            for k, frozen in enumerate(self._frozen(alike)):
                touching, weight = alike.touching[k], tile.weights[alike.pieces[k], 0]
                if len(acting := np.flatnonzero(moves[touching].any(axis=0))):
                    found = self._slopes_on(alike, k, frozen[:, :, None] * merging, acting)
                    places = np.add.outer(acting, count * alike.seen[k]).ravel()
                    sums[places] += np.float32(weight) * found.reshape(-1, *shape[1:])
                    is_set[places] = True
        rows, columns = np.divmod(np.flatnonzero(is_set), count)
        return rows, columns, sums[is_set]

    def _slopes_on(self, alike: _OneShape, k: int, merging: Floats, acting: Ints) -> Tensor:
        """(direction, observed, start, time). Shifts the piece's strings if those are fewer."""
        assert self.directions is not None
        touching, kets = alike.touching[k], KETS[self.initial[:, alike.sites[k]]]
        values, starts = self.theta[:, touching] @ merging, len(kets)
        moves = self.directions[:, touching][:, :, acting].transpose(2, 0, 1)
        moves = (moves.reshape(-1, len(touching)) @ merging).reshape(starts, len(acting), -1)
        moved = np.flatnonzero(moves.any(axis=(0, 1)))
        by_strings = len(moved) < len(acting)
        shifted = np.repeat(values.reshape(starts, 1, -1), 1 + min(len(moved), len(acting)), axis=1)
        if by_strings:
            shifted[:, 1 + np.arange(len(moved)), moved] += self.shift
        else:
            shifted[:, 1:] += self.shift * moves
        copies = shifted.reshape(-1, *values.shape[1:])
        found = self._evolved(alike, copies, np.repeat(kets, shifted.shape[1], axis=0))
        by_shift = found.reshape(starts, shifted.shape[1], -1)
        slopes = ((by_shift[:, 1:] - by_shift[:, :1]) / self.shift).astype(np.float32)
        if by_strings:
            slopes = moves[:, :, moved].astype(np.float32) @ slopes
        return slopes.reshape(starts, len(acting), *found.shape[1:]).transpose(1, 3, 0, 2)

    def _frozen(self, alike: _OneShape) -> Floats:
        """(piece, start, term that touches)."""
        factors = np.ones((len(alike.pieces), len(self.initial), alike.touching.shape[1]))
        terms = self.tile.terms[alike.touching[:, alike.crossing]]
        factors[:, :, alike.crossing] = terms.frozen(alike.outside, self.initial).swapaxes(0, 1)
        return factors

    def _evolved(self, alike: _OneShape, values: Floats, kets: Tensor) -> Floats:
        circuit = Circuit(alike.terms, alike.phased, self.sweeps)
        means = evolved_means(circuit, values, kets, alike.observed)
        factors = self.tile.factors[seen := alike.seen[0]]
        if len(pairs := np.flatnonzero(factors[:, 0] >= 0)):
            first, second = np.searchsorted(seen, factors[pairs]).T
            means[:, :, pairs] -= means[:, :, first] * means[:, :, second]
        return means


def _merging(alike: _OneShape) -> Floats:
    return np.eye(len(alike.terms.x))[alike.strings]


@lru_cache(maxsize=_REMEMBERED_TILES)
def _by_shape(tile: PieceTile) -> list[_OneShape]:
    groups, found = defaultdict(list), []
    term_bits, seen_bits = (tile.bits[:, own.sites] for own in (tile.terms, tile.observed))
    (x, z), (seen_x, seen_z) = tile.terms.masks(term_bits), tile.observed.masks(seen_bits)
    touches, inside = (x | z) > 0, np.asarray(seen_bits.all(axis=2))
    for piece, bits in enumerate(tile.bits):
        sites, touching, seen = (
            np.flatnonzero(own) for own in (bits, touches[piece], inside[piece])
        )
        parts = x[piece, touching], z[piece, touching], seen_x[piece, seen], seen_z[piece, seen]
        key = len(sites), (tile.factors[seen, 0] < 0).tobytes(), *(own.tobytes() for own in parts)
        if len(seen):
            groups[key].append((piece, sites, touching, seen))
    for (size, *_), members in groups.items():
        pieces, sites, touching, seen = map(np.array, zip(*members, strict=True))
        first = pieces[0]
        # A Z that nothing sets stands in where no term acts.
        codes = np.append(x[first, touching[0]] << size | z[first, touching[0]], 1)
        codes, which = np.unique(codes, return_inverse=True)
        order, phased = sweep_order(own_x := codes >> size, own_z := codes & (1 << size) - 1)
        outside = term_bits[pieces[:, None], touching] == 0
        crossing = np.flatnonzero(outside.any(axis=(0, 2)))
        strings = np.argsort(order)[which[:-1]], crossing, outside[:, crossing]
        terms = PauliMasks.of(size, own_x[order], own_z[order])
        observed = PauliMasks.of(size, seen_x[first, seen[0]], seen_z[first, seen[0]])
        found.append(_OneShape(pieces, sites, touching, seen, *strings, terms, phased, observed))
    return found
