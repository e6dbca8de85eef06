"""What the orders that were left out would add, judged from those that were computed.

The sizes of successive orders fall about geometrically, so the rest is the last one times
r / (1 − r), with r the last ratio. Three things spoil that:

- In a uniform model an order is in effect one number, which passes through zero at some
  temperature. So an order is never believed to be much smaller than was expected.
- An order can vanish although later ones do not, as when the terms commute. Such a silent order
  gives no ratio. After two in a row, only loops that no cluster holds are taken to be left.
- Clusters above the cap are missing from their order. They are charged their share of the size
  that the order was expected to have.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats

_SAFETY = 1.2
_FIRST_RATIO = 0.3  # expected of the second order, for want of an earlier ratio
_LARGEST_RATIO = 0.8  # a series that falls more slowly is charged four times its last order
_STEEPEST_FALL = 0.25  # of the expected size; an order that is smaller may be so by accident
_SETTLED_ORDER, _LEAST_OF_LAST_RATIO = 4, 0.7  # from there on, so may a ratio that falls further
_LEAST_AFTER_ONE_RATIO = 0.05  # of the first order: a single ratio may be an accident altogether
_SILENT = 0.01  # of the expected size


@dataclass(frozen=True)
class Remainder:
    later: float  # of the orders that are still to come
    skipped: float  # of the clusters above the cap
    ratio: float


def skipped_shares(census: Floats, cap: int) -> Floats:
    """Of each order, the share above the cap. Larger clusters weigh more, so sites are counted."""
    sites = census * np.arange(census.shape[1])
    return np.asarray(sites[:, cap + 1 :].sum(axis=1) / np.maximum(sites.sum(axis=1), 1e-300))


def remainder(sizes: Floats, skipped: Floats) -> Remainder:
    """From the length of each order's contribution, and its `skipped_shares`."""
    last, ratio, gap, missing = max(float(sizes[1]), 1e-300), _FIRST_RATIO, 1, 0.0
    for order, (size, share) in enumerate(zip(sizes[2:], skipped[2:], strict=True), 2):
        expected = last * ratio**gap
        missing += expected * math.sqrt(share)
        size = math.hypot(size, expected * math.sqrt(share))
        if size <= _SILENT * expected:
            gap += 1
        else:
            size = max(size, _STEEPEST_FALL * expected)
            least = _LEAST_OF_LAST_RATIO * ratio * (order >= _SETTLED_ORDER)
            ratio = min(max((size / last) ** (1 / gap), least), _LARGEST_RATIO)
            last, gap = size, 1
    later = last * ratio**gap / (1 - ratio) if gap <= 2 else 0.0
    if len(sizes) == 3:
        later = max(later, _LEAST_AFTER_ONE_RATIO * float(sizes[1]))
    return Remainder(_SAFETY * (later + (gap > 1) * float(sizes[-1])), _SAFETY * missing, ratio)
