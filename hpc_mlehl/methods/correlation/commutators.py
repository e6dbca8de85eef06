"""The correlation-matrix method of Qi and Ranard, and of Bairey, Arad and Lindner.

A steady state has ⟨i[A, H]⟩ = 0 for every A. That is linear in the coefficients, so they are the
null vector of K = ⟨i[A, term]⟩. The commutators are wider than the terms, and must be measured.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints, offsets_of, owners_of
from hpc_mlehl.operators.pauli import PauliStrings

# The power of i in the product of two letters.
_TURNS = np.array([[0, 0, 0, 0], [0, 0, 1, 3], [0, 3, 0, 1], [0, 1, 3, 0]])


@dataclass(frozen=True)
class NullVector:
    direction: Floats
    rounding: float  # its error if the means are exact
    scatter: float  # its error as the constraints' misfit shows it


def constraints(
    probes: PauliStrings, strings: PauliStrings, measured: PauliStrings, means: Floats
) -> tuple[csr_array, PauliStrings]:
    """⟨i[probe, string]⟩ for the probes whose commutators are all measured, and what others lack.

    The strings are sorted along an open chain.
    """
    reach = int(strings.width.max())
    first = np.searchsorted(strings.start, probes.start - reach + 1)
    offsets = offsets_of(np.searchsorted(strings.start, probes.stop) - first)
    rows = owners_of(offsets)
    columns = first[rows] + np.arange(offsets[-1]) - offsets[rows]
    places = np.arange(int(probes.width.max()) + 2 * reach)
    sites = (probes.start[rows] - reach)[:, None] + places
    left, right = probes[rows].letters_on(sites), strings[columns].letters_on(sites)
    turns = _TURNS[left, right].sum(axis=1) % 4
    clash = turns % 2 == 1
    rows, columns, letters = rows[clash], columns[clash], (left ^ right)[clash]
    lead = (letters > 0).argmax(axis=1)
    code = (letters << 2 * np.maximum(places - lead[:, None], 0)).sum(axis=1)
    products = PauliStrings(sites[clash, 0] + lead, code)

    found = positions(products, measured)
    values = 2.0 * (turns[clash] - 2) * means[found]
    matrix = csr_array((values, (rows, columns)), shape=(len(probes), len(strings)))
    usable = np.setdiff1d(rows, rows[found < 0])
    return matrix[usable], products[found < 0]


def null_vector(matrix: Floats) -> NullVector:
    """The last right singular vector of K, of shape (constraint, coefficient)."""
    rows, size = matrix.shape
    padded = np.vstack([matrix, np.zeros((max(size - rows, 0), size))])
    _, values, vectors = np.linalg.svd(padded, full_matrices=False)
    amplification = float(np.linalg.norm(1 / np.maximum(values[:-1], 1e-150)))
    misfit = float(values[-1] / np.sqrt(max(rows - size + 1, 1)))
    return NullVector(vectors[-1], 1e-15 * amplification, misfit * amplification)


def positions(wanted: PauliStrings, known: PauliStrings) -> Ints:
    """Where each wanted string is among the known ones, or −1."""
    both = PauliStrings.joined([known, wanted])
    distinct, which = both.distinct()
    position = np.full(len(distinct), -1)
    position[which[: len(known)]] = np.arange(len(known))
    return np.asarray(position[which[len(known) :]])
