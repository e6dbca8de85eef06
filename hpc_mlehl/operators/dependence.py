"""Which operators are linear combinations of earlier ones.

An operator is a row of the sparse matrix (operators, Pauli strings). Rows are reduced in order by
Gaussian elimination with threshold pivoting; one that reduces to zero is dependent. A row with a
string of its own is independent at once.
"""

import heapq
from collections import defaultdict

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Mask
from hpc_mlehl.operators.table import Operators

_NEGLIGIBLE = 1e-9  # of an operator's norm
_PIVOT_THRESHOLD = 0.1  # of a row's largest entry; the usual choice in threshold pivoting
_ZERO_MULTIPLE = 1e-15  # rounding in one step of the elimination
_ZERO_WEIGHT = 1e-13  # rounding that has gathered over many steps

_Vector = dict[int, float]


def dependent_operators(operators: Operators) -> dict[int, _Vector]:
    """For each operator that earlier ones span, its weights on the independent ones among them.

    Constants are ignored. This is sparse Gaussian elimination, which a chain keeps O(L).
    """
    matrix, norms = operators.factors, operators.norms
    sharers = np.bincount(matrix.indices, minlength=matrix.shape[1])[matrix.indices]
    significant = abs(matrix.data) > _NEGLIGIBLE * np.repeat(norms, np.diff(matrix.indptr))
    has_own_string = np.logical_or.reduceat((sharers == 1) & significant, matrix.indptr[:-1])

    pivot_of: dict[int, int] = {}
    pivots: list[tuple[int, _Vector, _Vector]] = []  # column, reduced row, weights of its rows
    dependent = {}
    for row in np.flatnonzero(~has_own_string).tolist():
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        columns, values = matrix.indices[entries].tolist(), matrix.data[entries] / norms[row]
        rest = defaultdict(float, zip(columns, values.tolist(), strict=True))
        combination = defaultdict(float, {row: 1.0})
        due = sorted(pivot_of[column] for column in columns if column in pivot_of)
        while due:
            column, reduced, its_combination = pivots[heapq.heappop(due)]
            multiple = rest.pop(column, 0.0) / reduced[column]
            if abs(multiple) < _ZERO_MULTIPLE:
                continue
            for other, value in reduced.items():
                if other != column:
                    rest[other] -= multiple * value
                    if other in pivot_of:
                        heapq.heappush(due, pivot_of[other])
            for other, value in its_combination.items():
                combination[other] -= multiple * value
        largest = max(map(abs, rest.values()), default=0.0)
        if largest > _NEGLIGIBLE:
            # The rightmost pivot of safe size causes the least fill-in along a chain.
            column = max(c for c, value in rest.items() if abs(value) > _PIVOT_THRESHOLD * largest)
            pivot_of[column] = len(pivots)
            pivots.append((column, rest, combination))
        else:
            dependent[row] = {
                other: -value * norms[row] / norms[other]
                for other, value in combination.items()
                if other != row and abs(value) > _ZERO_WEIGHT
            }
    return dependent


def independent_expansion(operators: Operators) -> tuple[Mask, csr_array]:
    """Which operators are independent, and the matrix that builds all operators from those."""
    # Repeats of a single string are the common case, and need no elimination.
    matrix = operators.factors
    single = np.flatnonzero(np.diff(matrix.indptr) == 1)
    _, first, same = np.unique(
        matrix.indices[matrix.indptr[single]], return_index=True, return_inverse=True
    )
    original = np.arange(len(operators))
    original[single] = single[first][same]
    distinct, which = np.unique(original, return_inverse=True)
    leading = matrix.data[matrix.indptr[:-1]]
    repeats = csr_array((leading / leading[original], which, np.arange(len(operators) + 1)))

    dependent = dependent_operators(operators.take(distinct))
    kept = np.ones(len(distinct), dtype=bool)
    kept[list(dependent)] = False
    own = np.flatnonzero(kept)
    triples = [(row, *item) for row, weights in dependent.items() for item in weights.items()]
    rows, others, weights = np.array(triples).reshape(-1, 3).T
    columns = (np.cumsum(kept) - 1)[np.concatenate([own, others.astype(int)])]
    entries = np.concatenate([np.ones(len(own)), weights])
    places = np.concatenate([own, rows.astype(int)]), columns
    independent = np.zeros(len(operators), dtype=bool)
    independent[distinct[own]] = True
    return independent, repeats @ csr_array((entries, places), shape=(len(distinct), len(own)))
