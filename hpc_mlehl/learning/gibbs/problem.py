"""What the update rules minimise. They see coefficients go in and expectations come out."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.thermal import PatchedExpectations, Precision
from hpc_mlehl.learning.basis import Basis
from hpc_mlehl.learning.likelihood import Likelihood

ROUNDING = 1e-15  # of a mean
_TRUST_SITES = 9  # a step is shortened smoothly, over this many sites


class GibbsModel(Protocol):
    """See `parallel.chain.PatchedChain`."""

    def evaluate(self, theta: Floats, precision: Precision, cutoff: int) -> PatchedExpectations: ...

    def linearise(self, theta: Floats) -> float: ...

    def curve(
        self, theta: Floats, free: Floats, precision: Floats, couplings: Sequence[csr_array]
    ) -> tuple[float, Floats]: ...

    def solve(self, rows: Floats, whitened: int = 0) -> Floats: ...

    def correlate(self, rows: Floats, whitened: int = 0) -> Floats: ...

    def decorrelate(self, rows: Floats) -> Floats: ...

    def assess(self, free: Floats, precision: Floats, terms: Floats) -> Floats: ...


@dataclass(frozen=True)
class Causes:
    """One vector for each reason why θ is not the optimum."""

    iteration: Floats
    trotter: Floats
    cutoff: Floats
    truncation: Floats


@dataclass(frozen=True)
class Point:
    theta: Floats
    found: PatchedExpectations
    gradient: Floats
    relative_entropy: float
    gradient_errors: Causes | None = None  # beyond those that follow from the means'


class Problem(ABC):
    def __init__(self, model: GibbsModel, basis: Basis, likelihood: Likelihood) -> None:
        self.model, self.basis, self.likelihood = model, basis, likelihood
        self.size = len(basis.operators)
        self.signs = 1.0 - 2.0 * np.random.default_rng(0).integers(2, size=self.size)
        # Set by `linearise`: how far the preconditioner may fall short, and one draw each of how
        # far rounding and shot noise move θ.
        self.shortfall = 1.0
        self.rounding = self.scatter = np.zeros(self.size)

    @abstractmethod
    def evaluate(self, theta: Floats, precision: Precision, cutoff: int) -> Point: ...

    @abstractmethod
    def linearise(self, theta: Floats, means: Floats) -> None: ...

    @abstractmethod
    def solve(self, gradients: Floats) -> Floats:
        """The preconditioner times each row."""

    @abstractmethod
    def displacements(self, point: Point) -> Causes:
        """How far θ is from the optimum."""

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
        if not self.basis.shared.nnz:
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
    return Point(
        theta, found, likelihood.target - found.means, likelihood.relative_entropy(found.means)
    )


class MomentMatching(Problem):
    """With a coefficient for every measured operator, the likelihood peaks where the means match.

    That is the minimum of the convex log Z(θ) + θ·(measured means).
    """

    def __init__(
        self, model: GibbsModel, basis: Basis, likelihood: Likelihood, noisy: bool
    ) -> None:
        super().__init__(model, basis, likelihood)
        self._noisy = noisy

    @property
    def on_edge(self) -> bool:
        return self.likelihood.on_edge

    def evaluate(self, theta: Floats, precision: Precision, cutoff: int) -> Point:
        return matching_point(self, theta, precision, cutoff)

    def linearise(self, theta: Floats, means: Floats) -> None:
        self.shortfall = self.model.linearise(theta)
        levels = [ROUNDING * self.signs]
        if self._noisy:
            information = self.likelihood.mean_shots * self.likelihood.information(means).diagonal()
            levels.append(self.signs / np.sqrt(information))
        self.rounding, *scatter = self.solve(np.array(levels))
        self.scatter = scatter[0] if scatter else self.scatter

    def solve(self, gradients: Floats, whitened: int = 0) -> Floats:
        responses = self.model.solve(gradients, whitened)
        if solve := self.basis.cancellations:
            responses += 0.5 * np.array([solve(row) for row in gradients])
        return responses

    def displacements(self, point: Point) -> Causes:
        found = point.found
        rows = [point.gradient, found.trotter_error, found.cutoff_error]
        # Truncation is an error of the state, so a soft mode amplifies it by a root only.
        return Causes(*self.solve(np.array([*rows, self.signs * found.truncation_error]), 1))
