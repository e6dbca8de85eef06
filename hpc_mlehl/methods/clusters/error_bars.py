"""What clusters supply to the error bars.

A held-out operator is predicted by the clusters that hold it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.measurements import subsystem
from hpc_mlehl.measurements.correction import expressed_in
from hpc_mlehl.measurements.covariance import Covariance
from hpc_mlehl.methods.clusters.constrained import LinearModel
from hpc_mlehl.methods.clusters.expansion.expansion import Expansion
from hpc_mlehl.methods.clusters.expansion.jobs import Observations, Observe, added
from hpc_mlehl.methods.clusters.expansion.response import SparseCurvature
from hpc_mlehl.methods.clusters.expansion.supports import Supports
from hpc_mlehl.methods.clusters.expansion.tile import NoState
from hpc_mlehl.methods.clusters.passes import Passes
from hpc_mlehl.methods.clusters.state import ClusterAccuracy, ClusterState
from hpc_mlehl.methods.gibbs.error_bars import Optimum
from hpc_mlehl.methods.gibbs.task import GibbsTask
from hpc_mlehl.model.statistics.held_out import Prediction
from hpc_mlehl.operators.table import Operators

_TESTING_ORDER, _CHEAP_SECONDS = 4, 0.01  # for each site


@dataclass
class ClusterOptimum(Optimum[SparseCurvature]):
    """Its `findings` raise `Unsolved`."""

    state: ClusterState
    passes: Passes

    def curvature(
        self, couplings: Sequence[csr_array], noise: Covariance | None
    ) -> SparseCurvature:
        return self._model.curvature(couplings, noise)

    def own_errors(self, curvature: SparseCurvature | None) -> Floats:
        """The expansion does not say where its error lies, so all means get the typical one."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (1, len(self.theta)))
        gain = np.sqrt(np.mean(self._model.curvature([]).apply_response(signs) ** 2))
        typical = gain * self.report.errors.total * np.sqrt(np.mean(self.theta**2))
        return np.full(len(self.theta), typical)

    def prediction(self) -> Prediction | None:
        return _predicted(self.task, self.passes, self.state)

    @cached_property
    def _model(self) -> LinearModel:
        response = self.passes.inverse_response(self.state.best_means, self.report.accuracy)
        return LinearModel(self.passes.expansion, response, self.unknowns)


def _predicted(task: GibbsTask, passes: Passes, state: ClusterState) -> Prediction | None:
    """Of the held-out operators that some cluster holds, if any."""
    assert state.best_report is not None
    assert state.series is not None
    data, accuracy, expansion = task.data, state.best_report.accuracy, passes.expansion
    assert data.held_out is not None
    if not len(
        rows := np.flatnonzero(data.held_out & subsystem.inside(data.operators, passes.sites))
    ):
        return None
    others = Supports.of(data.operators.take(rows), passes.sites)

    def observed(at: ClusterAccuracy) -> list[Observations]:
        job = Observe(passes.job(state.best_means, at), others, with_slopes=task.noisy)
        return expansion.run(job, expansion.tiles(at.reach), at.order)

    try:
        seen = observed(_cheaply_raised(expansion, accuracy))
    except NoState:
        seen = observed(accuracy)
    *orders, holders = added([part.means for part in seen]).toarray()
    order = expansion.compact_order(others)
    if not len(held := order[holders[order] > 0.5]):
        return None
    rows, orders = rows[held], [part[held] for part in orders]
    slopes = added([part.slopes for part in seen])[held]
    fitted = eye_array(len(data), format="csr")[~data.held_out]
    to_basis = expressed_in(task.data_set.fitted.operators, task.basis.operators)[0] @ fitted
    shifts = slopes @ (to_basis @ data.means - state.best_means)
    errors = _errors(passes, state, data.operators.take(rows), orders[-1])
    return Prediction(rows, np.sum(orders, axis=0), errors, csr_array(slopes @ to_basis), shifts)


def _cheaply_raised(expansion: Expansion, accuracy: ClusterAccuracy) -> ClusterAccuracy:
    """A string on four sites shows the error of its prediction only from the fourth order on."""
    for order in range(_TESTING_ORDER, accuracy.order, -1):
        raised = replace(accuracy, order=order)
        if expansion.forecast(raised.reach).seconds <= _CHEAP_SECONDS * expansion.supports.sites:
            return raised
    return accuracy


def _errors(passes: Passes, state: ClusterState, strings: Operators, last_order: Floats) -> Floats:
    """Of the predictions: from the next order, from clusters above the cap, and from far fields."""
    assert state.best_report is not None
    assert state.series is not None
    weights = np.count_nonzero(strings.terms.compact()[0], axis=1)
    # One string's last order may be small by accident, so those of its weight count too.
    typical = (np.bincount(weights, last_order**2) / np.bincount(weights).clip(1))[weights]
    squares = state.series.ratio**2 * (last_order**2 + typical)
    squares += state.series.beyond_cap**2 * np.mean(state.best**2)
    order = state.best_report.accuracy.order
    return np.asarray(
        np.sqrt(squares + passes.unseen_polarisations(state.best_means, order, strings) ** 2)
    )
