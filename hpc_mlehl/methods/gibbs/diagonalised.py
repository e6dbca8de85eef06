"""The forward model of a Gibbs state on any graph of a few sites."""

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.dense.whole import ExactResponse
from hpc_mlehl.engines.spectrum import GibbsSpectrum
from hpc_mlehl.model.forward import Evaluation, ForwardModel, Target
from hpc_mlehl.operators.masks import PauliMasks
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team

_SINGLE_PRECISION_SITES, _SINGLE_ROUGHNESS = 11, 1e-5
_FEWEST_SPREAD_SITES = 8  # smaller systems are done before the messages would arrive
_CHEAP_SLOPES, _STALE = 1 << 13, 0.01  # states times parameters, up to which they are never kept


class ExactModel(ForwardModel[int]):
    """It has one accuracy, 0."""

    is_monotone = True

    def __init__(self, team: Team, target: Target) -> None:
        self._team, self._sites, self._reading = team, target.graph.sites, target.observed.factors
        self._strings, self._observed = map(self._masks, (target.strings, target.observed))
        self._single = len(self._sites) >= _SINGLE_PRECISION_SITES
        self._last: tuple[bytes, GibbsSpectrum] | None = None
        if self._single:
            self.roughness = _SINGLE_ROUGHNESS
        if target.parameters << len(self._sites) > _CHEAP_SLOPES:
            self.stale = _STALE

    def first_accuracy(self) -> int:
        return 0

    def evaluate(self, theta: Floats, accuracy: int) -> Evaluation:
        with self._team.stopwatch.part("engine"):
            state = self._spectrum(theta).density_matrix()
            return Evaluation(self._reading @ self._observed.traces(state))

    def slopes(self, theta: Floats, directions: csr_array, accuracy: int) -> Floats:
        spectrum, rows = self._spectrum(theta), list(directions.toarray())
        response = ExactResponse.of(spectrum, self._strings, self._observed, self._single)
        if len(self._sites) < _FEWEST_SPREAD_SITES:
            found = list(map(response, rows))
        else:
            found = self._team.map("preconditioner", response, rows, np.ones(len(rows)))
        return np.asarray(self._reading @ np.array(found).T)

    def _spectrum(self, theta: Floats) -> GibbsSpectrum:
        if self._last is None or self._last[0] != theta.tobytes():
            self._last = None
            self._last = theta.tobytes(), GibbsSpectrum.of(self._strings.dense_sum(theta))
        return self._last[1]

    def _masks(self, operators: Operators) -> PauliMasks:
        letters, sites = operators.letters_and_sites()
        return PauliMasks.of_letters(
            (letters[:, :, None] * (sites[:, :, None] == self._sites)).sum(1)
        )
