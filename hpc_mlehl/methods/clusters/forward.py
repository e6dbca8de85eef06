"""The forward model of a Gibbs state on any graph, for data that measure its terms.

The expansion goes the other way, from means x to coefficients Θ(x), with the Jacobian −K. So the
model is the line through one pass,

    means(θ) = x + K⁻¹ (Θ(x) − θ)

and its accuracy holds the point x. That begins at the measured means, and follows the fit's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import factorized

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError
from hpc_mlehl.methods.clusters import limits
from hpc_mlehl.methods.clusters.expansion.growth import Reach
from hpc_mlehl.methods.clusters.expansion.response import Unsolved, solved
from hpc_mlehl.methods.clusters.expansion.series import skipped_shares
from hpc_mlehl.methods.clusters.expansion.tile import NoState
from hpc_mlehl.methods.clusters.fit import (
    MOST_CLUSTERS_A_SITE,
    SHRINKAGE,
    TRUST_RADIUS,
    WORTHWHILE_SHARE,
)
from hpc_mlehl.methods.clusters.passes import Passes
from hpc_mlehl.methods.clusters.state import (
    CLUSTERS,
    FIRST_ORDER,
    ClusterAccuracy,
    ClusterPoint,
    Series,
)
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.state import default_tol
from hpc_mlehl.model.basis import Basis
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.model.error_norm import ErrorNorm
from hpc_mlehl.model.forward import Evaluation, ForwardModel, Target
from hpc_mlehl.model.probing import probed
from hpc_mlehl.parallel.team import Team

_OWN_TOLERANCE = 0.05  # of --tol, for the last steps of the clusters of one site together
_ERROR_OF_RESPONSE = 0.03
_TO_BOUNDARY = 0.9  # of the way from a string's mean to ±1, that the line may go
_ORDER_RELUCTANCE = 3.0  # times the goal, since a further order costs five to ten times the last
_MOST_FACTORISED = 20_000  # operators


@dataclass(frozen=True)
class _Tangent:
    """What one pass has found."""

    means: Floats
    theta: Floats
    response: Callable[[Floats], Floats]  # K⁻¹ times a vector
    series: Series
    floors: dict[str, float]


class ClusterModel(ForwardModel[ClusterPoint]):
    engine, roughness, is_monotone = CLUSTERS, 0.0, True

    def __init__(self, team: Team, target: Target, options: FitOptions) -> None:
        self._target, self._cap = target, options.max_cluster or limits.DEFAULT_CAP
        self._tol, count = options.tol or default_tol(0), len(target.observed)
        self._passes = Passes(team, Basis(target.observed, np.arange(count), np.ones(count), True))
        limits.require_memory(self._cap, team.room.rank_bytes)
        try:
            limits.require_sparse(
                self._passes.expansion, self._passes.sites, self._cap, advise=False
            )
        except InputError as error:
            raise InputError(f"no engine can serve this model: {error}") from None
        factors = target.observed.followed_by(target.strings).factors
        self._overlaps = csr_array(factors[:count] @ factors[count:].T)
        self._inverse_gram = factorized((factors[:count] @ factors[:count].T).tocsc())
        self._are_strings = target.observed.factors.nnz == count
        self._line: tuple[tuple[int, bytes], _Tangent] | None = None
        self._onward = target.measured  # where the last evaluation would move the point

    def first_accuracy(self) -> ClusterPoint:
        return ClusterPoint(FIRST_ORDER, 0, self._target.measured)

    def evaluate(self, theta: Floats, accuracy: ClusterPoint) -> Evaluation:
        line = self._line_at(accuracy)
        change = line.theta - self._on_basis(theta)
        step, peak = line.response(change), max(float(abs(change).max()), 1e-300)
        if self._are_strings:
            step = np.clip(step, -_TO_BOUNDARY * (1 + line.means), _TO_BOUNDARY * (1 - line.means))
        self._onward = line.means + step * min(1.0, TRUST_RADIUS / peak)
        bend = abs(step) * min(_ERROR_OF_RESPONSE + peak, 1.0)
        return Evaluation(line.means + step, bounds={"linearisation": bend}, floors=line.floors)

    def slopes(self, theta: Floats, directions: csr_array, accuracy: ClusterPoint) -> csr_array:
        response = self._line_at(accuracy).response
        return probed(lambda own, _: -response(self._on_basis(own)), directions, self._target)

    def refined(self, accuracy: ClusterPoint, errors: ErrorBudget, goal: float) -> ClusterPoint:
        left_out, series = errors["expansion"] + errors["distant"], self._line_at(accuracy).series
        rises = left_out > _ORDER_RELUCTANCE * goal and self._may_gain(accuracy, series, left_out)
        if errors["linearisation"] <= goal and not rises:
            return accuracy
        return ClusterPoint(accuracy.order + rises, accuracy.moves + 1, self._onward)

    def suggestion(self, theta: Floats) -> Floats:
        return np.asarray(self._line_at(self.first_accuracy()).theta @ self._overlaps)

    def layout(self, accuracy: ClusterPoint) -> dict[str, Any]:
        expansion, reach = self._passes.expansion, Reach(accuracy.order, self._cap)
        by_size = expansion.forecast(reach).census[:, : self._cap + 1].sum(axis=0)
        largest = int(np.flatnonzero(by_size)[-1])
        clusters = {"order": reach.order, "largest": largest, "cap": self._cap}
        return {
            "clusters": clusters | {"count": round(by_size.sum()), "order_sizes": []},
            "patches": len(expansion.tiles(reach)),
            "patch_size": largest,
            "cutoff": reach.order,
        }

    def _on_basis(self, theta: Floats) -> Floats:
        return np.asarray(self._inverse_gram(self._overlaps @ theta))

    def _may_gain(self, point: ClusterPoint, series: Series, left_out: float) -> bool:
        census = self._passes.expansion.forecast(Reach(point.order + 1, self._cap)).census
        few = 0 < census[-1].sum() <= MOST_CLUSTERS_A_SITE * len(self._passes.sites)
        helps = left_out > 2 * series.beyond_cap or point.order == FIRST_ORDER
        return bool(few and helps and skipped_shares(census, self._cap)[-1] <= WORTHWHILE_SHARE)

    def _line_at(self, point: ClusterPoint) -> _Tangent:
        key = point.order, point.means.tobytes()
        while self._line is None or self._line[0] != key:
            try:
                self._line = key, self._passed(point)
            except NoState:
                point = replace(point, means=SHRINKAGE * point.means)
        return self._line[1]

    def _passed(self, point: ClusterPoint) -> _Tangent:
        passes, means = self._passes, point.means
        per_site = max(float(np.linalg.norm(means)), 1e-12) / np.sqrt(len(passes.sites))
        accuracy = ClusterAccuracy(point.order, self._cap, _OWN_TOLERANCE * self._tol * per_site)
        whole = passes.begun(accuracy)
        while not passes.is_whole(whole):
            whole = passes.carried_on(whole, means)
        *orders, own_errors, rounding = whole.sums
        norm = ErrorNorm(theta := np.sum(orders, axis=0), None)
        series, expansion, distant = passes.left_out(whole, means, norm)
        rounded = norm.of(own_errors) + norm.of(np.sqrt(rounding)) * theta.any()
        floors = {"expansion": expansion, "distant": distant, "rounding": rounded}
        return _Tangent(
            means, theta, _inverse(passes.inverse_response(means, accuracy)), series, floors
        )


def _inverse(matrix: csr_array) -> Callable[[Floats], Floats]:
    if matrix.shape[0] <= _MOST_FACTORISED:
        solve: Callable[[Floats], Floats] = factorized(matrix.tocsc())
        return solve

    def by_gradients(vector: Floats) -> Floats:
        try:
            return np.asarray(solved(matrix.dot, matrix.diagonal(), vector[None])[0])
        except Unsolved:
            return np.full(len(vector), np.nan)

    return by_gradients
