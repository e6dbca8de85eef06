"""Array types, and index arithmetic for ragged rows."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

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
