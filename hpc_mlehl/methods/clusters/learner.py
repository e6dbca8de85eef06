"""Puts the fit by clusters together."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.clusters import limits
from hpc_mlehl.methods.clusters.constrained import slope_at
from hpc_mlehl.methods.clusters.costs import cluster_costs
from hpc_mlehl.methods.clusters.error_bars import ClusterOptimum
from hpc_mlehl.methods.clusters.expansion.response import Unsolved
from hpc_mlehl.methods.clusters.fit import ClusterFit
from hpc_mlehl.methods.clusters.passes import Passes
from hpc_mlehl.methods.clusters.state import CLUSTERS, ClusterAccuracy, ClusterState
from hpc_mlehl.methods.costs import Costs, TrialRun
from hpc_mlehl.methods.gibbs.error_bars import without_maximum
from hpc_mlehl.methods.gibbs.learner import LocalQuadratic
from hpc_mlehl.methods.gibbs.task import GibbsTask
from hpc_mlehl.model.statistics.findings import Findings, without_error_bars


class ClusterLearner:
    """The `GibbsLearner` of any graph. Refuses one that is too dense for the cap."""

    def __init__(self, task: GibbsTask, passes: Passes, cap: int) -> None:
        limits.require_memory(cap, passes.expansion.team.room.rank_bytes)
        limits.require_sparse(passes.expansion, passes.sites, cap)
        self.passes, self.cap, self._task = passes, cap, task
        self._fit = ClusterFit(task, passes, cap)

    def begin(self) -> ClusterState:
        return self._fit.begin()

    def advance(self, state: ClusterState) -> ClusterState:
        return self._fit.advance(state)

    def restarted(self, state: ClusterState) -> ClusterState:
        if state.best_report is None or state.status == "unbounded":
            return self.begin()
        reach = state.best_report.accuracy
        return replace(
            self.begin(),
            trial=state.best,
            best=state.best,
            means=state.means,
            best_means=state.best_means,
            iteration=state.iteration,
            order=reach.order,
            largest=reach.cap if reach.cap < self.cap else None,
            scatter=state.scatter,
        )

    def local_quadratic(self, state: ClusterState) -> LocalQuadratic:
        assert state.best_report is not None
        model = self._fit.linear_model(state, state.best_means, state.best_report.accuracy)
        return slope_at(self._task, model, state.means, state.best)

    def coefficients(self, theta: Floats) -> Floats:
        return self._task.basis.term_coefficients(theta)

    def describe(self, state: ClusterState) -> dict[str, Any]:
        report, expansion = state.best_report, self.passes.expansion
        reach = (report.accuracy if report else ClusterAccuracy(state.order, self.cap, 0)).reach
        census = state.series.census if state.series else expansion.forecast(reach).census
        by_size = census[:, : reach.cap + 1].sum(axis=0)
        largest = int(np.flatnonzero(by_size)[-1])
        clusters: dict[str, Any] = {"order": reach.order, "largest": largest, "cap": self.cap}
        clusters["count"] = round(by_size.sum())
        clusters["order_sizes"] = state.series.sizes.tolist() if state.series else []
        if so_far := state.under_way:
            tiles = len(expansion.tiles(so_far.accuracy.reach))
            clusters["under_way"] = {"order": state.order, "done": so_far.tiles, "tiles": tiles}
        if state.cause == "cap" and state.series:
            clusters["larger_cap"] = limits.larger_cap(expansion, reach, state.series)
        return {
            **self._task.describe(report, state.prior),
            "engine": CLUSTERS,
            "sites": len(self.passes.sites),
            "clusters": clusters,
            "patches": len(expansion.tiles(reach)),
            "patch_size": largest,
            "cutoff": reach.order,
        }

    def assess(self, state: ClusterState) -> Findings:
        task, report = self._task, state.best_report
        assert report is not None
        if state.status == "unbounded":
            return without_maximum(task, state.best_means, self._runaways(state))
        if state.cause == "response":
            return Findings(task.data_set.plain_residuals(state.best_means))
        team, unknowns = self.passes.expansion.team, task.unknowns(state.prior)
        common = team, task, unknowns, report, state.best, state.means
        try:
            return ClusterOptimum(*common, state, self.passes).findings()
        except Unsolved as fault:
            plain = Findings(task.data_set.plain_residuals(state.means))
            return without_error_bars(plain, str(fault)) if task.noisy else plain

    def attenuation(self, state: ClusterState) -> float:
        return self.passes.attenuation(state.best_means, state.best)

    def costs(self, trial_run: TrialRun) -> Costs:
        return cluster_costs(self.passes, self.cap, self._task, trial_run)

    def _runaways(self, state: ClusterState) -> list[int]:
        """The terms of the cluster that failed; or else the ones whose means are most extreme."""
        rows = state.runaway or np.flatnonzero(abs(state.means) == abs(state.means).max()).tolist()
        terms = {row: term for term, row in enumerate(self._task.basis.term_rows.tolist())}
        return [terms[row] for row in rows if row in terms]
