"""The error of a sum over pieces, from how its last orders have changed it.

A symmetry can make every other order small, so the last two changes are both carried forward.
"""

from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats

_SLOWEST, _FASTEST = 0.8, 0.05  # of the ratios between successive changes
_NOTHING = 1e-13  # of a mean: a change by rounding alone


@dataclass(frozen=True)
class OrdersLeft:
    errors: Floats  # (guess, data set, string)
    ratio: float  # by which an order shrinks them, in the data set where they are the largest

    @classmethod
    def of(cls, sums: Floats, at_least: float = 0.0) -> "OrdersLeft":
        """`sums` are (order, data set, string), the last order first.

        The error is `at_least` so many times the last change.
        """
        changes = sums[:-1] - sums[1:]
        last, before, earlier = np.sqrt(np.mean(changes**2, axis=2)) + _NOTHING
        ratios = np.minimum(last / before, np.sqrt(last / earlier))
        ratios = np.where(last > before, ratios, np.maximum(last / before, np.sqrt(last / earlier)))
        ratios = np.clip(ratios, _FASTEST, _SLOWEST)
        gains = ratios / (1 - ratios)
        guesses = np.array([np.maximum(gains, at_least), gains * ratios])[:, :, None] * changes[:2]
        return cls(guesses, float(ratios[(gains * last).argmax()]))

    @property
    def size(self) -> float:
        return float(np.sqrt((self.errors**2).sum(axis=(1, 2)).max()))
