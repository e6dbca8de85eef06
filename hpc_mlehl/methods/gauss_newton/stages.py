"""The times of quenches, from short to long.

At short times the means are nearly linear in H, so a fit from zero has one minimum. It then follows
that minimum as ever later data sets are taken in. A fit without quenches has one stage.
"""

from bisect import bisect_left
from dataclasses import replace
from functools import lru_cache

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.gauss_newton.joint import JointFit
from hpc_mlehl.methods.gauss_newton.state import Stage
from hpc_mlehl.methods.gauss_newton.steps import Stepper

_LATER, _MOST_STAGES = 3.01, 8  # times as long as the stage before
_EARLIER = 0.85  # times a time that was too late, at most
_LEVEL = 0.03  # of the objective, in one step
_NEAR, _NEAR_FOR_ALL = 0.06, 0.3  # in units of the inputs: typically, and at most


class Stages:
    def __init__(self, fit: JointFit) -> None:
        self._times = times = np.unique([branch.time for branch in fit.branches if branch.time])
        self.horizons = horizons = times[:1].tolist() or [0.0]
        later = max(_LATER, (times[-1] / times[0]) ** (1 / _MOST_STAGES)) if len(times) else 0
        while len(rest := times[times > horizons[-1]]):
            horizons.append(float(rest[rest <= later * horizons[-1]].max(initial=rest[0])))
        self._until = lru_cache(maxsize=_MOST_STAGES)(fit.until)

    def fit(self, stage: Stage) -> JointFit:
        return self._until(self.horizon(stage), self.is_early(stage))

    def horizon(self, stage: Stage) -> float:
        return min(float(self.horizons[stage.number]), stage.latest)

    def last(self, stage: Stage) -> Stage:
        return replace(stage, number=bisect_left(self.horizons[:-1], stage.latest))

    def is_early(self, stage: Stage) -> bool:
        return stage != self.last(stage)

    def shortened(self, stage: Stage) -> Stage:
        """The last stage, if this one is too late. The earliest time is always kept."""
        enough = self._times[self._times <= _EARLIER * self.horizon(stage)]
        before = self.horizons[max(stage.number - 1, 0)]
        return self.last(Stage(latest=float(enough.max(initial=before))))


def has_settled(here: Stepper) -> bool:
    """In an early stage. Its steps are damped, so a short one may be one of many."""
    if not is_near(here, here.step):
        return False
    return here.fall <= _LEVEL * here.value or is_near(here, here.step * here.value / here.fall)


def is_near(here: Stepper, change: Floats) -> bool:
    """Whether the next stage would find the same minimum from a point that is off by so much."""
    moved = abs(here.moves @ (change * here.fit.counted))
    moved = moved[moved > 0]
    return not len(moved) or bool(
        np.sqrt(np.mean(moved**2)) <= _NEAR and moved.max() <= _NEAR_FOR_ALL
    )
