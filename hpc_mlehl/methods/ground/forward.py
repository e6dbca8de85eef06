"""The forward model of a ground state.

The low levels are mixed at a small temperature, a share of the typical θ, which smooths over their
crossings. It falls until it no longer matters. The means do not depend on the scale of θ.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.ground.levels import WINDOW, LevelRequest, Levels, System
from hpc_mlehl.engines.ground.registry import PURE_ENGINES, choose_pure_engine, load_pure_engine
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.correction import expressed_in
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.methods.ground.learner import GroundLearner
from hpc_mlehl.methods.ground.linearisation import response_of
from hpc_mlehl.methods.ground.state import LevelAccuracy
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.task import Task
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.model.forward import Evaluation, ForwardModel, Target
from hpc_mlehl.model.probing import by_differences, probed
from hpc_mlehl.parallel.team import Team

_FIRST_THRESHOLD, _FINEST_THRESHOLD, _SLOPE_THRESHOLD = 1e-4, 1e-11, 1e-6
_LAST_TEMPERATURE, _COOLING = 1e-8, 4.0
_MARGIN, _LARGEST_TIGHTENING = 0.3, 1e-3  # a new threshold aims below its goal, within this factor
_DEGENERATE = 1e-9  # levels this close, relative to the typical θ, stay mixed
_SLOPE_STEP = 1e-3  # of the typical θ
_FEW_DIRECTIONS = 6  # for which differences cost less than the whole response
_MOSTLY_FREE, _FREE_FIT = 0.5, {"tol": 1e-2, "max_iterations": 20}
_MOST_AMPLITUDES = 10**8  # in the images of a state vector under all operators


class GroundModel(ForwardModel[LevelAccuracy]):
    roughness, suggests_crudely, is_monotone = 1e-5, True, True

    def __init__(self, team: Team, target: Target, options: FitOptions) -> None:
        self._team, self._options = team, options
        self._target, self._max_bond, self._count = target, options.max_bond, len(target.strings)
        try:
            self.engine = choose_pure_engine(System.of(target.strings), options.engine)
        except InputError as error:
            raise InputError(f"no engine can serve this ground state: {error}") from None
        system = System.of(target.strings.followed_by(target.observed), acting=self._count)
        self._solver, self._spread = (
            load_pure_engine(self.engine, system),
            partial(team.map, "engine"),
        )
        kind, rows = PURE_ENGINES[self.engine], system.factors.shape[0]
        too_long = kind.holds_vectors and rows << system.sites > _MOST_AMPLITUDES
        self._responds = rows <= kind.most_tested and not too_long
        self._last: tuple[Levels, float] | None = None  # with their temperature
        if not kind.holds_vectors:
            self.roughness, self.stale = 1e-3, 0.01
        elif self._responds and target.parameters > _FEW_DIRECTIONS:
            self.roughness = ForwardModel.roughness  # its error is relative in every direction

    def first_accuracy(self) -> LevelAccuracy:
        return LevelAccuracy(PURE_ENGINES[self.engine].first_temperature, _FIRST_THRESHOLD)

    def unit(self, theta: Floats) -> float:
        """The typical size of the couplings that matter, of which there may be few."""
        return float(theta @ theta / abs(theta).sum()) if theta.any() else 1.0

    def evaluate(self, theta: Floats, accuracy: LevelAccuracy) -> Evaluation:
        if not theta.any():
            return Evaluation(np.zeros(len(self._target.observed)))
        self._last = levels, temperature = self._levels(theta, accuracy)
        each, weights = levels.diagonals[self._count :], levels.weights(temperature)
        heights = levels.energies - levels.energies[0]
        lowest = each[:, heights <= _DEGENERATE * self.unit(theta)].mean(axis=1)
        return Evaluation(
            means := each @ weights,
            errors={"degeneracy": means - lowest},
            bounds={"truncation": np.full(len(means), levels.error)},
            largest_bond=levels.largest_bond,
        )

    def slopes(
        self, theta: Floats, directions: csr_array, accuracy: LevelAccuracy
    ) -> csr_array | Floats:
        count = self._count
        if not theta.any():
            return np.zeros((len(self._target.observed), directions.shape[0]))
        if self._responds and directions.shape[0] > _FEW_DIRECTIONS:
            response = response_of(*self._levels(theta, accuracy, True))[count:, :count]
            # The temperature grows with θ, which takes the scale out.
            response -= np.outer(response @ theta, theta / (theta @ theta))
            return np.asarray(-(directions @ response.T).T)

        def means_at(near: Floats) -> Floats:
            levels, temperature = self._levels(near, accuracy)
            return np.asarray(levels.diagonals[count:] @ levels.weights(temperature))

        differences = by_differences(means_at, theta, _SLOPE_STEP * self.unit(theta), central=True)
        return probed(differences, directions, self._target)

    def for_slopes(self, accuracy: LevelAccuracy) -> LevelAccuracy:
        return replace(accuracy, threshold=_SLOPE_THRESHOLD)

    def refined(self, accuracy: LevelAccuracy, errors: ErrorBudget, goal: float) -> LevelAccuracy:
        temperature, threshold = accuracy.temperature, accuracy.threshold
        if self._last is None:
            return accuracy
        levels = self._last[0]
        if errors["degeneracy"] > goal:
            temperature = max(temperature / _COOLING, _LAST_TEMPERATURE)
        if errors["truncation"] > goal and levels.largest_bond < self._max_bond:
            factor = max(_MARGIN * goal / errors["truncation"], _LARGEST_TIGHTENING)
            threshold = max(threshold * factor, _FINEST_THRESHOLD)
        return LevelAccuracy(temperature, threshold, levels.warm_start)

    def suggestion(self, theta: Floats) -> Floats:
        """Each term lowers the energy, as in the paper's first step; at the scale of this θ."""
        target = self._target
        weights, lacking = expressed_in(target.observed, target.strings)
        shape = -(weights @ target.measured).clip(-1, 1)
        if shape.any() and not lacking.any() and target.parameters >= _MOSTLY_FREE * len(shape):
            with suppress(InputError):
                shape = self._freely_fitted(-shape)
        known = (theta != 0) & ~lacking
        scale = theta[known] @ shape[known] / max(shape[known] @ shape[known], 1e-300)
        scale = scale if scale > 0 else self.unit(theta) / self.unit(shape)
        return np.where(lacking, np.nan, scale * shape)

    def _freely_fitted(self, means: Floats) -> Floats:
        """With a coefficient for each string, that fit is convex, as this one is not."""
        strings = self._target.strings
        data = Measurements(strings.string_labels(), strings, means)
        options = self._options.model_copy(update=_FREE_FIT)
        state = (learner := GroundLearner(self._team, Task.of(data, None, options))).begin()
        while state.status == "running":
            state = learner.advance(state)
        return learner.coefficients(state.best)

    def _levels(
        self, theta: Floats, accuracy: LevelAccuracy, for_response: bool = False
    ) -> tuple[Levels, float]:
        """With their temperature."""
        temperature = accuracy.temperature * self.unit(theta)
        request = LevelRequest(
            WINDOW * temperature,
            accuracy.threshold,
            self._max_bond,
            accuracy.warm_start,
            spread=self._spread,
            for_error_bars=for_response,
        )
        padded = np.append(theta, np.zeros(len(self._target.observed)))
        return self._solver.levels(padded, request), temperature
