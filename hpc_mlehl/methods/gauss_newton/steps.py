"""The Levenberg-Marquardt step in the parameters p.

    p ← p − (A + λ D²)⁻¹ g

g and A are the `Objective`'s gradient and curvature. D holds the most that each parameter has moved
the coefficients, which makes the steps the same in any units, and keeps one that has lost its
effect from running away (Moré's scaling). Rough slopes leave the root of g where it is for exact
data, and within the noise otherwise, but it need not be the objective's minimum. So a step stands
if it lowers either the objective or the Newton step that is left.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.linalg import norm
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.model.objective import NormalEquations
from hpc_mlehl.model.parameters import Parametrisation

FIRST_DAMPING, DAMPING_FACTOR = 1e-3, 5.0  # λ, relative to the largest curvature
_OPEN = 1e-13  # a direction with so small a share of that curvature is not fixed by the data
_TOLERATED_RISE = 1.5  # of the objective, in a step that comes nearer to the root
_MOST_BEND, _NOISE = 0.25, 1e-12  # of the coefficients' change, and of the trust radius


@dataclass(frozen=True)
class Stepper:
    """The normal equations at some parameters, in the modes of D⁻¹ A D⁻¹."""

    equations: NormalEquations
    parametrisation: Parametrisation
    parameters: Floats
    earlier_scales: Floats

    @cached_property
    def jacobian(self) -> csr_array:
        return self.parametrisation.jacobian(self.parameters)

    @cached_property
    def scales(self) -> Floats:
        """D."""
        lengths: Floats = np.sqrt(self.jacobian.power(2).sum(axis=0))
        return np.maximum(self.earlier_scales, lengths)

    @cached_property
    def modes(self) -> tuple[Floats, Floats]:
        lengths = np.where(self.scales > 0, self.scales, 1)
        values, vectors = np.linalg.eigh(self.equations.curvature / np.outer(lengths, lengths))
        return values, vectors / lengths[:, None]

    @property
    def open_directions(self) -> Floats:
        values, directions = self.modes
        return directions[:, values <= _OPEN * values[-1]]

    def inverse(self, damping: float = 0.0) -> Floats:
        """Without the open directions."""
        values, directions = self.modes
        fixed = values > _OPEN * values[-1]
        kept = directions[:, fixed]
        return np.asarray(kept / (values[fixed] + damping * values[-1]) @ kept.T)

    def step(self, damping: float = 0.0) -> Floats:
        return np.asarray(-self.inverse(damping) @ self.equations.gradient)

    def trial(self, damping: float, shots: float) -> Floats:
        """Damped further while the coefficients leave the trust radius, or their tangent."""
        coefficients = self.parametrisation.coefficients
        present = coefficients(self.parameters)
        # The second part changes the most sensitive means by about 1, and lets a fit leave zero.
        radius = norm(present) + np.sqrt(shots / max(self.modes[0][-1], 1e-100))
        while (step := self.step(damping)).any():
            linear = self.jacobian @ step
            with np.errstate(all="ignore"):
                bend = norm(coefficients(self.parameters + step) - present - linear)
            if norm(linear) <= radius and bend <= _MOST_BEND * norm(linear) + _NOISE * radius:
                break
            damping = max(damping * DAMPING_FACTOR, _OPEN)
        return self.parameters + step

    def is_bettered_by(self, now: NormalEquations) -> bool:
        """Both Newton steps are measured by this curvature, or steeper slopes would win."""
        then, inverse = self.equations, self.inverse()
        nearer = now.gradient @ inverse @ now.gradient < then.gradient @ inverse @ then.gradient
        return bool(now.value < then.value or (nearer and now.value < _TOLERATED_RISE * then.value))
