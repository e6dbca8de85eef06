"""What the update rules minimise. They see coefficients go in and expectations come out.

With βH = Σ θ·O and as many coefficients as measured means m, the likelihood peaks at the minimum of

    F(θ) = log Z(θ) + θ·m,       ∇F = m − ⟨O⟩,       ∇²F = C, the Kubo-Mori covariance

All vectors have one entry for each operator of the basis.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.thermal import PatchedExpectations, Precision
from hpc_mlehl.methods.patches.evaluation.chain import PatchedChain
from hpc_mlehl.model.curvature import ROUNDING
from hpc_mlehl.model.data_set import DataSet
from hpc_mlehl.model.response import InverseResponse
from hpc_mlehl.model.unknowns import Unknowns

_GRAM_SHARE = 0.5  # local directions are then preconditioned twice, so only half is added
_TRUST_SITES = 9  # a step is shortened smoothly, over this many sites


@dataclass(frozen=True)
class Causes:
    """One vector for each reason why θ is not the optimum."""

    iteration: Floats
    trotter: Floats
    cutoff: Floats
    truncation: Floats


@dataclass(frozen=True)
class Point:
    """One evaluation of the objective."""

    theta: Floats
    found: PatchedExpectations
    gradient: Floats
    relative_entropy: float
    gradient_errors: Causes | None = None  # beyond those that follow from the means'


@dataclass(frozen=True)
class Linearisation:
    """A problem's curvature at one θ, and what follows from it."""

    solve: Callable[[Floats], Floats]  # the preconditioner times each row
    displacements: Callable[[Point], Causes]  # how far a nearby point is from the optimum
    shortfall: float  # the factor by which the preconditioner may be too small
    rounding: Floats  # one draw of how far rounding moves θ
    scatter: Floats  # and one of how far shot noise does
    determined: float  # how many coefficients the data fix, rather than a prior


class Problem(ABC):
    """An objective in θ: its gradient at a point, and its curvature around one."""

    def __init__(self, model: PatchedChain, data_set: DataSet, unknowns: Unknowns) -> None:
        self.model, self.unknowns, self.noisy = model, unknowns, data_set.noisy
        self.basis, self.likelihood = data_set.basis, data_set.likelihood
        self.size = len(self.basis.operators)
        self.signs = 1.0 - 2.0 * np.random.default_rng(0).integers(2, size=self.size)

    @abstractmethod
    def evaluate(self, theta: Floats, precision: Precision, cutoff: int) -> Point: ...

    @abstractmethod
    def linearise(self, theta: Floats, means: Floats) -> Linearisation: ...

    @property
    def on_edge(self) -> bool:
        """Whether the optimum is known to lie at infinity."""
        return False

    def coefficients(self, theta: Floats) -> Floats:
        return self.basis.term_coefficients(theta)

    def peak(self, theta: Floats) -> float:
        """The largest coefficient of a Pauli string."""
        factors = self.basis.operators.factors
        strings = theta if factors.nnz == self.size else theta @ factors
        return float(max(strings.max(), -strings.min()))

    def shortened(self, step: Floats, radius: float) -> Floats:
        """Scale a step down only where it is too long, lest one spot hold up a whole chain."""
        operators = self.basis.operators
        if not self.unknowns.shared.nnz:
            peaks = np.full(operators.strings.start[-1] + 1, radius)
            np.maximum.at(peaks, operators.strings.start, abs(step @ operators.factors))
            padded = np.pad(radius / peaks, _TRUST_SITES - 1, "edge")
            lowest = sliding_window_view(padded, _TRUST_SITES).min(axis=1)
            step = step * sliding_window_view(lowest, _TRUST_SITES).mean(axis=1)[operators.start]
        # Terms that nearly cancel may have been scaled differently.
        return np.asarray(step * min(1.0, radius / self.peak(step)))


def matching_point(problem: Problem, theta: Floats, precision: Precision, cutoff: int) -> Point:
    """With the gradient of log Z(θ) + θ·(measured means)."""
    found, likelihood = problem.model.evaluate(theta, precision, cutoff), problem.likelihood
    gradient = likelihood.target - found.means
    return Point(theta, found, gradient, likelihood.relative_entropy(found.means))


class MomentMatching(Problem):
    """With a coefficient for every measured operator: the minimum of F, where the means match."""

    @property
    def on_edge(self) -> bool:
        return self.likelihood.on_edge

    def evaluate(self, theta: Floats, precision: Precision, cutoff: int) -> Point:
        return matching_point(self, theta, precision, cutoff)

    def linearise(self, theta: Floats, means: Floats) -> Linearisation:
        return self.linearised_by(self.model.inverse_response(theta), means)

    def linearised_by(self, inverse: InverseResponse, means: Floats) -> Linearisation:
        def solve(gradients: Floats, whitened: int = 0) -> Floats:
            responses = inverse.solve(gradients, whitened)
            if inverse_gram := self.basis.cancellations:
                responses += _GRAM_SHARE * np.array([inverse_gram(row) for row in gradients])
            return responses

        def displacements(point: Point) -> Causes:
            found = point.found
            rows = [point.gradient, found.trotter_error, found.cutoff_error]
            # Truncation is an error of the state, so a soft mode amplifies it by a root only.
            return Causes(*solve(np.array([*rows, self.signs * found.truncation_error]), 1))

        errors = [ROUNDING * self.signs]
        if self.noisy:
            information = self.likelihood.mean_shots * self.likelihood.information(means).diagonal()
            errors.append(self.signs / np.sqrt(information))
        rounding, scatter, *_ = *solve(np.array(errors)), np.zeros(self.size)
        return Linearisation(solve, displacements, inverse.shortfall, rounding, scatter, self.size)
