"""The statistics of a finished fit by clusters.

Error bars come from the linear response, as on chains. A held-out operator is predicted by the
clusters that hold it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.sparse import csr_array, eye_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.measurements import subsystem
from hpc_mlehl.measurements.correction import expressed_in
from hpc_mlehl.methods.clusters.constrained import LinearModel
from hpc_mlehl.methods.clusters.expansion.expansion import Expansion
from hpc_mlehl.methods.clusters.expansion.jobs import Observations, Observe, added
from hpc_mlehl.methods.clusters.expansion.supports import Supports
from hpc_mlehl.methods.clusters.expansion.tile import NoState
from hpc_mlehl.methods.clusters.passes import Passes
from hpc_mlehl.methods.clusters.state import ClusterAccuracy, ClusterState
from hpc_mlehl.methods.learner import Findings
from hpc_mlehl.methods.task import Task
from hpc_mlehl.model.statistics.findings import of_exact, of_noisy
from hpc_mlehl.model.statistics.held_out import Prediction
from hpc_mlehl.model.statistics.uncertainty import assess
from hpc_mlehl.operators.table import Operators

_TESTING_ORDER, _CHEAP_SECONDS = 4, 0.01  # for each site


def findings(
    task: Task, passes: Passes, linear_model: Callable[[], LinearModel], state: ClusterState
) -> Findings:
    """Raises `Unsolved`."""
    assert state.best_report is not None
    report, model = state.best_report, cache(linear_model)
    prediction = _predicted(task, passes, state) if task.holds_out else None

    def own_errors() -> Floats:
        """The expansion does not say where its error lies, so all means get the typical one."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (1, len(state.best)))
        gain = np.sqrt(np.mean(model().curvature([]).apply_response(signs) ** 2))
        return np.full(
            len(state.best), gain * report.errors.total * np.sqrt(np.mean(state.best**2))
        )

    if not task.noisy:
        return of_exact(task, report, state.best, state.means, own_errors, prediction)
    found = assess(model().curvature, model().unknowns, task, state.means)
    return of_noisy(passes.expansion.team, task, found, 1.0, state.means, own_errors, prediction)


def _predicted(task: Task, passes: Passes, state: ClusterState) -> Prediction | None:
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
    to_basis = expressed_in(task.fitted.operators, task.basis.operators)[0] @ fitted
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
