"""Values along an axis of sites, as sums and extremes in bins that add up piece by piece."""

from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Tensor

BINS = 192  # in a row; a multiple of each number of parts that `Bins.totals` is asked for


@dataclass(frozen=True)
class Ruler:
    """An axis of places, and the user's site at some or all of them."""

    length: int
    places: Ints  # rising
    sites: Ints

    @classmethod
    def of(cls, sites: Ints) -> "Ruler":
        return cls(len(sites), np.arange(len(sites)), sites)


@dataclass(frozen=True)
class Bins:
    """Only the bins that hold anything are listed."""

    numbers: Ints  # rising
    low: Floats
    high: Floats
    sums: dict[str, Tensor]

    @classmethod
    def of(cls, numbers: Ints, low: Tensor, high: Tensor, **summands: Tensor) -> "Bins":
        """Gathers the entries that have the same number."""
        filled, own = np.unique(numbers, return_inverse=True)
        lowest, highest = np.full(len(filled), np.inf), np.full(len(filled), -np.inf)
        np.minimum.at(lowest, own, np.asarray(low, float))
        np.maximum.at(highest, own, np.asarray(high, float))
        sums = {name: np.bincount(own, summand) for name, summand in summands.items()}
        return cls(filled, lowest, highest, sums)

    @classmethod
    def along(
        cls, rows: Ints | int, places: Tensor, ends: Tensor, values: Floats, **summands: Tensor
    ) -> "Bins":
        """In rows of `BINS`. `ends` are the first and the last place of each value's row."""
        first, last = ends
        columns = ((places - first) * BINS // (last - first + 1)).clip(0, BINS - 1)
        summands |= {"count": np.ones(len(values)), "place": places, "value": values}
        return cls.of(rows * BINS + columns.astype(np.int64), values, values, **summands)

    def __add__(self, other: "Bins") -> "Bins":
        numbers = np.append(self.numbers, other.numbers)
        sums = {name: np.append(own, other.sums[name]) for name, own in self.sums.items()}
        low, high = np.append(self.low, other.low), np.append(self.high, other.high)
        return Bins.of(numbers, low, high, **sums)

    def row(self, row: int) -> "Bins":
        own = self.numbers // BINS == row
        sums = {name: sums[own] for name, sums in self.sums.items()}
        return Bins(self.numbers[own], self.low[own], self.high[own], sums)

    def means(self, name: str) -> Floats:
        return np.asarray(self.sums[name] / self.sums["count"])

    def totals(self, name: str, parts: int = 1) -> Floats:
        """Of so many equal parts of each row, one after the other."""
        size = (self.numbers[-1] // BINS + 1) * parts
        return np.asarray(
            np.bincount(self.numbers // (BINS // parts), self.sums[name], size), float
        )


def corners(points: Tensor) -> Floats:
    """Two opposite ones of the box around points (point, axis), or none around none."""
    return np.array([points.min(axis=0), points.max(axis=0)] if len(points) else points, float)
