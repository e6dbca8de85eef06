"""From measurements to the operators that are evaluated, and the likelihood on their means.

The basis O spans the ansatz's terms and the projectors of all measured outcomes. θ and the means x
have one entry for each O, and the outcomes' probabilities are q = q₀ + V x (see `likelihood`).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import factorized

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Ansatz, Measurements, Outcomes
from hpc_mlehl.measurements.noise import effective_shots
from hpc_mlehl.model.likelihood import Likelihood
from hpc_mlehl.operators import graphs, spectra
from hpc_mlehl.operators.dependence import independent_expansion
from hpc_mlehl.operators.projectors import spectral_features
from hpc_mlehl.operators.table import Operators

_MOST_SHARED_ENTRIES = 2 * 10**8  # each far-flung tie costs a few dense vectors
_INVERSE_ITERATIONS, _CANCELLING = 8, 20  # they find the norm of the inverse Gram; this is large


@dataclass(frozen=True)
class Basis:
    """Independent traceless operators of norm 1, sorted along the chain: βH = Σ θ·operator."""

    operators: Operators
    term_rows: Ints  # where the user's terms are; neighbours that are tied share one operator
    term_norms: Floats
    shared: csr_array  # for each tie between distant terms, the θ of a coefficient of 1
    saturated: bool  # whether every operator has a coefficient of its own

    @cached_property
    def is_term(self) -> Mask:
        return np.bincount(self.term_rows, minlength=len(self.operators)) > 0

    @cached_property
    def local(self) -> Mask:
        """The terms whose coefficient is not shared with distant ones."""
        local = self.is_term.copy()
        local[self.shared.indices] = False
        return local

    def theta(self, coefficients: Floats) -> Floats:
        """From the coefficients of the user's terms in βH."""
        theta = np.zeros(len(self.operators))
        theta[self.term_rows] = coefficients * self.term_norms
        return theta

    def term_coefficients(self, theta: Floats) -> Floats:
        """βH brought back to the user's terms, by orthogonal projection if it has others."""
        own = theta[self.term_rows]
        if self.saturated and not self.is_term.all():
            terms, solve = self._projection
            own = own + solve(terms @ ((theta * ~self.is_term) @ self.operators.factors))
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
        for _ in range(_INVERSE_ITERATIONS):
            vector = solve(vector / np.linalg.norm(vector))
        return solve if np.linalg.norm(vector) > _CANCELLING else None

    @cached_property
    def _projection(self) -> tuple[csr_array, Callable[[Floats], Floats]]:
        terms = self.operators.factors[self.term_rows]
        return terms, factorized((terms @ terms.T).tocsc())


def formulate(data: Measurements, ansatz: Ansatz | None = None) -> tuple[Basis, Likelihood]:
    """Without an ansatz the terms are the measured operators. With one, the data must span it."""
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

    terms, term_of, shared = data.operators, np.arange(len(data)), csr_array((0, len(data)))
    if ansatz is not None:
        terms, term_of, shared = _tied_terms(ansatz)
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
    saturated = ansatz is None or (len(terms) == len(features) and not shared.nnz)
    shared = _renumbered(shared, rows)
    basis = Basis(features.take(order), rows[term_of], terms.norms[term_of], shared, saturated)
    matched = None if matched is None else matched[order]
    return basis, replace(likelihood, projectors=_renumbered(projectors, rows), matched=matched)


def _two_outcomes(data: Measurements) -> Outcomes:
    """A bare mean says no more than a measurement of the two extreme outcomes with that mean."""
    values = spectra.extremes(data.operators)
    shares = abs(values[:, ::-1] - data.means[:, None]) / np.diff(values)
    shots = effective_shots(data)
    counts = shares if shots is None else shares * shots[:, None]
    return Outcomes(2 * np.arange(len(data) + 1), values.ravel(), counts.ravel())


def _tied_terms(ansatz: Ansatz) -> tuple[Operators, Ints, csr_array]:
    """Tied neighbours added up, which sum each term went into, and the ties that remain."""
    operators, ties = ansatz.operators, ansatz.ties
    first, last = np.full(ties.max() + 1, operators.start.max()), np.zeros(ties.max() + 1, int)
    np.minimum.at(first, ties, operators.start)
    np.maximum.at(last, ties, operators.stop)
    distant = (last - first > (operators.stop - operators.start).max())[ties]
    if ties.max() + 1 < len(ties) and not graphs.form_a_chain(operators):
        distant = _on_several_supports(ansatz)
    groups = np.where(distant, len(first) + np.arange(len(ties)), ties)
    term_of = np.unique(groups, return_inverse=True)[1]
    terms = operators.combined(eye_array(term_of.max() + 1, format="csr")[term_of].T)
    names, tie_of = np.unique(ties[distant], return_inverse=True)
    if len(names) * max(len(terms), len(names) ** 2 // 100) > _MOST_SHARED_ENTRIES:
        raise InputError(f"{len(names)} ties between distant terms are too many for this system")
    places = tie_of, term_of[distant]
    shared = csr_array((operators.norms[distant], places), shape=(len(names), len(terms)))
    return terms, term_of, shared


def _on_several_supports(ansatz: Ansatz) -> Mask:
    """The terms whose tie covers more sites than any one of its terms.

    On a lattice, nearby positions may be distant sites, which a sum of terms would join.
    """
    operators, ties = ansatz.operators, ansatz.ties
    touched = abs(operators.factors) @ graphs.incidence(operators, operators.sites_in_use)
    together = csr_array(eye_array(ties.max() + 1, format="csr")[ties].T @ touched)
    largest = np.zeros(ties.max() + 1, dtype=int)
    np.maximum.at(largest, ties, np.diff(touched.indptr))
    return np.asarray(np.diff(together.indptr) > largest)[ties]


def _renumbered(matrix: csr_array, columns: Ints) -> csr_array:
    parts = matrix.data, columns[matrix.indices], matrix.indptr
    return csr_array(parts, shape=(matrix.shape[0], len(columns)))
