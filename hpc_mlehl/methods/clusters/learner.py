"""Puts the fit by clusters together."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.clusters import error_bars, limits
from hpc_mlehl.methods.clusters.constrained import slope_at
from hpc_mlehl.methods.clusters.expansion.response import Unsolved
from hpc_mlehl.methods.clusters.fit import ClusterFit
from hpc_mlehl.methods.clusters.passes import Passes
from hpc_mlehl.methods.clusters.state import ClusterAccuracy, ClusterState
from hpc_mlehl.methods.learner import Findings, LocalQuadratic, without_error_bars
from hpc_mlehl.methods.task import Task

_NAMED_TERMS = 8  # of those that run away


class ClusterLearner:
    """The `Learner` of a thermal state on any graph. Refuses one that is too dense for the cap."""

    def __init__(self, task: Task, passes: Passes, cap: int) -> None:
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
            "engine": "clusters",
            "sites": len(self.passes.sites),
            "clusters": clusters,
            "patches": len(expansion.tiles(reach)),
            "patch_size": largest,
            "cutoff": reach.order,
        }

    def assess(self, state: ClusterState) -> Findings:
        task = self._task
        if state.status == "unbounded":
            runaway = {"runaway_terms": self._runaway_terms(state)}
            return Findings(task.plain_residuals(state.best_means), summary=runaway)
        assert state.best_report is not None
        if state.cause == "response":
            return Findings(task.plain_residuals(state.best_means))
        model = partial(self._fit.linear_model, state, state.best_means, state.best_report.accuracy)
        try:
            return error_bars.findings(task, self.passes, model, state)
        except Unsolved as fault:
            plain = Findings(task.plain_residuals(state.means))
            return without_error_bars(plain, str(fault)) if task.noisy else plain

    def attenuation(self, state: ClusterState) -> float:
        return self.passes.attenuation(state.best_means, state.best)

    def _runaway_terms(self, state: ClusterState) -> list[str]:
        """Those of the cluster that failed; or else the ones whose means are most extreme."""
        task = self._task
        rows = state.runaway or np.flatnonzero(abs(state.means) == abs(state.means).max()).tolist()
        labels = dict(
            zip(task.basis.term_rows.tolist(), (task.ansatz or task.data).labels, strict=True)
        )
        return [labels[row] for row in rows if row in labels][:_NAMED_TERMS]
