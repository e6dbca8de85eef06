"""The likelihood's maximum with fewer coefficients than measured operators, or with a prior.

The means then cannot all match. The gradient is C·R on the terms, and since C is symmetric it
takes only the means at H ± εR. The curvature is Fisher's, C W C, plus the prior's.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Mask
from hpc_mlehl.engines.thermal import Precision
from hpc_mlehl.learning.basis import Basis
from hpc_mlehl.learning.likelihood import Likelihood
from hpc_mlehl.learning.gibbs.problem import ROUNDING, Causes, GibbsModel, Point, Problem, matching_point

_LONGEST_PROBE = 0.05


class GeneralLikelihood(Problem):
    """Minimises (N_tot·M + Σ θ²/2σ²) / mean(N) over the θ of the ansatz."""

    def __init__(
        self,
        model: GibbsModel,
        basis: Basis,
        likelihood: Likelihood,
        noisy: bool,
        widths: Floats | float | None,
        free: Mask | None = None,
    ) -> None:
        """`widths` are the prior's, in θ; `free` overrides which operators have a coefficient."""
        super().__init__(model, basis, likelihood)
        self._noisy = noisy
        self.free = (basis.local if free is None else free).astype(float)
        # The terms that share a coefficient share its one prior.
        shares = self.free + basis.shared.sign().T @ (1 / np.diff(basis.shared.indptr))
        self.precision = np.zeros(self.size) if widths is None else shares / widths**2
        self.precision /= likelihood.mean_shots
        self.parameters = int(self.free.sum()) + basis.shared.shape[0]
        self.determined = float(self.parameters)  # how many of them the data fix, not the prior
        self._weights = csr_array((self.size, self.size))
        self.shared_shifts = self._shared_root = np.empty((0, self.size))

    def evaluate(self, theta: Floats, precision: Precision, cutoff: int) -> Point:
        found = self.model.evaluate(theta, precision, cutoff)
        direction = self.likelihood.likelihood_gradient(found.means)
        # This balances the cubic term of the difference against the evaluations' noise.
        reach = min(precision.threshold ** (1 / 3), _LONGEST_PROBE)
        slope = max(self.peak(direction), 1e-300) / reach
        above, below = (
            self.model.evaluate(theta + sign * direction / slope, precision, cutoff)
            for sign in (1, -1)
        )
        gradient = (below.means - above.means) * (slope / 2) + self.precision * theta
        errors = Causes(
            iteration=(above.means + below.means - 2 * found.means) * (slope * reach / 3),
            trotter=(below.trotter_error - above.trotter_error) * (slope / 2),
            cutoff=(below.cutoff_error - above.cutoff_error) * (slope / 2),
            truncation=(found.truncation_error + ROUNDING) * (slope / 2),
        )
        return Point(theta, found, gradient, self.likelihood.relative_entropy(found.means), errors)

    def linearise(self, theta: Floats, means: Floats) -> None:
        self.curve(theta, [self.likelihood.information(means)])
        rounding = self.model.correlate(ROUNDING * (self._weights @ self.signs)[None])
        self.rounding = self.solve(rounding)[0]
        if self._noisy:
            self.scatter = self.typical_error()

    def typical_error(self) -> Floats:
        """One draw of how far shot noise moves θ."""
        draw = self.model.solve(self.signs[None], whitened=1)[0]
        draw += self.signs[: len(self._shared_root)] @ self._shared_root
        return np.asarray(draw / np.sqrt(self.likelihood.mean_shots))

    def curve(self, theta: Floats, couplings: Sequence[csr_array]) -> None:
        """The ranks invert the banded part. The few shared coefficients border it."""
        self._weights = couplings[0] if couplings else self._weights
        shortfall, diagonal = self.model.curve(theta, self.free, self.precision, couplings)
        self.shortfall = shortfall**2 if couplings else shortfall
        if self.basis.shared.nnz:
            shared = self.basis.shared.toarray()
            # How θ moves with each shared coefficient, once the local ones have adapted to it.
            self.shared_shifts = shifts = shared - self.model.solve(self._bend(shared))
            border = self._border(shifts) + (shifts * self.precision) @ shifts.T
            values, vectors = np.linalg.eigh(border)
            values = np.maximum(abs(values), max(ROUNDING * values[-1], 1e-100))
            self._shared_root = (vectors / np.sqrt(values)).T @ shifts
            diagonal = diagonal + (self._shared_root**2).sum(axis=0)
        self.determined = self.parameters - float(self.precision @ diagonal)

    def _bend(self, rows: Floats) -> Floats:
        """The curvature times each row."""
        return self.model.correlate(self.model.correlate(rows) @ self._weights)

    def _border(self, rows: Floats) -> Floats:
        """The curvature between the rows."""
        slopes = self.model.correlate(rows)
        return np.asarray(slopes @ self._weights @ slopes.T)

    def solve(self, gradients: Floats) -> Floats:
        shared = (gradients @ self._shared_root.T) @ self._shared_root
        return np.asarray(self.model.solve(gradients) + shared)

    def displacements(self, point: Point) -> Causes:
        found, own = point.found, point.gradient_errors
        assert own is not None
        states = np.array([found.truncation_error, own.truncation]) * self.signs
        truncation, in_difference = self.model.correlate(states, whitened=2)
        in_means = np.array([found.trotter_error, found.cutoff_error, truncation])
        errors = self.model.correlate(in_means @ self._weights)
        # The cubic term shrinks with the threshold, so it is booked as truncation.
        errors += [own.trotter, own.cutoff, in_difference + own.iteration]
        return self._causes(np.vstack([point.gradient, errors]), found.cutoff_error)

    def _causes(self, gradients: Floats, disagreement: Floats) -> Causes:
        causes = Causes(*self.solve(gradients))
        if not self.basis.shared.nnz:
            return causes
        # A shared coefficient feels the cut-off's error summed over a correlation length, of which
        # the seams show little if that is long. What they would do to local coefficients shows it.
        local = self.model.decorrelate(disagreement[None])[0]
        return replace(causes, cutoff=np.hypot(causes.cutoff, local))


class Projection(GeneralLikelihood):
    """Matches the means of the ansatz's terms only, summed where they are tied.

    Of all Gibbs states of the ansatz, that one has the least quantum relative entropy to the
    measured state. For exact means, whose misfit is the model's and not noise, it is the best fit.
    """

    def evaluate(self, theta: Floats, precision: Precision, cutoff: int) -> Point:
        return matching_point(self, theta, precision, cutoff)

    def linearise(self, theta: Floats, means: Floats) -> None:
        self.curve(theta, [])
        self.rounding = self.solve(ROUNDING * self.signs[None])[0]

    def _bend(self, rows: Floats) -> Floats:
        return self.model.correlate(rows)

    def _border(self, rows: Floats) -> Floats:
        border = self.model.correlate(rows) @ rows.T
        return np.asarray((border + border.T) / 2)

    def displacements(self, point: Point) -> Causes:
        found = point.found
        truncation = self.model.correlate((found.truncation_error * self.signs)[None], whitened=1)
        rows = [point.gradient, found.trotter_error, found.cutoff_error, truncation[0]]
        return self._causes(np.array(rows), found.cutoff_error)
