"""Pauli strings as bit masks, and what they do to the basis states |s⟩ of a register.

    P = i^y X^x Z^z        P|s⟩ = i^y (−1)^popcount(z & s) |s XOR x⟩

The mask x has a bit for each site with X or Y, z for each with Z or Y, and y counts the sites in
both. Site 0 is the most significant bit, as in a Kronecker product.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints, Tensor

_POWERS_OF_I = np.array([1, 1j, -1, -1j])
_CANCELLED = 1e-14  # of the largest coefficient: what rounding leaves where terms cancel

Product = tuple[str, list[int]]  # letters and their sites, such as ("XZ", [4, 6])


def popcount(masks: Ints) -> Ints:
    """The bits that are set in each."""
    return np.bitwise_count(masks).astype(np.int64)


def parity_signs(first: Tensor, second: Tensor) -> Tensor:
    """(−1)^popcount(a & b) in single bytes, with a row for each a and a column for each b."""
    odd = np.bitwise_count(first.astype(np.int32)[:, None] & second.astype(np.int32)) & 1
    return np.asarray(1 - 2 * odd.view(np.int8))


@dataclass(frozen=True)
class PauliMasks:
    """String k is `phase[k]` X^`x[k]` Z^`z[k]`, on a register of so many `sites`."""

    sites: int
    x: Ints
    z: Ints
    phase: Tensor  # real if all are

    @classmethod
    def of_letters(cls, letters: Ints) -> "PauliMasks":
        """From an array (string, site), in which I, X, Y, Z = 0, 1, 2, 3."""
        bits = 1 << np.arange(letters.shape[1])[::-1]
        x, z = ((letters == 1) | (letters == 2)) @ bits, (letters >= 2) @ bits
        return cls.of(len(bits), x, z)

    @classmethod
    def of(cls, sites: int, x: Ints, z: Ints) -> "PauliMasks":
        phase = _POWERS_OF_I[popcount(x & z) % 4]
        return cls(sites, x, z, phase if phase.imag.any() else phase.real)

    @classmethod
    def of_products(cls, products: list[Product], sites: int) -> "PauliMasks":
        letters = np.zeros((len(products), sites), dtype=np.int64)
        for row, (text, where) in zip(letters, products, strict=True):
            row[where] = ["IXYZ".index(letter) for letter in text]
        return cls.of_letters(letters)

    def __getitem__(self, which: Tensor) -> "PauliMasks":
        return PauliMasks(self.sites, self.x[which], self.z[which], self.phase[which])

    def signed_permutations(self) -> tuple[Ints, Tensor]:
        """Two arrays (string, s), with P|s⟩ = amplitude |target⟩."""
        states = np.arange(1 << self.sites)
        amplitudes = self.phase.astype(complex)[:, None] * parity_signs(self.z, states)
        return states ^ self.x[:, None], amplitudes

    def traces(self, matrix: Tensor) -> Floats:
        """tr(P · matrix) of each string, for a Hermitian matrix."""
        targets, amplitudes = self.signed_permutations()
        return np.asarray((amplitudes * matrix[np.arange(len(matrix)), targets]).sum(axis=1).real)

    def dense_sum(self, coefficients: Floats) -> Tensor:
        """Σ c·P; real where it can be, which makes diagonalising it much cheaper."""
        targets, amplitudes = self.signed_permutations()
        states = np.arange(1 << self.sites)
        matrix = np.zeros((len(states), len(states)), complex)
        for target, entries in zip(targets, coefficients[:, None] * amplitudes, strict=True):
            matrix[target, states] += entries
        return matrix if matrix.imag.any() else matrix.real.copy()

    def sparse_sum(self, coefficients: Floats) -> csr_array:
        """Σ c·P, without the entries that cancel."""
        states = np.arange(1 << self.sites, dtype=np.int32)
        rows, columns, values = [states[:0]], [states[:0]], [self.phase[:0]]
        for x in np.unique(self.x).tolist():
            entries = np.zeros(len(states), self.phase.dtype)
            for k in np.flatnonzero(self.x == x):
                entries += coefficients[k] * self.phase[k] * parity_signs(self.z[[k]], states)[0]
            sources = states[abs(entries) > _CANCELLED * abs(coefficients).max()]
            rows.append(sources ^ x)
            columns.append(sources)
            values.append(entries[sources])
        places = np.concatenate(rows), np.concatenate(columns)
        return csr_array((np.concatenate(values), places), shape=(len(states), len(states)))
