"""What the update rules minimise. They see coefficients go in and expectations come out."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.base import PatchedExpectations, Precision
from hpc_mlehl.learning.basis import Basis
from hpc_mlehl.learning.likelihood import Likelihood

_ROUNDING = 1e-15  # of a mean
_TRUST_SITES = 9  # a step is shortened smoothly, over this many sites


class GibbsModel(Protocol):
    def evaluate(self, theta: Floats, precision: Precision, cutoff: int) -> PatchedExpectations: ...

    def linearise(self, theta: Floats) -> float: ...

    def respond(self, residuals: Floats, whitened: int = 0) -> Floats: ...


@dataclass(frozen=True)
class Point:
    theta: Floats
    found: PatchedExpectations
    gradient: Floats
    relative_entropy: float


@dataclass(frozen=True)
class Displacements:
    """How far θ is from the optimum for each reason, as vectors."""

    newton: Floats
    trotter: Floats
    truncation: Floats
    cutoff: Floats


class MomentMatching:
    """With a coefficient for every measured operator, the likelihood peaks where the means match.

    That is the minimum of the convex log Z(θ) + θ·(measured means).
    """

    def __init__(
        self, model: GibbsModel, basis: Basis, likelihood: Likelihood, noise: Floats | None
    ) -> None:
        """`noise` holds the standard errors of the basis's means, where they are known."""
        self.basis, self.likelihood = basis, likelihood
        self.size = len(basis.operators)
        self._model, self._noise = model, noise
        self._signs = 1.0 - 2.0 * np.random.default_rng(0).integers(2, size=self.size)
        self.shortfall = 1.0
        self.rounding = self.scatter = np.zeros(self.size)

    def evaluate(self, theta: Floats, precision: Precision, cutoff: int) -> Point:
        found = self._model.evaluate(theta, precision, cutoff)
        entropy = self.likelihood.relative_entropy(found.means)
        return Point(theta, found, self.likelihood.target - found.means, entropy)

    def linearise(self, theta: Floats) -> None:
        """Also draws how far rounding and shot noise move θ, which changes only here."""
        self.shortfall = self._model.linearise(theta)
        levels = [_ROUNDING] if self._noise is None else [_ROUNDING, self._noise]
        self.rounding, *scatter = self.solve(np.array([self._signs * level for level in levels]))
        self.scatter = scatter[0] if scatter else self.scatter

    def solve(self, gradients: Floats) -> Floats:
        return self._respond(gradients, whitened=0)

    def displacements(self, point: Point) -> Displacements:
        found = point.found
        rows = [point.gradient, found.trotter_error, found.cutoff_error]
        rows.append(self._signs * found.truncation_error)
        newton, trotter, cutoff, truncation = self._respond(np.array(rows), whitened=1)
        return Displacements(newton, trotter, truncation, cutoff)

    def _respond(self, rows: Floats, whitened: int) -> Floats:
        responses = self._model.respond(rows, whitened)
        if solve := self.basis.cancellations:
            responses += 0.5 * np.array([solve(row) for row in rows])
        return responses

    def coefficients(self, theta: Floats) -> Floats:
        return self.basis.term_coefficients(theta)

    def peak(self, theta: Floats) -> float:
        """The largest coefficient of a Pauli string."""
        return float(abs(theta @ self.basis.operators.factors).max())

    def shortened(self, step: Floats, radius: float) -> Floats:
        """Scale a step down only where it is too long, lest one spot hold up a whole chain."""
        operators = self.basis.operators
        peaks = np.full(operators.strings.start[-1] + 1, radius)
        np.maximum.at(peaks, operators.strings.start, abs(step @ operators.factors))
        lowest = sliding_window_view(np.pad(radius / peaks, _TRUST_SITES - 1, "edge"), _TRUST_SITES)
        scales = sliding_window_view(lowest.min(axis=1), _TRUST_SITES).mean(axis=1)
        step = step * scales[operators.start]
        # Terms that nearly cancel may have been scaled differently.
        return np.asarray(step * min(1.0, radius / self.peak(step)))
