"""A list of observables, stored as one sparse matrix over Pauli strings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from hpc_mlehl.arrays import Floats, Ints, owners_of, take_rows
from hpc_mlehl.operators.pauli import PauliStrings


@dataclass(frozen=True)
class Operators:
    """Operator i is `constants[i]` + Σₖ `factors[i, k]` · `strings[k]`.

    The strings are distinct and in order along the chain, and every operator has at least one.
    """

    strings: PauliStrings
    factors: csr_array
    constants: Floats

    @classmethod
    def from_terms(
        cls, owners: Ints, strings: PauliStrings, factors: Floats, constants: Floats
    ) -> "Operators":
        """Collect terms, each belonging to the operator `owners[k]`; like terms are added up."""
        distinct, columns = strings.distinct()
        matrix = csr_array((factors, (owners, columns)), shape=(len(constants), len(distinct)))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return cls(distinct, matrix, constants)

    def __len__(self) -> int:
        return len(self.constants)

    @cached_property
    def start(self) -> Ints:
        return np.asarray(self.strings.start[self.factors.indices[self.factors.indptr[:-1]]])

    @cached_property
    def stop(self) -> Ints:
        """One past each operator's last site."""
        stops = self.strings.stop[self.factors.indices]
        return np.asarray(np.maximum.reduceat(stops, self.factors.indptr[:-1]))

    @cached_property
    def norms(self) -> Floats:
        """Hilbert-Schmidt norms without the constants; 1 for a Pauli string."""
        return np.sqrt(np.add.reduceat(self.factors.data**2, self.factors.indptr[:-1]))

    def take(self, rows: Ints) -> "Operators":
        """The chosen operators, keeping only the strings that they use."""
        offsets, entries = take_rows(self.factors.indptr, rows)
        columns = self.factors.indices[entries]
        low = int(columns.min()) if len(columns) else 0
        used = np.bincount(columns - low) > 0
        matrix = csr_array(
            (self.factors.data[entries], (np.cumsum(used) - 1)[columns - low], offsets),
            shape=(len(rows), int(used.sum())),
        )
        return Operators(self.strings[low + np.flatnonzero(used)], matrix, self.constants[rows])

    def normalised(self) -> "Operators":
        """The same operators, traceless and of norm 1."""
        matrix = self.factors.copy()
        matrix.data /= self.norms[owners_of(matrix.indptr)]
        return Operators(self.strings, matrix, np.zeros(len(self)))

    def shifted(self, sites: int) -> "Operators":
        strings = PauliStrings(self.strings.start + sites, self.strings.code)
        return Operators(strings, self.factors, self.constants)

    def followed_by(self, other: "Operators") -> "Operators":
        distinct, columns = PauliStrings(
            np.concatenate([self.strings.start, other.strings.start]),
            np.concatenate([self.strings.code, other.strings.code]),
        ).distinct()
        blocks = [
            csr_array((m.data, moved[m.indices], m.indptr), shape=(m.shape[0], len(distinct)))
            for m, moved in [
                (self.factors, columns[: len(self.strings)]),
                (other.factors, columns[len(self.strings) :]),
            ]
        ]
        constants = np.concatenate([self.constants, other.constants])
        return Operators(distinct, vstack(blocks, format="csr"), constants)
