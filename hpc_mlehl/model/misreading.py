"""The means that a device records, given the true ones and readout rates that are being fitted.

Each letter σ of a string is recorded as contrast · σ + offset; see `measurements.readout`. So a
recorded mean is a sum over the string's substrings.
"""

import numpy as np
from scipy.sparse import coo_array, csr_array

from hpc_mlehl.arrays import Floats, Ints, offsets_of, owners_of
from hpc_mlehl.errors import InputError
from hpc_mlehl.operators.pauli import PauliStrings
from hpc_mlehl.operators.table import Operators

_MOST_LETTERS = 10  # a string has 2^letters substrings


class Misreading:
    """`flips` hold the rate of 0 read as 1 on each of the `sites`, and then that of 1 read as 0."""

    def __init__(self, recorded: Operators, sites: Ints) -> None:
        letters, positions = recorded.strings.compact()
        if letters.shape[1] > _MOST_LETTERS:
            raise InputError(f"readout rates are fitted to products of up to {_MOST_LETTERS} sites")
        offsets = offsets_of(1 << np.count_nonzero(letters, axis=1))
        self._owners = owners = owners_of(offsets)
        choices = np.arange(len(owners)) - offsets[owners]
        self._acting = letters[owners] > 0  # (substring, letter), like the next two
        self._kept = self._acting & (choices[:, None] >> np.arange(letters.shape[1]) & 1 > 0)
        self._sites = np.searchsorted(sites, recorded.arrangement.sites(positions))[owners]
        some = self._kept.any(axis=1)
        strings = PauliStrings.of_rows(
            (letters[owners] * self._kept)[some], positions[owners][some]
        )
        count = len(strings)
        parts = Operators.from_terms(
            np.arange(count), strings, np.ones(count), np.zeros(count), recorded.arrangement
        )
        self.needed = Operators.of_strings(parts.strings, recorded.arrangement)
        self._columns = np.full(len(owners), len(self.needed))  # the last stands for the identity
        self._columns[some] = parts.factors.indices
        self._factors, self._count = recorded.factors, len(sites)

    def affine(self, flips: Floats) -> tuple[csr_array, Floats]:
        """The matrix and the constants that make the recorded means of those of `needed`."""
        shape = self._factors.shape[1], len(self.needed) + 1
        weights = self._weights(flips).prod(axis=1)
        whole = self._factors @ coo_array((weights, (self._owners, self._columns)), shape).tocsr()
        return csr_array(whole[:, :-1]), whole[:, [-1]].toarray()[:, 0]

    def slopes(self, flips: Floats, means: Floats) -> csr_array:
        """(recorded operator, rate), at these true `means`."""
        weights, values = self._weights(flips), np.append(means, 1.0)[self._columns]
        shape, total = (self._factors.shape[1], 2 * self._count), []
        for letter, (kept, sites) in enumerate(zip(self._kept.T, self._sites.T, strict=True)):
            rest = (
                np.delete(weights, letter, axis=1).prod(axis=1) * values * self._acting[:, letter]
            )
            for columns, slopes in (
                (sites, -rest),
                (sites + self._count, np.where(kept, -rest, rest)),
            ):
                total.append(coo_array((slopes, (self._owners, columns)), shape).tocsr())
        return csr_array(self._factors @ sum(total))

    def _weights(self, flips: Floats) -> Floats:
        up, down = flips.reshape(2, -1)[:, self._sites]
        return np.where(self._kept, 1 - up - down, np.where(self._acting, down - up, 1.0))
