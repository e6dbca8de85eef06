"""The fit of a ground state around one θ: its objective, gradient and curvature.

The data fix only the direction of θ. The objective θ·(measured means) − E₀(θ) is convex and zero
at the truth, and is minimised at a fixed energy of the data. At the very end the likelihood's own
norm of θ is held fixed instead, which makes R parallel to H, as it is at the likelihood's maximum.
Low levels are mixed at a small temperature, which smooths over their crossings.

With the weights w ∝ exp(−E/T) of the low levels, the curvature is the response −∂⟨A⟩/∂θ, of shape
(operator, operator): the Kubo-Mori covariance among those levels over T, plus second-order
perturbation theory in all other states, which the engine supplies.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.ground.levels import Levels
from hpc_mlehl.engines.spectrum import kubo_mori_kernel
from hpc_mlehl.model.likelihood import Likelihood

FREE = 1e-12  # a direction of so little curvature changes nothing measurable
NEAR = 0.05  # a step this short, relative to θ, is within the linear regime
_SMALL_SHARE = 0.3  # a change of a step or of a curvature by less than this does not matter


@dataclass(frozen=True)
class GroundLinearisation:
    """Within the changes of θ that keep its normalisation."""

    levels: Levels
    temperature: float
    weights: Floats  # of the levels
    means: Floats
    variances: Floats  # of each measured mean, times mean(N)
    objective: float
    excess: float  # by how much the data's energy exceeds the model's
    gradient: Floats
    tangent: Floats  # orthonormal columns
    curvature: Floats  # in those
    likeliest: bool  # whether the normalisation is the likelihood's

    @cached_property
    def modes(self) -> tuple[Floats, Floats]:
        """The curvature's eigenvalues, and their directions as columns."""
        values, vectors = np.linalg.eigh(self.curvature)
        return values, self.tangent @ vectors

    @cached_property
    def inverse(self) -> Floats:
        """How θ follows the means."""
        values, directions = self.modes
        stiff = values >= FREE
        return np.asarray((directions[:, stiff] / values[stiff]) @ directions[:, stiff].T)

    @property
    def drift(self) -> Floats:
        """How the means follow the logarithm of the temperature."""
        energies = self.levels.energies
        heights = (energies - energies @ self.weights) / self.temperature
        return np.asarray(self.levels.diagonals @ (self.weights * heights))

    @property
    def cooling(self) -> Floats:
        """How the means change down to zero temperature.

        A doublet that is split by far less than the temperature shows no `drift`, and yet its two
        levels have different means.
        """
        return np.asarray(self.levels.diagonals[:, 0] - self.means)

    @property
    def free(self) -> Floats:
        """As columns, the directions that the means do not fix."""
        return self.modes[1][:, self.modes[0] < FREE]


def linearise(
    theta: Floats, levels: Levels, temperature: float, likelihood: Likelihood
) -> GroundLinearisation:
    """At a fixed energy of the data, or near the end at the likelihood's norm of θ."""
    weights, target = levels.weights(temperature), likelihood.target
    means = levels.diagonals @ weights
    variances = 1 / likelihood.information(means).diagonal()
    response = response_of(levels, temperature)
    excess = float(theta @ (target - means))
    objective = excess - temperature * float(weights @ np.log(np.maximum(weights, 1e-300)))

    def keeping(normal: Floats, likeliest: bool) -> GroundLinearisation:
        gradient = target - means - normal * excess / (theta @ normal)
        tangent = scipy.linalg.null_space(normal[None])
        state = levels, temperature, weights, means, variances, objective, excess
        return GroundLinearisation(
            *state, gradient, tangent, tangent.T @ response @ tangent, likeliest
        )

    likeliest = keeping(variances * theta, True)
    if theta @ target >= 0:  # only the paper's rule strays this far
        return likeliest
    plain = keeping(-target, False)
    step, other = (plain.inverse @ each.gradient for each in (plain, likeliest))
    differs = np.linalg.norm(other - step) > _SMALL_SHARE * np.linalg.norm(step)
    near = np.linalg.norm(other) < NEAR * np.linalg.norm(theta)
    # Under the likelihood's norm the problem is convex only while the excess adds little curvature.
    softest = plain.modes[0][plain.modes[0] >= FREE].min(initial=np.inf)
    convex = abs(excess) * variances.max() / (variances @ theta**2) < _SMALL_SHARE * softest
    return likeliest if differs and near and convex else plain


def response_of(levels: Levels, temperature: float) -> Floats:
    """−∂(means)/∂θ."""
    weights = levels.weights(temperature)
    kernel = kubo_mori_kernel(levels.energies, weights, temperature)
    centred = levels.elements - np.multiply.outer(levels.diagonals @ weights, np.eye(len(weights)))
    rows = (centred * np.sqrt(kernel / temperature)).reshape(len(centred), -1)
    return np.asarray(levels.outer_response(weights) + (rows @ rows.conj().T).real)
