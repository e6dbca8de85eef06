"""Eigenvalues and spectral projectors of observables.

A single string c + a·P has the eigenvalues c ± |a|. A sum of strings is diagonalised as a dense
matrix on the sites where it acts, once for all its translates. In "ragged rows", operator i owns
`values[offsets[i]:offsets[i + 1]]`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Tensor, offsets_of, take_rows
from hpc_mlehl.errors import OperatorError
from hpc_mlehl.operators.masks import PauliMasks
from hpc_mlehl.operators.pauli import PauliStrings, pauli_components
from hpc_mlehl.operators.table import Operators

MAX_DIAGONALISED_SITES = 10
MAX_PROJECTOR_SITES = 6  # a projector is a sum of up to 4^sites strings
_DEGENERATE = 1e-9  # eigenvalues this close, relative to the whole spectrum, are one outcome
_ROUNDING = 1e-13  # Pauli components below this share of the largest are dropped


@dataclass(frozen=True)
class Composite:
    """A sum of several strings that begins on site 0; it stands for all its translates."""

    strings: PauliStrings
    factors: Floats

    @cached_property
    def support(self) -> Ints:
        """The sites on which some string has a letter other than I."""
        return np.unique(self.strings.compact()[1])

    @cached_property
    def _matrix(self) -> Tensor:
        return PauliMasks.of_letters(self.strings.letters_on(self.support)).dense_sum(self.factors)

    def extremes(self) -> Floats:
        """The lowest and highest eigenvalue, or bounds on them for a very wide operator."""
        if len(self.support) > MAX_DIAGONALISED_SITES:
            bound = abs(self.factors).sum()
            return np.array([-bound, bound])
        return np.asarray(np.linalg.eigvalsh(self._matrix)[[0, -1]])

    @cached_property
    def eigenspaces(self) -> tuple[Floats, list[Tensor]]:
        """The distinct eigenvalues, rising, and an orthonormal basis for each."""
        values, vectors = np.linalg.eigh(self._matrix)
        breaks = np.flatnonzero(np.diff(values) > _DEGENERATE * np.ptp(values)) + 1
        distinct = np.array([group.mean() for group in np.split(values, breaks)])
        return distinct, np.split(vectors, breaks, axis=1)

    def function(self, values: Floats) -> tuple[PauliStrings, Floats]:
        """Σ values[λ]·P_λ as a sum of strings, without its constant."""
        spaces = self.eigenspaces[1]
        matrix = sum(v * space @ space.conj().T for v, space in zip(values, spaces, strict=True))
        components = pauli_components(np.asarray(matrix))
        present = np.flatnonzero(abs(components[1:]) > _ROUNDING * abs(components).max()) + 1
        letters = (present[:, None] >> 2 * np.arange(len(self.support) - 1, -1, -1)) & 3
        return PauliStrings.of_rows(letters, self.support), components[present]


def composites(operators: Operators) -> Iterator[tuple[Ints, Composite]]:
    """The operators with more than one string, grouped into translates of each other."""
    matrix, terms = operators.factors, operators.terms
    groups: dict[tuple[bytes, bytes], tuple[list[int], Composite]] = {}
    for row in np.flatnonzero(np.diff(matrix.indptr) > 1).tolist():
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        strings = terms[entries]
        order = strings.order()  # differs from the stored one across a ring's seam
        strings, factors = strings[order], matrix.data[entries][order]
        start, offsets = strings.start - operators.start[row], strings.offsets
        key = (
            start.tobytes() + strings.code.tobytes() + factors.tobytes(),
            b"" if offsets is None else offsets.tobytes(),
        )
        if key not in groups:
            groups[key] = [], Composite(strings.moved_to(start), factors)
        groups[key][0].append(row)
    for rows, composite in groups.values():
        yield np.array(rows), composite


def extremes(operators: Operators) -> Floats:
    """The lowest and the highest eigenvalue of every operator, as two columns."""
    values = operators.norms[:, None] * np.array([-1.0, 1.0])
    for rows, composite in composites(operators):
        values[rows] = composite.extremes()
    return np.asarray(values + operators.constants[:, None])


def eigenvalues(operators: Operators) -> tuple[Ints, Floats]:
    """All distinct eigenvalues of every operator, rising, as ragged rows."""
    counts = np.full(len(operators), 2)
    groups = list(composites(operators))
    for rows, composite in groups:
        if len(composite.support) > MAX_PROJECTOR_SITES:
            raise OperatorError(
                f"outcomes are resolved for sums on at most {MAX_PROJECTOR_SITES} sites; give the "
                "mean of this wider one",
                int(rows[0]),
            )
        counts[rows] = len(composite.eigenspaces[0])
    offsets = offsets_of(counts)
    values = np.empty(offsets[-1])
    values[offsets[:-1]], values[offsets[:-1] + 1] = -operators.norms, operators.norms
    for rows, composite in groups:
        values[take_rows(offsets, rows)[1]] = np.tile(composite.eigenspaces[0], len(rows))
    return offsets, values + np.repeat(operators.constants, counts)
