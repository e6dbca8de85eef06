"""Pauli strings as arrays, and their dense matrices.

Letters are numbered I, X, Y, Z = 0, 1, 2, 3, so the product of two letters is their XOR, up to
a phase. In dense matrices the leftmost site is the most significant.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Mask, Tensor

MAX_WIDTH = 31  # two bits a site in one signed 64-bit word

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


@dataclass(frozen=True)
class PauliStrings:
    """String k has the letter `(code[k] >> 2j) & 3` on site `start[k] + j`, never I at j = 0."""

    start: Ints
    code: Ints

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, which: slice | Ints | Mask) -> "PauliStrings":
        return PauliStrings(self.start[which], self.code[which])

    @cached_property
    def width(self) -> Ints:
        return np.searchsorted(4 ** np.arange(MAX_WIDTH + 1), self.code, side="right")

    @property
    def stop(self) -> Ints:
        return self.start + self.width

    def letters(self, index: int) -> Ints:
        """One string's letters, from its first site to its last."""
        return np.asarray((self.code[index] >> 2 * np.arange(self.width[index])) & 3)

    def letters_on(self, sites: Ints) -> Ints:
        """The letters, one row a string, on `sites`: common ones, or one row for each string."""
        place = sites - self.start[:, None]
        letters = (self.code[:, None] >> 2 * np.clip(place, 0, MAX_WIDTH)) & 3
        return np.where(place >= 0, letters, 0)

    def index_within(self, first: Ints, width: int) -> Ints:
        """Each string's place in `pauli_basis(width)`, on the sites from its `first` onwards."""
        letters = self.letters_on(first[:, None] + np.arange(width))
        return letters @ 4 ** np.arange(width - 1, -1, -1)

    def distinct(self) -> tuple["PauliStrings", Ints]:
        """The different strings in order along the chain, and which of them each string is."""
        order = np.lexsort((self.code, self.start))
        ordered = self[order]
        new = np.ones(len(self), dtype=bool)
        new[1:] = (np.diff(ordered.start) != 0) | (np.diff(ordered.code) != 0)
        which = np.empty_like(order)
        which[order] = np.cumsum(new) - 1
        return ordered[new], which


@cache
def pauli_basis(width: int) -> Tensor:
    """All 4^width strings on `width` sites as matrices."""
    if width == 0:
        return np.ones((1, 1, 1), dtype=complex)
    return np.array([np.kron(left, right) for left in pauli_basis(width - 1) for right in PAULI])


def signed_permutations(letters: Ints) -> tuple[Ints, Tensor]:
    """For each row of letters, the string as P|s⟩ = phase[s] |target[s]⟩."""
    bits = 1 << np.arange(letters.shape[1] - 1, -1, -1)
    states = np.arange(1 << letters.shape[1])
    flipped = ((letters == 1) | (letters == 2)) @ bits
    signed = (letters >= 2) @ bits
    signs = 1.0 - 2.0 * (np.bitwise_count(states & signed[:, None]) & 1)
    powers_of_i = np.array([1, 1j, -1, -1j])[(letters == 2).sum(axis=1) % 4]
    return states ^ flipped[:, None], powers_of_i[:, None] * signs


def dense_sum(letters: Ints, coefficients: Floats) -> Tensor:
    """The matrix of Σ c·P; real where it can be, which makes diagonalising it much cheaper."""
    states = np.arange(1 << letters.shape[1])
    matrix = np.zeros((len(states), len(states)), dtype=complex)
    for target, phase, coefficient in zip(*signed_permutations(letters), coefficients, strict=True):
        matrix[target, states] += coefficient * phase
    return matrix if matrix.imag.any() else matrix.real.copy()


def pauli_components(matrix: Tensor) -> Floats:
    """The coefficients of a Hermitian matrix in `pauli_basis`, without building that basis."""
    rest = matrix[None]
    while (half := rest.shape[1] // 2) > 0:
        blocks = rest.reshape(len(rest), 2, half, 2, half)
        rest = np.einsum("pji,kiajb->kpab", PAULI / 2, blocks).reshape(-1, half, half)
    return np.asarray(rest.real.ravel())
