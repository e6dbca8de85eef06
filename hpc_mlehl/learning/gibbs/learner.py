"""Puts the fit of a Gibbs state together from the data and the settings."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError
from hpc_mlehl.learning.statistics import uncertainty
from hpc_mlehl.learning.basis import Basis, formulate
from hpc_mlehl.learning.gibbs.fit import Fit, Goal
from hpc_mlehl.learning.gibbs.general import GeneralLikelihood, Projection
from hpc_mlehl.learning.gibbs.problem import MomentMatching, Problem
from hpc_mlehl.learning.gibbs.rules.newton import Descent, Newton, Rule
from hpc_mlehl.learning.state import FitState
from hpc_mlehl.measurements.data import Ansatz, Measurements, Terms
from hpc_mlehl.measurements.noise import effective_shots
from hpc_mlehl.patches.chain import PatchedChain
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.patches.cutting import choose_geometry
from hpc_mlehl.learning.learner import Findings, random_coefficients
from hpc_mlehl.runs.settings import Settings

_LARGEST_RANDOM_THETA = 1.5
_PAPER_RATES = {"qlg": 1.0, "qlg-plain": 0.1}  # as γβ
_NAMED_DIRECTIONS = 8


class GibbsLearner:
    def __init__(
        self, team: Team, data: Measurements, ansatz: Ansatz | None, settings: Settings
    ) -> None:
        self._team, self._data, self._ansatz, self._settings = team, data, ansatz, settings
        self._fitted = data if data.held_out is None else data.take(np.flatnonzero(~data.held_out))
        self.geometry, self._limits = choose_geometry(self._fitted, settings)
        self._basis, self._likelihood = formulate(self._fitted, ansatz)
        if ansatz is not None:  # its sums may be wider than any one measured operator
            both = self._fitted.operators.followed_by(ansatz.operators)
            if (both.stop - both.start).max() > self.geometry.width:
                terms = Terms(self._fitted.labels + ansatz.labels, both, origin="the ansatz")
                self.geometry, self._limits = choose_geometry(terms, settings)
        self._noisy = effective_shots(data) is not None
        self._chain = PatchedChain(team, self._basis.operators, self.geometry)
        if isinstance(settings.prior, float) and not self._noisy:
            raise InputError("--prior needs data with shots or stderr, to be weighed against")
        self._projecting = settings.objective == "auto" and not self._noisy
        newton = settings.method == "newton"
        if not newton and (not self._basis.saturated or isinstance(settings.prior, float)):
            raise InputError(
                f"--method {settings.method} gives every measured operator a coefficient and has "
                "no prior; ties, a smaller ansatz and --prior need --method newton"
            )
        # Next to a diagonalisation the preconditioner is cheap, and a fresh one saves iterations.
        stale = 0.001 if self.geometry.engine == "exact" and newton else 0.05
        goal = Goal(settings.tol, settings.iteration_limit, self._limits, stale)
        auto_prior = newton and self._noisy and settings.prior == "auto"
        self._fit = Fit(self._problem, self._rule(), goal, auto_prior)

    def begin(self) -> FitState:
        theta = np.zeros(len(self._basis.operators))
        if self._settings.start == "random":
            ties = np.arange(len(self._data)) if self._ansatz is None else self._ansatz.ties
            values = random_coefficients(self._settings.seed, ties.max() + 1)
            theta = self._basis.theta(self._settings.beta_or_one * values[ties])
            theta *= min(1.0, _LARGEST_RANDOM_THETA / self._fit.problem.peak(theta))
        return self._fit.begin(theta)

    def advance(self, state: FitState) -> FitState:
        return self._fit.advance(state)

    def coefficients(self, theta: Floats) -> Floats:
        return self._basis.term_coefficients(theta)

    def describe(self, state: FitState) -> dict[str, Any]:
        report, geometry = state.best_report, self.geometry
        accuracy = (report or state).accuracy
        layout = geometry.layout(accuracy.cutoff)
        prior: dict[str, Any] | None = None
        if state.prior is not None:
            prior = {"sigma": state.prior, "on": "β·coefficient·norm", "estimated": True}
        elif isinstance(self._settings.prior, float):
            prior = {"sigma": self._settings.prior, "on": "coefficient", "estimated": False}
        return {
            "negative_log_likelihood": report
            and self._likelihood.minimum + report.relative_entropy,
            "objective": "moments"
            if self._projecting and not self._basis.saturated
            else "likelihood",
            "prior": prior,
            "engine": geometry.engine,
            "sites": geometry.sites,
            "widest_term": geometry.width,
            "patches": len(layout),
            "patch_size": layout.size,
            "cutoff": accuracy.cutoff if len(layout) > 1 else self._settings.cutoff or 0,
        }

    def assess(self, state: FitState, fixed: int | None) -> Findings:
        if state.status == "unbounded" or not self._noisy:
            residuals = np.full(len(self._data), np.nan)
            fitted = slice(None) if self._data.held_out is None else ~self._data.held_out
            residuals[fitted] = self._likelihood.residuals(state.best_means, self._noisy)
            if state.status != "unbounded":
                return Findings(residuals)
            return Findings(residuals, summary={"runaway_terms": self._runaway_terms(state)})

        data, basis, likelihood, chain = self._data, self._basis, self._likelihood, self._chain
        theta, means = state.best, state.best_means
        assert state.best_report is not None
        accuracy = state.best_report.accuracy
        precision, cutoff = accuracy.precision(self._limits), accuracy.cutoff
        if len(data) > len(self._fitted):
            basis, likelihood = formulate(data, self._ansatz)
            width = int((basis.operators.stop - basis.operators.start).max())
            geometry = replace(self.geometry, width=width, patch_size=None)
            if geometry.engine == "tenpy" or geometry.sites > geometry.layout(1).size:
                geometry = replace(geometry, engine="purification")
            chain = PatchedChain(self._team, basis.operators, geometry)
            theta = basis.theta(self.coefficients(theta))
            if geometry.ring:
                cutoff = min(cutoff, (geometry.sites - width) // 2)
            means = chain.evaluate(theta, precision, cutoff).means
        widths = self._widths(basis, state.prior)
        free = np.ones(len(theta), dtype=bool) if basis.saturated and widths is None else None
        problem = GeneralLikelihood(chain, basis, likelihood, True, widths, free)
        found = uncertainty.assess(
            problem, theta, means, data.correlations, data.held_out, fixed, (precision, cutoff)
        )
        summary = {"goodness_of_fit": asdict(found.test)} if found.test else {}
        return Findings(found.residuals, found.variances, found.covariances, summary)

    def _problem(self, estimated: float | None) -> Problem:
        widths = self._widths(self._basis, estimated)
        if self._basis.saturated and widths is None:
            return MomentMatching(self._chain, self._basis, self._likelihood, self._noisy)
        kind = Projection if self._projecting else GeneralLikelihood
        return kind(self._chain, self._basis, self._likelihood, self._noisy, widths)

    def _widths(self, basis: Basis, estimated: float | None) -> Floats | float | None:
        """The prior's, in θ."""
        if not isinstance(sigma := self._settings.prior, float):
            return estimated
        coefficients = np.full(len(basis.term_rows), sigma * self._settings.beta_or_one)
        return basis.theta(coefficients) + ~basis.is_term

    def _rule(self) -> Rule:
        settings = self._settings
        if settings.method == "newton":
            return Newton()
        beta, likelihood = settings.beta_or_one, self._likelihood
        if settings.method == "gd":
            # μ ← μ − γ·∂(log Z + β μ·means)/∂μ, in the units of the user's operators.
            squares = (
                self._basis.theta(self._basis.term_norms)
                + ~self._basis.is_term * self._basis.term_norms.min() ** 2
            )
            metric = squares / squares.max()
            rates = settings.rates(unit=beta**2 * float(squares.max()))
            return Descent(lambda point: metric * point.gradient, 1.0, rates)
        return Descent(
            lambda point: likelihood.likelihood_gradient(point.found.means, settings.tuning),
            _PAPER_RATES[settings.method],
            settings.rates(unit=beta),
        )

    def _runaway_terms(self, state: FitState) -> list[str]:
        """The terms that were still growing fastest."""
        growth = abs(self.coefficients(state.trial - state.best) * self._basis.term_norms)
        fastest = np.argsort(-growth, kind="stable")[:_NAMED_DIRECTIONS]
        labels = (self._ansatz or self._data).labels
        return [labels[k] for k in fastest.tolist() if growth[k] >= 0.3 * growth.max()]
