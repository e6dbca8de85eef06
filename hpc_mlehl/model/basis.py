"""From measurements to the operators that are evaluated, and the likelihood on their means.

The basis O spans the projectors of all measured outcomes. The means x have one entry for each O,
and the outcomes' probabilities are q = q₀ + V x (see `likelihood`). A state that is fitted by its
means of the terms has those among the O, so that βH = Σ θ·O. `unknowns` says how θ may vary.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import factorized

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.measurements.data import Measurements, Outcomes, Terms
from hpc_mlehl.measurements.noise import effective_shots
from hpc_mlehl.model.likelihood import Likelihood
from hpc_mlehl.model.parameters import Ties
from hpc_mlehl.operators import graphs, spectra
from hpc_mlehl.operators.dependence import independent_expansion
from hpc_mlehl.operators.projectors import spectral_features
from hpc_mlehl.operators.table import Operators

_INVERSE_ITERATIONS, _CANCELLING = 8, 20  # they find the norm of the inverse Gram; this is large


@dataclass(frozen=True)
class Basis:
    """Independent traceless operators of norm 1, sorted along the chain: βH = Σ θ·operator."""

    operators: Operators
    term_rows: Ints  # where the user's terms are; neighbours that are tied share one operator
    term_scales: Floats  # the θ there, if the term's coefficient in βH is 1
    saturated: bool  # whether every operator has a coefficient of its own

    @cached_property
    def is_term(self) -> Mask:
        return np.bincount(self.term_rows, minlength=len(self.operators)) > 0

    @cached_property
    def least_scale(self) -> float:
        """An error of θ divided by this bounds that of the coefficients."""
        return float(abs(self.term_scales).min())

    def theta(self, coefficients: Floats) -> Floats:
        """From the coefficients of the user's terms in βH."""
        theta = np.zeros(len(self.operators))
        theta[self.term_rows] = coefficients * self.term_scales
        return theta

    def term_coefficients(self, theta: Floats) -> Floats:
        """βH brought back to the user's terms, by orthogonal projection if it has others."""
        own = theta[self.term_rows]
        if self.saturated and not self.is_term.all():
            terms, solve = self._projection
            own = own + solve(terms @ ((theta * ~self.is_term) @ self.operators.factors))
        return own / self.term_scales

    def reader(self, term: int) -> Floats:
        """The row whose product with θ is this term's coefficient."""
        return np.asarray(
            np.eye(1, len(self.operators), self.term_rows[term]) / self.term_scales[term]
        )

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
        for _ in range(_INVERSE_ITERATIONS):
            vector = solve(vector / np.linalg.norm(vector))
        return solve if np.linalg.norm(vector) > _CANCELLING else None

    @cached_property
    def _projection(self) -> tuple[csr_array, Callable[[Floats], Floats]]:
        terms = self.operators.factors[self.term_rows]
        return terms, factorized((terms @ terms.T).tocsc())


def formulate(
    data: Measurements, ansatz: Terms | None = None, ties: Ties | None = None
) -> tuple[Basis, Likelihood]:
    """Without an ansatz the terms are the measured operators. With one, the data must span it.

    `ties` replace those that the ansatz states.
    """
    outcomes = data.outcomes or _two_outcomes(data)
    features, uniform, projectors = spectral_features(
        data.operators, outcomes.offsets, outcomes.values
    )
    likelihood = Likelihood(outcomes, uniform, projectors, matched=None)
    matched: Floats | None = (data.means - data.operators.constants) / data.operators.norms
    if matched is not None and len(features) > len(data):
        # The mean of a feature F is Σ p·F(λ), and V = q₀·F(λ).
        feature_means = projectors.T @ (likelihood.observed / uniform)
        matched = np.concatenate([matched, feature_means[len(data) :]])

    terms, term_of, scales = data.operators, np.arange(len(data)), data.operators.norms
    parameters = None
    if ansatz is not None:
        ties = ties or Ties.of(ansatz)
        parameters = ties.count
        terms, term_of, scales = _tied_neighbours_added(ansatz.operators, ties)
    if ansatz is not None or len(features) > len(data):
        # The terms come first, so that they are among the independent operators that remain.
        candidates = features if ansatz is None else terms.normalised().followed_by(features)
        independent, expansion = independent_expansion(candidates)
        expansion = expansion[len(candidates) - len(features) :]
        features, projectors = candidates.take(np.flatnonzero(independent)), projectors @ expansion
        square = expansion.shape[0] == expansion.shape[1]
        matched = factorized(expansion.tocsc())(matched) if square else None

    order = np.argsort(features.start, kind="stable")
    rows = np.empty_like(order)
    rows[order] = np.arange(len(order))
    saturated = parameters in (None, len(features))
    basis = Basis(features.take(order), rows[term_of], scales, saturated)
    matched = None if matched is None else matched[order]
    return basis, replace(likelihood, projectors=_renumbered(projectors, rows), matched=matched)


def _two_outcomes(data: Measurements) -> Outcomes:
    """A bare mean says no more than a measurement of the two extreme outcomes with that mean."""
    values = spectra.extremes(data.operators)
    shares = abs(values[:, ::-1] - data.means[:, None]) / np.diff(values)
    shots = effective_shots(data)
    counts = shares if shots is None else shares * shots[:, None]
    return Outcomes(2 * np.arange(len(data) + 1), values.ravel(), counts.ravel())


def _tied_neighbours_added(operators: Operators, ties: Ties) -> tuple[Operators, Ints, Floats]:
    """The sums, which of them each term went into, and the terms' `Basis.term_scales`."""
    numbers, count = ties.numbers, ties.count
    first, last = np.full(count, operators.start.max()), np.zeros(count, int)
    np.minimum.at(first, numbers, operators.start)
    np.maximum.at(last, numbers, operators.stop)
    distant = (last - first > (operators.stop - operators.start).max())[numbers]
    if count < len(numbers) and not graphs.form_a_chain(operators):
        distant = _on_several_supports(operators, ties)
    groups = np.where(distant, count + np.arange(len(numbers)), numbers)
    sums = Ties(np.unique(groups, return_inverse=True)[1], np.where(distant, 1.0, ties.weights))
    terms = operators.combined(sums.jacobian().T)
    return terms, sums.numbers, terms.norms[sums.numbers] / sums.weights


def _on_several_supports(operators: Operators, ties: Ties) -> Mask:
    """The terms whose tie covers more sites than any one of its terms.

    On a lattice, nearby positions may be distant sites, which a sum of terms would join.
    """
    touched = abs(operators.factors) @ graphs.incidence(operators, operators.sites_in_use)
    together = csr_array(abs(ties.jacobian()).T @ touched)
    largest = np.zeros(ties.count, dtype=int)
    np.maximum.at(largest, ties.numbers, np.diff(touched.indptr))
    return np.asarray(np.diff(together.indptr) > largest)[ties.numbers]


def _renumbered(matrix: csr_array, columns: Ints) -> csr_array:
    parts = matrix.data, columns[matrix.indices], matrix.indptr
    return csr_array(parts, shape=(matrix.shape[0], len(columns)))
