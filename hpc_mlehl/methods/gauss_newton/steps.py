"""The Gauss-Newton step from one point, within the bounds and a trust region.

    p ← p − (A + λ)⁻¹ g

g and A are the objective's gradient and curvature. The damping λ grows until the inputs of the
models move little enough, and along their tangent (Levenberg and Marquardt). Rough slopes leave the
root of g where it is for exact data, and within the noise otherwise, but it need not be the
objective's minimum. So a step stands if it lowers either the objective or the step that is left.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

import numpy as np
from numpy.linalg import norm
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Mask
from hpc_mlehl.methods.gauss_newton.curvature import FitCurvature, Inverse
from hpc_mlehl.methods.gauss_newton.joint import JointFit

_GROWTH = 0.5  # of an input: what a step may add to it, beside one unit
_MOST_BEND, _NOISE = 0.25, 1e-12  # of the inputs' change, and of their size
_DAMPING_FACTOR, _LOCAL_FACTOR, _MOST_TRIES = 3.0, 0.7, 200
_TOLERATED_RISE = 1.5  # of the objective, in a step that comes nearer to the root
_SIGNIFICANT_PULL = 1.0  # in standard deviations, for a wild mode to be followed
_MOST_PINNINGS = 5
_SMALL_FALL = 0.2  # of the objective
_FLATTER, _STEEPER, _LONGEST_STRETCH = 0.6, 1.5, 8.0


@dataclass(frozen=True)
class Stepper:
    fit: JointFit
    point: Floats
    means: Sequence[Floats]
    slopes: Sequence[csr_array]
    anchor: Floats  # the point at which those were taken

    @cached_property
    def moves(self) -> csr_array:
        return self.fit.moves(self.point)

    @cached_property
    def value(self) -> float:
        return self.fit.value(self.point, self.means)

    @cached_property
    def gradient(self) -> Floats:
        return self.fit.gradient(self.point, self.means, self.slopes)

    @cached_property
    def curvature(self) -> FitCurvature:
        return self.fit.curvature(self.anchor, self.means, self.slopes)

    @cached_property
    def inverse(self) -> Inverse:
        """Without the parameters that a bound holds back."""
        pinned = self._outward(-self.gradient)
        for _ in range(_MOST_PINNINGS):
            inverse = self.fit.inverse(self.curvature, ~pinned)
            if not (
                more := self._outward(-inverse.solve(self.gradient, self._followed(inverse)))
            ).any():
                break
            pinned |= more
        return inverse

    @cached_property
    def unbounded_inverse(self) -> Inverse:
        everything = np.ones(len(self.point), bool)
        return self.fit.inverse(self.curvature, everything) if self.on_bound.any() else self.inverse

    @property
    def on_bound(self) -> Mask:
        parameters = self.fit.parameters
        return (self.point <= parameters.lower) | (self.point >= parameters.upper)

    @cached_property
    def step(self) -> Floats:
        """Undamped."""
        return -self.inverse.solve(self.gradient, self._followed(self.inverse))

    @property
    def fall(self) -> float:
        """Of the objective, as the slopes promise it for the step."""
        return -float(self.gradient @ self.step) / 2

    def stretched_step(self, before: "Stepper") -> Floats:
        """Along the last move, by the curvature that was met there (a secant).

        A large misfit makes a valley flatter than the slopes say, and plain steps creep along it;
        or steeper, and they swing from side to side.
        """
        if self.fall > _SMALL_FALL * self.value:  # then the misfit is no lasting one
            return self.step
        move = self.point - before.point
        expected = move @ (pushed := self.curvature.times(move))
        met = move @ (self.gradient - before.gradient)
        is_as_said = _FLATTER * expected < met < _STEEPER * expected
        if self.anchor is before.anchor or not expected or is_as_said:
            return self.step
        stretch = expected / max(met, expected / _LONGEST_STRETCH)
        return np.asarray(self.step + (stretch - 1) * (self.step @ pushed) / expected * move)

    def trial(self, trust: float, step: Floats) -> tuple[Floats, float]:
        """By this step, or within this share of the trust region; and the share that it takes."""
        fit, parameters, units = self.fit, self.fit.parameters, self.fit.units(self.point)
        inputs = fit.inputs(self.point) / units
        room = 1 + _GROWTH * abs(inputs)
        for move in islice(chain([step], self._damped_steps()), _MOST_TRIES):
            trial = np.clip(self.point + move, parameters.lower, parameters.upper)
            linear = self.moves @ (trial - self.point)
            taken = float(np.max(abs(linear) / room))
            if (
                taken <= trust
                and self.gradient @ (trial - self.point) <= 0
                and fit.is_possible(trial)
            ):
                with np.errstate(over="ignore"):
                    bend = norm(fit.inputs(trial) / units - inputs - linear)
                if bend <= _MOST_BEND * norm(linear) + _NOISE * norm(room):
                    return trial, taken
        return self.point, 0.0

    def _damped_steps(self) -> Iterator[Floats]:
        """Ever shorter."""
        followed = self._followed(inverse := self.inverse.spectral)
        damping, local_share = inverse.values[followed].min(initial=np.inf) / _DAMPING_FACTOR, 1.0
        local = -inverse.solve(self.gradient, np.zeros_like(followed))
        while True:
            local_share *= _LOCAL_FACTOR
            yield local_share * local - (inverse.solve(self.gradient, followed, damping) + local)
            damping *= _DAMPING_FACTOR

    def is_bettered_by(self, point: Floats, means: Sequence[Floats]) -> bool:
        """Both steps that are left are measured by these slopes, or steeper ones would win."""
        if (value := self.fit.value(point, means)) < self.value:
            return True
        gradient = self.fit.gradient(point, means, self.slopes)
        left = gradient @ self.inverse.solve(gradient, self._followed(self.inverse))
        return bool(left <= -self.gradient @ self.step and value <= _TOLERATED_RISE * self.value)

    def _outward(self, step: Floats) -> Mask:
        lower, upper = self.fit.parameters.lower, self.fit.parameters.upper
        return ((self.point <= lower) & (step < 0)) | ((self.point >= upper) & (step > 0))

    def _followed(self, inverse: Inverse) -> Mask:
        pulled = (self.gradient @ inverse.modes) ** 2 > _SIGNIFICANT_PULL**2 * inverse.values
        return inverse.fixed | (inverse.wild & pulled)
