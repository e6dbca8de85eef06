"""Products of the slopes with themselves, by dense blocks.

Means on the same sites depend on the same few hundred parameters, in every data set. So a block of
such rows is nearly full, and BLAS multiplies it many times faster than a sparse product would.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array, vstack

from hpc_mlehl.arrays import Floats, Ints, owners_of

_ROWS_AT_ONCE, _ENTRIES_AT_ONCE = 512, 1 << 22


def gram(slopes: Sequence[csr_array], weights: Sequence[csr_array]) -> Floats:
    """Σ JᵀWJ."""
    total = np.zeros((slopes[0].shape[1],) * 2)
    for _, columns, plain, weighted in _blocks(slopes, weights):
        total[np.ix_(columns, columns)] += plain.T @ weighted
    return total


def leverages(
    slopes: Sequence[csr_array], weights: Sequence[csr_array], root: Floats
) -> list[Floats]:
    """For each data set, the diagonal of W J · root · rootᵀ · Jᵀ."""
    counts = [own.shape[0] for own in slopes]
    found, is_square = np.zeros(sum(counts)), 4 * root.shape[1] > len(root)
    inverse = root @ root.T if is_square else root
    for rows, columns, plain, weighted in _blocks(slopes, weights) if root.size else ():
        if is_square:
            found[rows] = np.vecdot(plain @ inverse[np.ix_(columns, columns)], weighted)
        else:
            found[rows] = np.vecdot(plain @ root[columns], weighted @ root[columns])
    return np.split(found, np.cumsum(counts)[:-1])


def _blocks(
    slopes: Sequence[csr_array], weights: Sequence[csr_array]
) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
    """Rows of all data sets together, the columns that they use, and those parts of J and WJ."""
    first, waiting = 0, []
    for number, pair in enumerate(zip(slopes, weights, strict=True), 1):
        waiting.append(pair)
        if number == len(slopes) or sum(own.nnz for own, _ in waiting) > 4 * _ENTRIES_AT_ONCE:
            plain = csr_array(vstack([own for own, _ in waiting], "csr"))
            places = np.concatenate([np.linspace(0, 1, own.shape[0]) for own, _ in waiting])
            scales, weighted = np.concatenate([own.diagonal() for _, own in waiting]), None
            if any(own.nnz > np.count_nonzero(own.diagonal()) for _, own in waiting):
                weighted = csr_array(vstack([w @ own for own, w in waiting], "csr"))
            order = np.argsort(places, kind="stable")  # each set lists its means along the system
            for rows in np.array_split(order, len(order) // _ROWS_AT_ONCE + 1):
                parts = [own[rows] for own in (plain, weighted) if own is not None]
                is_used = np.zeros(plain.shape[1], bool)
                for part in parts:
                    is_used[part.indices] = True
                columns = np.flatnonzero(is_used)
                dense = [_filled(part, np.cumsum(is_used) - 1, len(columns)) for part in parts]
                second = dense[0] * scales[rows, None] if weighted is None else dense[1]
                yield first + rows, columns, dense[0], second
            first, waiting = first + len(order), []


def _filled(rows: csr_array, places: Ints, columns: int) -> Floats:
    block = np.zeros((rows.shape[0], columns))
    block[owners_of(rows.indptr), places[rows.indices]] = rows.data
    return block
