"""Puts the fit of a Gibbs state together from the data and the settings."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.response.whitener import KUBO_MORI_SITES
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.methods.learner import Findings, LocalQuadratic, random_coefficients
from hpc_mlehl.methods.patches import error_bars
from hpc_mlehl.methods.patches.error_bars import Optimum
from hpc_mlehl.methods.patches.evaluation.chain import PatchedChain
from hpc_mlehl.methods.patches.evaluation.cutting import choose_geometry
from hpc_mlehl.methods.patches.evaluation.thermal import errors_of, refined
from hpc_mlehl.methods.patches.fit import Fit, Goal
from hpc_mlehl.methods.patches.general import GeneralLikelihood, Projection
from hpc_mlehl.methods.patches.prediction import predicted
from hpc_mlehl.methods.patches.problem import MomentMatching, Problem
from hpc_mlehl.methods.patches.rules.newton import Newton
from hpc_mlehl.methods.patches.rules.registry import RULES
from hpc_mlehl.methods.patches.start import start_inverse
from hpc_mlehl.methods.patches.state import GibbsState
from hpc_mlehl.methods.task import Task
from hpc_mlehl.model.reach.sparse_fields import response_span
from hpc_mlehl.model.statistics.findings import of_exact
from hpc_mlehl.parallel.team import Team

_LARGEST_RANDOM_THETA = 1.5  # a colder start would cost more than the whole fit
# How far θ moves before the preconditioner is rebuilt. Next to a diagonalisation that is cheap.
_STALE, _STALE_IF_EXACT = 0.05, 0.001
_NAMED_TERMS, _NAMED_GROWTH = 8, 0.3  # of a runaway: so many terms, with this share of the fastest


class GibbsLearner:
    """The `Learner` of a thermal state: chooses the patches, the objective and the update rule."""

    def __init__(self, team: Team, task: Task) -> None:
        data, ansatz, settings = task.data, task.ansatz, task.options
        self._team, self._data, self._ansatz, self._settings = team, data, ansatz, settings
        self._task = task
        self._fitted, self._basis, self._likelihood = task.fitted, task.basis, task.likelihood
        self.geometry, self._limits = choose_geometry(self._fitted, settings.patches)
        if ansatz is not None:  # its sums may be wider than any one measured operator
            both = self._fitted.operators.followed_by(ansatz.operators)
            if (both.stop - both.start).max() > self.geometry.width:
                terms = Terms(self._fitted.labels + ansatz.labels, both, origin="the ansatz")
                self.geometry, self._limits = choose_geometry(terms, settings.patches)
        self._noisy = task.noisy
        if self.geometry.sites > KUBO_MORI_SITES:
            steps = response_span(self._basis.operators, self._likelihood.target)
            self.geometry = replace(self.geometry, memory=steps * (self.geometry.width - 1))
        self._chain = PatchedChain(team, self._basis.operators, self.geometry)
        rule = RULES[settings.method](self._basis, settings)
        newton = isinstance(rule, Newton)
        if not newton and (not self._basis.saturated or isinstance(settings.prior, float)):
            raise InputError(
                f"--method {settings.method} gives every measured operator a coefficient and has "
                "no prior; ties, a smaller ansatz and --prior need --method newton"
            )
        stale = _STALE_IF_EXACT if self.geometry.engine == "exact" and newton else _STALE
        auto_prior = newton and task.auto_prior
        limit = settings.iteration_limit
        goal = Goal(settings.tol, limit, self._limits, stale, auto_prior, task.tilt, task.fixed)
        self._problem = lru_cache(maxsize=1)(self._problem_under)
        self._fit = Fit(self._problem, rule, goal)

    def begin(self) -> GibbsState[Any]:
        theta = np.zeros(len(self._basis.operators))
        if self._settings.start == "random":
            ties = np.arange(len(self._data)) if self._ansatz is None else self._ansatz.ties
            values = random_coefficients(self._settings.seed, ties.max() + 1)
            theta = self._basis.theta(self._settings.beta_or_one * values[ties])
            theta *= min(1.0, _LARGEST_RANDOM_THETA / self._problem(None, False).peak(theta))
        matching = isinstance(self._problem(None, False), MomentMatching)
        due = matching and (self._settings.method, self._settings.start) == ("newton", "auto")
        return replace(self._fit.begin(theta), start_due=due)

    def advance(self, state: GibbsState[Any]) -> GibbsState[Any]:
        return self._fit.advance(state)

    def restarted(self, state: GibbsState[Any]) -> GibbsState[Any]:
        if state.best_report is None:
            return self.begin()
        return replace(
            self._fit.begin(state.best),
            iteration=state.iteration,
            accuracy=state.best_report.accuracy,
            best_means=state.best_means,
            anchor_means=state.best_means,
        )

    def local_quadratic(self, state: GibbsState[Any]) -> LocalQuadratic:
        assert state.best_report is not None
        accuracy = state.best_report.accuracy
        problem = self._problem(state.prior, accuracy.folded)
        assert isinstance(problem, GeneralLikelihood)
        point = problem.evaluate(state.best, accuracy.precision(self._limits), accuracy.cutoff)
        solve = self._fit.linearised(problem, state).solve
        return LocalQuadratic(point.gradient, solve, problem.unknowns.precision)

    def coefficients(self, theta: Floats) -> Floats:
        return self._basis.term_coefficients(theta)

    def describe(self, state: GibbsState[Any]) -> dict[str, Any]:
        report, geometry = state.best_report, self.geometry
        accuracy = (report or state).accuracy
        layout = (geometry.after_folding() if accuracy.folded else geometry).layout(accuracy.cutoff)
        ring: dict[str, Any] = {"folded": accuracy.folded}
        if report and self._limits.foldable and not accuracy.folded:
            ring["max_bond_to_fold"] = self._limits.max_bond_to_fold(report.largest_bond)
        return {
            **({"ring": ring} if geometry.ring else {}),
            **self._task.describe(report, state.prior),
            "engine": geometry.engine,
            "sites": geometry.sites,
            "widest_term": geometry.width,
            "patches": len(layout),
            "patch_size": layout.size,
            "cutoff": accuracy.cutoff if len(layout) > 1 else self._settings.cutoff or 0,
        }

    def assess(self, state: GibbsState[Any]) -> Findings:
        task, report = self._task, state.best_report
        assert report is not None
        if state.status == "unbounded":
            runaway = {"runaway_terms": self._runaway_terms(state)}
            return Findings(task.plain_residuals(state.best_means), summary=runaway)
        accuracy, problem = report.accuracy, self._problem(state.prior, report.accuracy.folded)
        quick = self._from_windows(state, problem)
        if quick and not error_bars.is_uneven(problem, state.best_means):
            return quick
        evaluation = accuracy.precision(self._limits), accuracy.cutoff

        def errors() -> Floats:
            return errors_of(*refined(self._chain, state.best, accuracy, self._limits, np.inf))

        step = state.trial - state.best
        at = Optimum(problem, state.best, state.best_means, *evaluation, step, errors)
        prediction = None
        if task.holds_out:
            fitted = self._likelihood.target if isinstance(problem, MomentMatching) else at.means
            cutting = self.geometry, accuracy, self._limits
            prediction = predicted(self._team, task, at.theta, fitted, *cutting)
        if not self._noisy:
            return of_exact(task, report, at.theta, at.means, errors, prediction)
        widths = task.widths(self._basis, state.prior)
        found = error_bars.findings(self._team, task, at, widths, prediction)
        if quick is None or quick.variances is None or found.variances is None:
            return found
        # The windows' response is the more exact nearby, and the patches' reaches further.
        return replace(found, variances=np.maximum(found.variances, quick.variances))

    def attenuation(self, state: GibbsState[Any]) -> float:
        return float(self._chain.attenuations(state.best).mean())

    def _from_windows(self, state: GibbsState[Any], problem: Problem) -> Findings | None:
        """Where noisy means are independent and all matched, so that there is no fit to test."""
        plain = self._noisy and self._data.correlations is None and not self._task.holds_out
        if not plain or state.prior is not None or self._likelihood.freedom > problem.size:
            return None
        if (inverse := start_inverse(state, problem)) is None:
            return None
        return error_bars.from_inverse(problem, inverse, state.best_means, self._task.fixed)

    def _problem_under(self, estimated: float | None, folded: bool) -> Problem:
        widths = self._task.widths(self._basis, estimated)
        chain = self._chain.folded if folded else self._chain
        if self._basis.saturated and widths is None:
            return MomentMatching(chain, self._basis, self._likelihood, self._noisy)
        kind = Projection if self._task.projecting else GeneralLikelihood
        return kind(chain, self._basis, self._likelihood, self._noisy, widths)

    def _runaway_terms(self, state: GibbsState[Any]) -> list[str]:
        """The terms that were still growing fastest."""
        growth = abs(self.coefficients(state.trial - state.best) * self._basis.term_norms)
        fastest = np.argsort(-growth, kind="stable")[:_NAMED_TERMS]
        labels = (self._ansatz or self._data).labels
        return [labels[k] for k in fastest.tolist() if growth[k] >= _NAMED_GROWTH * growth.max()]
