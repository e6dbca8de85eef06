"""Whether a ground state has the measured means at all.

There is one mean for each coefficient, but the scale of H moves no mean. So the best fit leaves
one thing over, the energy of the data less that of the ground state. It is positive for every
mixed or excited state, and negative for means that no state has.

    excess = θ·(measured means) − E₀(θ)        excess² / (θᵀ Σ θ) follows χ² under shot noise

Σ is the covariance of the fitted means, of shape (coefficient, coefficient).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import factorized

from hpc_mlehl.arrays import Floats, owners_of
from hpc_mlehl.interruption import long_call
from hpc_mlehl.measurements.covariance import Covariance
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.measurements.noise import effective_shots
from hpc_mlehl.methods.ground.linearisation import NEAR, GroundLinearisation
from hpc_mlehl.model.statistics.goodness import FitTest, least_tail
from hpc_mlehl.operators import spectra

Judgement = Literal["fits", "misfit", "undecided"]

_CLEAR_FAILURE = 1e-4  # so rare a false alarm may stop a run; a larger p only warns
_LEAST_SHARE = 0.05  # of a variance that correlations may leave, since they are only estimated
_MOST_DENSE = 4000  # measured means; more are tied, and have few sums
_TEST_WEIGHTS = np.array([0.45, 0.45, 0.1])  # of the energy, the deviance and the largest residual


def two_outcome_variance(means: Floats, low: Floats, high: Floats) -> Floats:
    """Of one shot that gives either `low` or `high`: the most that an operator can scatter."""
    return (high - means) * (means - low)


@dataclass(frozen=True)
class Readings:
    """The measured means, their noise, and how the means that are fitted follow from them."""

    data: Measurements
    recipes: csr_array  # (fitted, measured), without the operators' constants

    @cached_property
    def shots(self) -> Floats | None:
        return effective_shots(self.data)

    def least_residuals(self, differences: Floats) -> Floats:
        """The smallest that give these differences of the fitted means, and often the only ones."""
        return np.asarray(self._solve(differences) @ self.recipes)

    def covariance(self, residuals: Floats) -> Covariance:
        """Of the measured means, if the model's lie lower by `residuals`.

        Near the end of a spectrum a handful of rare outcomes decide, and a variance taken from the
        data or from the model alone can be far too small. So the larger counts, and one shot more.
        """
        assert self.shots is not None
        data, (low, high) = self.data, self._extremes
        seen, expected = (
            np.maximum(two_outcome_variance(means, low, high), 0) / self.shots
            for means in (data.means, data.means - residuals)
        )
        more = np.maximum(expected - seen, 0)
        if (outcomes := data.outcomes) is not None:  # those between the extremes scatter less
            deviations = outcomes.values - data.means[owners_of(outcomes.offsets)]
            squares = outcomes.counts * deviations**2
            seen = np.add.reduceat(squares, outcomes.offsets[:-1]) / self.shots**2
        variances = np.maximum(seen + more, ((high - low) / self.shots) ** 2)
        if data.correlations is None:
            return Covariance(csr_array(diags_array(variances)))
        correlated = data.correlations.of_sums(csr_array(diags_array(np.sqrt(seen))))
        return correlated.plus(csr_array(diags_array(variances - seen)))

    @cached_property
    def _extremes(self) -> Floats:
        return spectra.extremes(self.data.operators).T

    @cached_property
    def _solve(self) -> Callable[[Floats], Floats]:
        solve: Callable[[Floats], Floats] = factorized((self.recipes @ self.recipes.T).tocsc())
        return solve


@dataclass(frozen=True)
class Misfit:
    """What one θ leaves of the fitted means, and how much of that further work could mend."""

    theta: Floats
    here: GroundLinearisation
    target: Floats
    readings: Readings

    @property
    def differences(self) -> Floats:
        return self.target - self.here.means

    @property
    def relative(self) -> float:
        """The norm of the differences, relative to that of the means."""
        return float(np.linalg.norm(self.differences) / np.linalg.norm(self.target))

    def judged(self, tol: float) -> Judgement:
        """Exact means are held against `tol`, and noisy ones against their noise."""
        here, norm = self.here, np.linalg.norm
        engine = here.levels.error * np.sqrt(len(self.theta))
        if self.readings.shots is None:
            doubt = (norm(here.gradient) + norm(here.drift) + engine) / norm(self.target)
            fits, hopeless = self.relative <= tol, self.relative - doubt > tol
        else:
            # A rough response may overstate the next step's gain, or understate it twofold.
            doubt = self._gain + abs(self.theta @ here.drift) + engine * norm(self.theta)
            least = max(abs(self.excess) - float(doubt), 0)
            fits, hopeless = self.p_value >= _CLEAR_FAILURE, self._p_of(least) < _CLEAR_FAILURE
        return "fits" if fits else "misfit" if hopeless else "undecided"

    def is_certain(self, tol: float) -> bool:
        """Whether every θ misses the data, for a fit that ends short of the best one.

        The excess is convex in θ, so it cannot fall faster than its present slope.
        """
        here, size = self.here, float(np.linalg.norm(self.theta))
        slope = np.linalg.norm(here.gradient) + here.levels.error * np.sqrt(len(self.theta))
        least = float(here.excess - 2 * size * slope)
        if self.readings.shots is None:
            return least > tol * size * float(np.linalg.norm(self.target))
        return least > 0 and self._p_of(least) < _CLEAR_FAILURE

    @cached_property
    def covariance(self) -> Floats:
        """Σ."""
        readings = self.readings
        measured = readings.covariance(readings.least_residuals(self.differences))
        return (
            measured.of_sums(readings.recipes).dense()
            if len(readings.data) <= _MOST_DENSE
            else measured.among(readings.recipes.toarray())
        )

    @property
    def excess(self) -> float:
        """Of the data's energy, after the Newton step that is left, if that lowers its size."""
        excess = self.here.excess
        return max(excess - self._gain, 0.0) if excess > 0 else excess

    @property
    def p_value(self) -> float:
        """How often shot noise alone leaves so large an excess."""
        return self._p_of(self.excess)

    def test(self) -> FitTest:
        """With nothing measured beyond the terms, all residuals express the one excess."""
        p = self.p_value
        return FitTest(self.excess**2 / self._energy_variance, self._freedom, p, p, p)

    def standardised(self) -> Floats:
        """The measured operators' residuals, in their own standard deviations."""
        residuals = self.readings.least_residuals(self.differences)
        return np.asarray(residuals / np.sqrt(self.readings.covariance(residuals).diagonal()))

    def wider_test(self, residuals: Floats, response: Floats) -> tuple[FitTest, Floats]:
        """The test on all measured operators, and their residuals in standard deviations.

        `response` is −∂(measured means)/∂θ. The fit matched only the terms' means, so whatever
        another θ could explain of the others is first taken out.
        """
        covariance = self.readings.covariance(residuals).dense()
        errors = np.sqrt(covariance.diagonal())
        values, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
        roots = np.sqrt(np.maximum(values, _LEAST_SHARE))
        whitening, colouring = (axes / roots).T / errors, axes * roots
        with long_call(len(whitening), len(self.here.inverse)):
            movable = scipy.linalg.orth(whitening @ response @ self.here.inverse, 1e-8)
        left = whitening @ residuals
        left -= movable @ (left @ movable)
        shares = (colouring**2).sum(axis=1) - ((colouring @ movable) ** 2).sum(axis=1)
        sigmas = colouring @ left / np.sqrt(np.maximum(shares, _LEAST_SHARE))
        deviance, freedom = float(left @ left), len(left) - movable.shape[1] + self._freedom - 1
        overall = least_tail(freedom, deviance)
        largest = min(len(sigmas) * least_tail(1, (sigmas**2).max()), 1.0)
        joint = min(float((np.array([self.p_value, overall, largest]) / _TEST_WEIGHTS).min()), 1.0)
        return FitTest(deviance, freedom, joint, overall, largest), sigmas

    def _p_of(self, excess: float) -> float:
        return least_tail(self._freedom, excess**2 / self._energy_variance)

    @cached_property
    def _gain(self) -> float:
        """What the next Newton step takes off the excess, if it is short enough to be believed."""
        step = self.here.inverse @ self.here.gradient
        near = np.linalg.norm(step) < NEAR * np.linalg.norm(self.theta)
        return float(self.here.gradient @ step) / 2 if near else 0.0

    @cached_property
    def _energy_variance(self) -> float:
        uncorrelated = self.covariance.diagonal() @ self.theta**2
        return float(max(self.theta @ self.covariance @ self.theta, _LEAST_SHARE * uncorrelated))

    @cached_property
    def _freedom(self) -> float:
        """One, and a share for each direction so soft that θ cannot follow the noise along it.

        Such noise only ever lowers the excess, since the fit minimises that.
        """
        if self.excess >= 0:
            return 1.0
        curvatures, directions = self.here.modes
        noise = np.maximum(np.vecdot(directions.T, directions.T @ self.covariance), 1e-300)
        noise_curvature = -self.excess * noise / self._energy_variance
        return 1 + float(np.sum(noise_curvature / (np.maximum(curvatures, 0) + noise_curvature)))
