"""The likelihood of the measured outcomes, as a function of the means x of a basis of operators.

Each spectral projector is an affine function of that basis, so its probability is q = q₀ + V x:

    M = −Σ (N_i / N_tot) p log q        R = Σ (N_i / N_tot) (p / q) P

These are the paper's Eqs. 7 and 3. V has the shape (outcome, basis operator).
The basis holds the Hamiltonian's terms and whatever else the projectors need, such as the
square of an operator with three outcomes.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import spsolve

from hpc_mlehl.arrays import Floats, Ints, Mask, owners_of
from hpc_mlehl.measurements.data import Outcomes

_TINY = 1e-15  # an engine's error can push a probability below zero
_SERIES_RANGE = 1e-4  # of r, within which three terms give r − log(1 + r) to rounding
_TO_BOUNDARY = 0.7  # the most that one Newton step may take off a probability


@dataclass(frozen=True)
class Likelihood:
    """M, its gradient and its Fisher information, at any means x."""

    outcomes: Outcomes
    uniform: Floats  # q₀, the probabilities at infinite temperature
    projectors: csr_array  # V
    matched: Floats | None  # the x with q = p, if the outcomes overdetermine nothing

    @cached_property
    def _operator_of(self) -> Ints:
        return owners_of(self.outcomes.offsets)

    @cached_property
    def _shots(self) -> Floats:
        return np.add.reduceat(self.outcomes.counts, self.outcomes.offsets[:-1])

    @cached_property
    def observed(self) -> Floats:
        """p."""
        return self.outcomes.counts / self._shots[self._operator_of]

    @cached_property
    def mean_shots(self) -> float:
        return float(self._shots.mean())

    @cached_property
    def weights(self) -> Floats:
        """N_i / mean(N), for each outcome."""
        return self._shots[self._operator_of] / self.mean_shots

    @property
    def operators(self) -> int:
        return len(self._shots)

    @property
    def freedoms(self) -> Ints:
        """Each operator's outcomes, less one."""
        return np.diff(self.outcomes.offsets) - 1

    @property
    def freedom(self) -> int:
        """How many independent frequencies were measured."""
        return len(self.uniform) - self.operators

    @cached_property
    def target(self) -> Floats:
        """The most likely means."""
        return self._pooled() if self.matched is None else self.matched

    @cached_property
    def on_edge(self) -> bool:
        """Whether the most likely means give some outcome no probability at all."""
        if self.matched is not None:
            return len(self._unseen) > 0
        return bool((self.uniform + self.projectors @ self.target).min() < 1e-11)

    def softened(self, pseudo_shots: float, least_contrast: float) -> tuple["Likelihood", Floats]:
        """As if so many shots of an infinite temperature were added to the data and the model.

        Then no outcome is impossible. Also each operator's contrast: the share of its own shots.
        """
        contrasts = np.maximum(self._shots / (self._shots + pseudo_shots), least_contrast)
        each, shots = contrasts[self._operator_of], self._shots[self._operator_of]
        counts = each * self.outcomes.counts + (1 - each) * shots * self.uniform
        projectors = csr_array(diags_array(each) @ self.projectors)
        outcomes = replace(self.outcomes, counts=counts)
        return replace(self, outcomes=outcomes, projectors=projectors), contrasts

    def excess(self, means: Floats) -> Floats:
        """q − p, without the cancellation of forming q first."""
        if self.matched is not None:
            excess = self.projectors @ (means - self.matched)
        else:
            excess = self.projectors @ means + (self.uniform - self.observed)
        return np.asarray(np.maximum(excess, _TINY - self.observed))

    def relative_entropy(self, means: Floats) -> float:
        """M − M₀."""
        return float(self.weights @ self._divergences(self.excess(means))) / self.operators

    def deviance(self, means: Floats) -> float:
        """Twice the logarithm of the likelihood ratio between q = p and the model."""
        return 2 * self.mean_shots * self.operators * self.relative_entropy(means)

    def excess_deviance(self, means: Floats) -> Floats:
        """By how much each operator's mean deviance exceeds that of χ² (Williams, 1976)."""
        expected = np.maximum(self._resolved(means) * self._shots[self._operator_of], 1)
        inverses = np.add.reduceat(1 / expected, self.outcomes.offsets[:-1])
        return np.asarray(np.maximum(inverses - 1 / self._shots, 0) / 6)

    def deviances_of(self, errors: Floats, means: Floats) -> Floats:
        """What independent `errors` of these `means` add to each operator's deviance."""
        squares = self.projectors.power(2) @ errors**2 / self._resolved(means)
        return np.asarray(self._shots * np.add.reduceat(squares, self.outcomes.offsets[:-1]))

    def totals(self, means: Floats, operators: Mask) -> tuple[float, float, float]:
        """Over some operators: N, N·(M − M₀) and N·M₀."""
        shots = (operators * self._shots)[self._operator_of]
        entropies = -self.observed * np.log(np.maximum(self.observed, 1e-300))
        divergences = self._divergences(self.excess(means))
        return float(operators @ self._shots), float(shots @ divergences), float(shots @ entropies)

    def residuals(self, means: Floats, standardised: bool) -> Floats:
        """Each measured mean less the model's, or that difference in standard deviations."""
        excess, firsts = self.excess(means), self.outcomes.offsets[:-1]
        differences = -np.add.reduceat(excess * self.outcomes.values, firsts)
        if not standardised:
            return differences
        deviances = 2 * self._shots * np.add.reduceat(self._divergences(excess), firsts)
        return np.copysign(np.sqrt(np.maximum(deviances, 0)), differences)

    def information(self, means: Floats, operators: Mask | None = None) -> csr_array:
        """W: Fisher's information on the means per mean(N), from all or from some operators."""
        masses = self.weights / self._resolved(means)
        if operators is not None:
            masses = masses * operators[self._operator_of]
        return csr_array(self.projectors.T @ diags_array(masses) @ self.projectors)

    def standard_scores(self, means: Floats) -> csr_array:
        """For two-outcome operators, the rows whose outer products add up to W."""
        masses = self.weights / self._resolved(means)
        return csr_array(diags_array(np.sqrt(masses[::2] + masses[1::2])) @ self.projectors[1::2])

    def _resolved(self, means: Floats) -> Floats:
        """q, kept from vanishing below what was seen through an engine's coarseness."""
        return np.maximum(self.observed + self.excess(means), 1e-3 * self.observed + 1e-12)

    def _divergences(self, excess: Floats) -> Floats:
        """p·(r − log(1 + r)) with r = q/p − 1. In their sum, no term cancels another."""
        ratio = excess * self._inverse_observed
        divergences = ratio * excess * (1 / 2 - ratio * (1 / 3 - ratio / 4))
        large = np.flatnonzero(abs(ratio) > _SERIES_RANGE)
        logarithms = np.log1p(np.maximum(ratio[large], _TINY - 1))
        divergences[large] = excess[large] - self.observed[large] * logarithms
        divergences[self._unseen] = excess[self._unseen]
        return divergences

    @cached_property
    def _unseen(self) -> Ints:
        return np.flatnonzero(self.observed == 0)

    @cached_property
    def _inverse_observed(self) -> Floats:
        return np.asarray(1 / np.where(self.observed > 0, self.observed, np.inf))

    @cached_property
    def minimum(self) -> float:
        """M₀, the value of M if q = p."""
        logarithms = np.log(np.maximum(self.observed, 1e-300))
        return -float(self.weights @ (self.observed * logarithms)) / self.operators

    def likelihood_gradient(self, means: Floats, g: float | None = None) -> Floats:
        """The components of R on the basis; or of R̃, with the tuning function f_g.

        The weights are N_i / mean(N). With the paper's N_i / N_tot, the step would shrink with
        the length of the chain.
        """
        excess = self.excess(means)
        model = self.observed + excess
        # Both are p/q − 1 or f_g(p/q) − 1: the projectors add up to 1, which does not matter.
        gain = -excess / model if g is None else -excess / (model + self.observed / (g - 1))
        return np.asarray(self.projectors.T @ (self.weights * gain))

    def _pooled(self) -> Floats:
        """Minimise M over x by Newton's method, for operators that share projectors."""
        masses = self.weights * np.maximum(self.observed, 1e-13)  # keeps q above zero
        means = np.zeros(self.projectors.shape[1])
        for _ in range(200):
            model = self.uniform + self.projectors @ means
            hessian = self.projectors.T @ diags_array(masses / model**2) @ self.projectors
            step = np.atleast_1d(spsolve(hessian.tocsc(), self.projectors.T @ (masses / model)))
            shrinkage = float(np.max(-(self.projectors @ step) / model))
            means += step * min(1.0, _TO_BOUNDARY / max(shrinkage, _TO_BOUNDARY))
            if abs(step).max() < 1e-15:
                break
        return means
