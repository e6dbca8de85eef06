"""Array types, and index arithmetic for ragged rows and for groups of equal rows."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Bytes: TypeAlias = NDArray[np.uint8]
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Tensor: TypeAlias = NDArray[Any]  # real or complex


def offsets_of(counts: Ints) -> Ints:
    """Where each ragged row begins, followed by the total length."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def owners_of(offsets: Ints) -> Ints:
    """The row of every entry."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def take_rows(offsets: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """The offsets of the chosen rows laid end to end, and the indices of their entries."""
    counts = offsets[rows + 1] - offsets[rows]
    taken = offsets_of(counts)
    return taken, np.arange(taken[-1]) + np.repeat(offsets[rows] - taken[:-1], counts)


def numbered(keys: Sequence[Hashable]) -> Ints:
    """The same number for equal keys, counted from 0 in the order of their first rows."""
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return np.fromiter(map(numbers.__getitem__, keys), np.int64, len(keys))


def first_rows(values: Tensor) -> Ints:
    """Where each distinct value first stands, from the least value up."""
    return np.unique(values, return_index=True)[1]


def row_labels(offsets: Ints, values: Ints) -> Ints:
    """A number for each ragged row, the same for two rows just if their values are."""
    values, lengths = values - values.min(initial=0), np.diff(offsets)
    labels, rows = np.zeros(len(lengths), dtype=np.int64), np.arange(len(lengths))
    span, taken = values.max(initial=0) + 1, 1
    for place in range(lengths.max(initial=0)):
        rows = rows[lengths[rows] > place]
        so_far = labels[rows] * span + values[offsets[rows] + place]
        distinct, which = np.unique(so_far, return_inverse=True)
        labels[rows], taken = taken + which, taken + len(distinct)
    return labels


def labels_of(*columns: Tensor) -> Ints:
    """A number for each row of a table, the same for two rows just if their values are."""
    ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in columns])
    return row_labels(np.arange(len(ranks) + 1) * len(columns), ranks.ravel())
