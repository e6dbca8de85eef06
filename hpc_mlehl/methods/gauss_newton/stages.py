"""The times of quenches, from short to long.

At short times the means are nearly linear in H, so a fit from zero has one minimum. It then follows
that minimum as ever later data sets are taken in. A fit without quenches has one stage.
"""

from functools import lru_cache

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.gauss_newton.joint import JointFit
from hpc_mlehl.methods.gauss_newton.steps import Stepper

_LATER, _MOST_STAGES = 3.01, 8  # times as long as the stage before
_NEAR, _NEAR_FOR_ALL = 0.06, 0.3  # in units of the inputs: typically, and at most


class Stages:
    def __init__(self, fit: JointFit) -> None:
        times = np.unique([branch.time for branch in fit.branches if branch.time])
        self.horizons = times[:1].tolist() or [0.0]
        later = max(_LATER, (times[-1] / times[0]) ** (1 / _MOST_STAGES)) if len(times) else 0
        while len(rest := times[times > self.horizons[-1]]):
            self.horizons.append(
                float(rest[rest <= later * self.horizons[-1]].max(initial=rest[0]))
            )
        self._until = lru_cache(maxsize=_MOST_STAGES)(fit.until)

    def fit(self, stage: int, dropped: int = 0) -> JointFit:
        """With the last so many stages `dropped`."""
        return self._until(self.horizons[stage], stage < len(self) - 1 - dropped)

    def __len__(self) -> int:
        return len(self.horizons)


def is_near(here: Stepper, change: Floats) -> bool:
    """Whether the next stage would find the same minimum from a point that is off by so much."""
    moved = abs(here.moves @ change)
    moved = moved[moved > 0]
    return not len(moved) or bool(
        np.sqrt(np.mean(moved**2)) <= _NEAR and moved.max() <= _NEAR_FOR_ALL
    )
