"""Pauli strings as arrays, and their dense matrices.

Letters are numbered I, X, Y, Z = 0, 1, 2, 3, so the product of two letters is their XOR, up to
a phase. In dense matrices the leftmost site is the most significant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Mask, Tensor, offsets_of, owners_of
from hpc_mlehl.interruption import poll

MAX_WIDTH = 31  # two bits a site in one signed 64-bit word

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


@dataclass(frozen=True)
class PauliStrings:
    """String k has the letter `(code[k] >> 2j) & 3` on site `start[k] + j`, never I at j = 0.

    A string that is wider than `MAX_WIDTH` is scattered instead: its code leaves the I out, and
    its letter j stands on site `start[k] + offsets[k, j]`. All other offsets are 0.
    """

    start: Ints
    code: Ints
    offsets: Ints | None = None  # (string, letter); None if no string is scattered

    @classmethod
    def of(cls, letters: Ints, sites: Ints, counts: Ints) -> "PauliStrings":
        """String k has the next `counts[k]` letters, none of them I, on their distinct `sites`."""
        bounds = offsets_of(counts)
        start = np.minimum.reduceat(sites, bounds[:-1])
        places, offsets = sites - np.repeat(start, counts), None
        if places.max(initial=0) >= MAX_WIDTH:
            owners = owners_of(bounds)
            wide = np.flatnonzero((np.maximum.reduceat(places, bounds[:-1]) >= MAX_WIDTH)[owners])
            rising = wide[np.lexsort((places[wide], owners[wide]))]
            ranks = wide - bounds[owners[wide]]
            offsets = np.zeros((len(counts), ranks.max() + 1), dtype=np.int64)
            offsets[owners[wide], ranks] = places[rising]
            places[rising] = ranks
        return cls(start, np.add.reduceat(letters << 2 * places, bounds[:-1]), offsets)

    @classmethod
    def of_rows(cls, letters: Ints, sites: Ints) -> "PauliStrings":
        """From a row of letters for each string, not all of them I, and their sites."""
        acting = letters > 0
        sites = np.broadcast_to(sites, letters.shape)
        return cls.of(letters[acting], sites[acting], acting.sum(axis=1))

    @classmethod
    def joined(cls, parts: Sequence["PauliStrings"]) -> "PauliStrings":
        """All the parts' strings, in one list."""
        start = np.concatenate([part.start for part in parts])
        code = np.concatenate([part.code for part in parts])
        if not (most := max(0 if p.offsets is None else p.offsets.shape[1] for p in parts)):
            return cls(start, code)
        offsets, first = np.zeros((len(start), most), dtype=np.int64), 0
        for part in parts:
            if part.offsets is not None:
                offsets[first : first + len(part), : part.offsets.shape[1]] = part.offsets
            first += len(part)
        return cls(start, code, offsets)

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, which: slice | Ints | Mask) -> "PauliStrings":
        if self.offsets is None or not (offsets := self.offsets[which]).any():
            return PauliStrings(self.start[which], self.code[which])
        columns = np.count_nonzero(offsets.any(axis=0)) + 1
        return PauliStrings(self.start[which], self.code[which], offsets[:, :columns])

    def moved_to(self, start: Ints) -> "PauliStrings":
        return PauliStrings(start, self.code, self.offsets)

    @cached_property
    def width(self) -> Ints:
        width = np.searchsorted(4 ** np.arange(MAX_WIDTH + 1), self.code, side="right")
        return width if self.offsets is None else np.maximum(width, self.offsets.max(axis=1) + 1)

    @property
    def stop(self) -> Ints:
        return self.start + self.width

    def compact(self) -> tuple[Ints, Ints]:
        """A row for each string: its letters other than I, and their sites, rising.

        A shorter row is filled up with I on the string's first site.
        """
        rest, letters, places = self.code, list[Ints](), list[Ints]()
        while not letters or rest.any():
            lowest_bit = np.bitwise_count((rest & -rest) - 1).astype(np.int64)
            places.append(np.where(rest > 0, lowest_bit // 2, 0))
            letters.append((rest >> 2 * places[-1]) & 3)
            rest = rest ^ (letters[-1] << 2 * places[-1])
        steps = np.column_stack(places)
        if self.offsets is not None:
            scattered = self.width > MAX_WIDTH
            steps[scattered, : self.offsets.shape[1]] = self.offsets[scattered]
        return np.column_stack(letters), self.start[:, None] + steps

    def letters(self, index: int) -> Ints:
        """One string's letters, from its first site to its last."""
        places = np.arange(self.width[index])
        if len(places) > MAX_WIDTH:
            return np.asarray(self[np.array([index])].letters_on(self.start[index] + places)[0])
        return np.asarray((self.code[index] >> 2 * places) & 3)

    def letters_on(self, sites: Ints) -> Ints:
        """The letters, one row a string, on `sites`: common ones, or one row for each string."""
        if self.offsets is not None:
            own, where = self.compact()
            return np.asarray((own.T[:, :, None] * (where.T[:, :, None] == sites)).sum(axis=0))
        place = sites - self.start[:, None]
        letters = (self.code[:, None] >> 2 * np.clip(place, 0, MAX_WIDTH)) & 3
        return np.where(place >= 0, letters, 0)

    def index_within(self, first: Ints, width: int) -> Ints:
        """Each string's place in `pauli_basis(width)`, on the sites from its `first` onwards."""
        letters = self.letters_on(first[:, None] + np.arange(width))
        return letters @ 4 ** np.arange(width - 1, -1, -1)

    def order(self) -> Ints:
        """What sorts the strings by their first site, and there the scattered ones last."""
        offsets = () if self.offsets is None else self.offsets.T[::-1]
        return np.asarray(np.lexsort((self.code, *offsets, self.start)))

    def distinct(self) -> tuple["PauliStrings", Ints]:
        """The different strings in order along the chain, and which of them each string is."""
        order = self.order()
        ordered = self[order]
        new = np.ones(len(self), dtype=bool)
        new[1:] = (np.diff(ordered.start) != 0) | (np.diff(ordered.code) != 0)
        if ordered.offsets is not None:
            new[1:] |= np.diff(ordered.offsets, axis=0).any(axis=1)
        which = np.empty_like(order)
        which[order] = np.cumsum(new) - 1
        return ordered[new], which


@cache
def pauli_basis(width: int) -> Tensor:
    """All 4^width strings on `width` sites as matrices."""
    if width == 0:
        return np.ones((1, 1, 1), dtype=complex)
    return np.array([np.kron(left, right) for left in pauli_basis(width - 1) for right in PAULI])


def pauli_components(matrix: Tensor) -> Floats:
    """The coefficients of a Hermitian matrix in `pauli_basis`, without building that basis."""
    rest = matrix[None]
    while (half := rest.shape[1] // 2) > 0:
        poll()
        quarters = rest.reshape(-1, 2, half, 2, half).swapaxes(2, 3).reshape(len(rest), 4, -1)
        rest = (PAULI.conj().reshape(4, 4) / 2 @ quarters).reshape(-1, half, half)
    return rest.real.flatten()
