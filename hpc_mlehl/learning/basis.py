"""From measurements to the operators that are evaluated, and the likelihood on their means."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import factorized

from hpc_mlehl.arrays import Floats, Ints, owners_of
from hpc_mlehl.learning.likelihood import Likelihood
from hpc_mlehl.measurements.data import Measurements, Outcomes
from hpc_mlehl.operators import spectra
from hpc_mlehl.operators.dependence import independent_expansion
from hpc_mlehl.operators.projectors import spectral_features
from hpc_mlehl.operators.table import Operators


@dataclass(frozen=True)
class Basis:
    """Independent traceless operators of norm 1, sorted along the chain: βH = Σ θ·operator."""

    operators: Operators
    term_rows: Ints  # where the user's terms are
    term_norms: Floats

    def term_coefficients(self, theta: Floats) -> Floats:
        """βH brought back to the user's terms, by orthogonal projection if it has others."""
        own = theta[self.term_rows]
        if len(own) < len(theta):
            others = theta.copy()
            others[self.term_rows] = 0
            terms, solve = self._projection
            own = own + solve(terms @ (others @ self.operators.factors))
        return own / self.term_norms

    @cached_property
    def cancellations(self) -> Callable[[Floats], Floats] | None:
        """The inverse Gram matrix, if long sums of the operators nearly cancel, as Zᵢ − Zᵢ₊₁ do.

        The preconditioner is local, and cannot see how little such sums change the state.
        """
        factors = self.operators.factors
        if factors.nnz == factors.shape[1]:
            return None
        solve: Callable[[Floats], Floats] = factorized((factors @ factors.T).tocsc())
        vector = np.random.default_rng(0).normal(size=len(self.operators))
        for _ in range(8):
            vector = solve(vector / np.linalg.norm(vector))
        return solve if np.linalg.norm(vector) > 20 else None

    @cached_property
    def _projection(self) -> tuple[csr_array, Callable[[Floats], Floats]]:
        terms = self.operators.factors[self.term_rows]
        return terms, factorized((terms @ terms.T).tocsc())


def formulate(data: Measurements) -> tuple[Basis, Likelihood]:
    outcomes = data.outcomes or _two_outcomes(data)
    operator_of = owners_of(outcomes.offsets)
    totals = np.add.reduceat(outcomes.counts, outcomes.offsets[:-1])
    observed = outcomes.counts / totals[operator_of]
    features, uniform, projectors = spectral_features(
        data.operators, outcomes.offsets, outcomes.values
    )
    own = (data.means - data.operators.constants) / data.operators.norms
    matched: Floats | None = own
    if len(features) > len(data):
        # The mean of a feature F is Σ p·F(λ), and V = q₀·F(λ).
        matched = np.concatenate([own, (projectors.T @ (observed / uniform))[len(data) :]])
        independent, expansion = independent_expansion(features)
        if not independent.all():
            features = features.take(np.flatnonzero(independent))
            projectors, matched = projectors @ expansion, None
    order = np.argsort(features.start, kind="stable")
    rows = np.empty_like(order)
    rows[order] = np.arange(len(order))
    projectors = csr_array(
        (projectors.data, rows[projectors.indices], projectors.indptr), shape=projectors.shape
    )
    weights = (totals / totals.mean())[operator_of]
    likelihood = Likelihood(
        observed,
        uniform,
        projectors,
        weights,
        len(data),
        None if matched is None else matched[order],
    )
    return Basis(features.take(order), rows[: len(data)], data.operators.norms), likelihood


def effective_shots(data: Measurements) -> Floats | None:
    """N_i: as given, or the number of two-outcome shots that would give the standard error."""
    if data.outcomes is not None or data.stderr is None or not data.stderr.any():
        return data.shots
    low, high = spectra.extremes(data.operators).T
    # An error of zero means that one outcome was never seen, not that the mean is exact.
    errors = np.where(data.stderr > 0, data.stderr, data.stderr[data.stderr > 0].min())
    return np.asarray(
        np.maximum((high - data.means) * (data.means - low), errors * (high - low)) / errors**2
    )


def _two_outcomes(data: Measurements) -> Outcomes:
    """A bare mean says no more than a measurement of the two extreme outcomes with that mean."""
    values = spectra.extremes(data.operators)
    shares = abs(values[:, ::-1] - data.means[:, None]) / np.diff(values)
    shots = effective_shots(data)
    counts = shares if shots is None else shares * shots[:, None]
    return Outcomes(2 * np.arange(len(data) + 1), values.ravel(), counts.ravel())
