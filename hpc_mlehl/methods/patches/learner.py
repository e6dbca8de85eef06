"""Puts the fit on patches together from the data and the settings."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.response.whitener import KUBO_MORI_SITES
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.methods.costs import Costs, TrialRun
from hpc_mlehl.methods.gibbs.error_bars import without_maximum
from hpc_mlehl.methods.gibbs.learner import LocalQuadratic
from hpc_mlehl.methods.gibbs.task import GibbsTask
from hpc_mlehl.methods.learner import random_coefficients
from hpc_mlehl.methods.patches.costs import PatchCosts
from hpc_mlehl.methods.patches.error_bars import PatchOptimum
from hpc_mlehl.methods.patches.evaluation.chain import PatchedChain
from hpc_mlehl.methods.patches.evaluation.cutting import choose_geometry
from hpc_mlehl.methods.patches.fit import PatchFit
from hpc_mlehl.methods.patches.general import GeneralLikelihood, Projection
from hpc_mlehl.methods.patches.problem import MomentMatching, Problem
from hpc_mlehl.methods.patches.rules.newton import Newton
from hpc_mlehl.methods.patches.rules.registry import RULES
from hpc_mlehl.methods.patches.state import PatchState
from hpc_mlehl.model.reach.sparse_fields import response_span
from hpc_mlehl.model.statistics.findings import Findings
from hpc_mlehl.parallel.team import Team

_LARGEST_RANDOM_THETA = 1.5  # a colder start would cost more than the whole fit
# How far θ moves before the preconditioner is rebuilt. Next to a diagonalisation that is cheap.
_STALE, _STALE_IF_EXACT = 0.05, 0.001
_NAMED_GROWTH = 0.3  # of the fastest, from which a term is said to run away


class PatchLearner:
    """The `GibbsLearner` of a chain: chooses the patches, the objective and the update rule."""

    def __init__(self, team: Team, task: GibbsTask) -> None:
        self._team, self._task, options = team, task, task.options
        fitted, ansatz, operators = task.data_set.fitted, task.ansatz, task.basis.operators
        self.geometry, self._limits = choose_geometry(fitted, options)
        if ansatz is not None:  # its sums may be wider than any one measured operator
            both = fitted.operators.followed_by(ansatz.operators)
            if (both.stop - both.start).max() > self.geometry.width:
                terms = Terms(fitted.labels + ansatz.labels, both, origin="the ansatz")
                self.geometry, self._limits = choose_geometry(terms, options)
        if self.geometry.sites > KUBO_MORI_SITES:
            steps = response_span(operators, task.likelihood.target)
            self.geometry = replace(self.geometry, memory=steps * (self.geometry.width - 1))
        self._chain = PatchedChain(team, operators, self.geometry)
        rule = RULES[options.method](task.basis, options)
        newton = isinstance(rule, Newton)
        if not newton and not task.matches_all_means(None):
            raise InputError(
                f"--method {options.method} gives every measured operator a coefficient and has "
                "no prior; ties, a smaller ansatz and --prior need --method newton"
            )
        stale = _STALE_IF_EXACT if self.geometry.diagonalised and newton else _STALE
        self._problem = lru_cache(maxsize=1)(self._problem_under)
        self._fit = PatchFit(task, self._problem, rule, self._limits, stale)

    def begin(self) -> PatchState[Any]:
        task, options, problem = self._task, self._task.options, self._problem(None, False)
        theta = np.zeros(problem.size)
        if options.start == "random":
            values = task.ties.coefficients(random_coefficients(options.seed, task.ties.count))
            theta = task.basis.theta(options.beta_or_one * values)
            theta *= min(1.0, _LARGEST_RANDOM_THETA / problem.peak(theta))
        due = task.matches_all_means(None) and (options.method, options.start) == ("newton", "auto")
        return replace(self._fit.begin(theta), start_due=due)

    def advance(self, state: PatchState[Any]) -> PatchState[Any]:
        return self._fit.advance(state)

    def restarted(self, state: PatchState[Any]) -> PatchState[Any]:
        if state.best_report is None:
            return self.begin()
        return replace(
            self._fit.begin(state.best),
            iteration=state.iteration,
            accuracy=state.best_report.accuracy,
            best_means=state.best_means,
            anchor_means=state.best_means,
        )

    def local_quadratic(self, state: PatchState[Any]) -> LocalQuadratic:
        assert state.best_report is not None
        accuracy = state.best_report.accuracy
        problem = self._problem(state.prior, accuracy.folded)
        point = problem.evaluate(state.best, accuracy.precision(self._limits), accuracy.cutoff)
        solve = self._fit.linearised(problem, state).solve
        return LocalQuadratic(point.gradient, solve, problem.unknowns.precision)

    def coefficients(self, theta: Floats) -> Floats:
        return self._task.basis.term_coefficients(theta)

    def describe(self, state: PatchState[Any]) -> dict[str, Any]:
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
            "cutoff": accuracy.cutoff if len(layout) > 1 else self._task.options.cutoff or 0,
        }

    def assess(self, state: PatchState[Any]) -> Findings:
        task, report = self._task, state.best_report
        assert report is not None
        if state.status == "unbounded":
            growth = abs(self.coefficients(state.trial - state.best) * task.basis.term_scales)
            fastest = np.argsort(-growth, kind="stable")
            runaways = fastest[growth[fastest] >= _NAMED_GROWTH * growth.max()]
            return without_maximum(task, state.best_means, runaways.tolist())
        problem = self._problem(state.prior, report.accuracy.folded)
        common = self._team, task, problem.unknowns, report, state.best, state.best_means
        return PatchOptimum(*common, state, problem, self._chain, self._limits).findings()

    def attenuation(self, state: PatchState[Any]) -> float:
        return float(self._chain.attenuations(state.best).mean())

    def costs(self, trial_run: TrialRun) -> Costs:
        return PatchCosts.measured(self._team, self.geometry, self._task, trial_run)

    def _problem_under(self, estimated: float | None, folded: bool) -> Problem:
        task, chain = self._task, self._chain.folded if folded else self._chain
        general = Projection if task.projecting else GeneralLikelihood
        kind = MomentMatching if task.matches_all_means(estimated) else general
        return kind(chain, task.data_set, task.unknowns(estimated))
