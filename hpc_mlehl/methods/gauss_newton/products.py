"""Products of the slopes with themselves, by dense blocks.

Means on the same sites depend on the same few hundred parameters, in every data set. So a block of
such rows is nearly full, and BLAS multiplies it many times faster than a sparse product would.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints, offsets_of

_ROWS_AT_ONCE, _SETS_AT_ONCE, _ENTRIES_AT_ONCE = 512, 32, 1 << 24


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
    """Rows of several data sets, the columns that they use, and those parts of J and WJ.

    If W is diagonal, both parts are of √W J.
    """
    firsts, waiting = offsets_of(np.array([own.shape[0] for own in slopes])), []
    for number in range(len(slopes)):
        waiting.append(number)
        is_full = len(waiting) == _SETS_AT_ONCE
        is_full |= sum(slopes[k].nnz for k in waiting) > _ENTRIES_AT_ONCE
        if is_full or number == len(slopes) - 1:
            some = slice(waiting[0], number + 1)
            yield from _blocks_across(slopes[some], weights[some], firsts[some])
            waiting = []


def _blocks_across(
    slopes: Sequence[csr_array], weights: Sequence[csr_array], firsts: Ints
) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
    """Each takes the same stretch of every set, since they list their means along the system."""
    counts, factors = np.array([own.shape[0] for own in slopes]), [slopes]
    scales = np.concatenate([own.diagonal() for own in weights])
    if sum(own.nnz for own in weights) > np.count_nonzero(scales):
        factors.append([csr_array(w @ own) for own, w in zip(slopes, weights, strict=True)])
    blocks = counts.sum() // _ROWS_AT_ONCE + 1
    for lows, highs in pairwise(np.outer(range(blocks + 1), counts) // blocks):
        rows = np.concatenate([*map(np.arange, firsts + lows, firsts + highs)])
        parts, is_used = [_rows(own, lows, highs) for own in factors], np.zeros(slopes[0].shape[1])
        for _, indices, _ in parts:
            is_used[indices] = 1
        columns, places = np.flatnonzero(is_used), np.cumsum(is_used, dtype=int) - 1
        dense = [
            csr_array((values, places[indices], offsets), (len(rows), len(columns))).toarray()
            for values, indices, offsets in parts
        ]
        if len(dense) == 1:  # a product with itself takes half the work
            dense[0] *= np.sqrt(scales[rows - firsts[0], None])
        yield rows, columns, dense[0], dense[-1]


def _rows(matrices: Sequence[csr_array], lows: Ints, highs: Ints) -> tuple[Floats, Ints, Ints]:
    """Stacked, as values, indices and offsets. SciPy's slicing would cost more than the product."""
    values, indices, lengths = [], [], []
    for matrix, low, high in zip(matrices, lows.tolist(), highs.tolist(), strict=True):
        offsets = matrix.indptr[low : high + 1]
        values.append(matrix.data[offsets[0] : offsets[-1]])
        indices.append(matrix.indices[offsets[0] : offsets[-1]])
        lengths.append(np.diff(offsets))
    return np.concatenate(values), np.concatenate(indices), offsets_of(np.concatenate(lengths))
