"""Pauli strings on the sites of a graph, and what is left of them on a piece of it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints, Mask, offsets_of
from hpc_mlehl.engines.evolution.product_states import MEANS
from hpc_mlehl.operators.table import Operators


@dataclass(frozen=True)
class SiteStrings:
    letters: Ints  # (string, place), filled up with I
    sites: Ints  # likewise, as places in the graph; beside an I stands the string's first

    @classmethod
    def of(cls, operators: Operators, sites: Ints) -> "SiteStrings":
        letters, where = operators.letters_and_sites()
        return cls(letters, np.searchsorted(sites, where))

    def __len__(self) -> int:
        return len(self.letters)

    def __getitem__(self, rows: Ints | Mask) -> "SiteStrings":
        return SiteStrings(self.letters[rows], self.sites[rows])

    @property
    def lengths(self) -> Ints:
        return np.asarray(np.count_nonzero(self.letters, axis=1))

    def incidence(self, sites: int) -> csr_array:
        """(string, site)."""
        where = self.sites[self.letters > 0]
        return csr_array((np.ones(len(where)), where, offsets_of(self.lengths)), (len(self), sites))

    def masks(self, bits: Ints) -> tuple[Ints, Ints]:
        """x and z, from the `bits` (…, string, place) of their sites; 0 for one outside."""
        with_x, with_z = (self.letters == 1) | (self.letters == 2), self.letters >= 2
        return (bits * with_x).sum(axis=-1), (bits * with_z).sum(axis=-1)

    def frozen(self, outside: Mask, initial: Ints) -> Floats:
        """(start, string): the factor from its letters `outside` a piece.

        Those spins keep their initial means, which gains a power of the time over dropping them.
        """
        return np.asarray(
            np.where(outside, MEANS[initial[:, self.sites], self.letters], 1).prod(-1)
        )
