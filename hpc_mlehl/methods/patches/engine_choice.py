"""`--engine auto` on a system that could be diagonalised whole.

Purification is far faster until its bonds grow wide, and no mean tells beforehand whether they
will. So it begins, and hands over once its next evaluation would take longer. Both times are
counted and not clocked, so the choice is the same on any machine and after any restart.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from hpc_mlehl.engines.purification.trotter import gate_width
from hpc_mlehl.engines.thermal import EXACT, MAX_EXACT_SITES
from hpc_mlehl.methods.gibbs.in_turn import InTurn
from hpc_mlehl.methods.gibbs.learner import GibbsLearner
from hpc_mlehl.methods.gibbs.task import GibbsTask
from hpc_mlehl.methods.patches.learner import PatchLearner
from hpc_mlehl.methods.patches.state import PatchState
from hpc_mlehl.parallel.team import Team

# Rough seconds of one core; only their ratios matter.
_PER_CUBED_STATES, _PER_RESPONSE_ENTRY = 5e-10, 2e-8  # of a diagonalisation, and of its response
_PER_CUBED_BOND = 8e-9  # of one two-site gate
_WIDE_STRING_GATES = 4.0  # for each of its sites, as costly as so many of those
_THETA_PER_STEP = 1.5  # a larger coefficient of a Pauli string makes the engine refine its steps


def patch_learner(team: Team, task: GibbsTask) -> GibbsLearner[Any]:
    learner, options = PatchLearner(team, task), task.options
    geometry = learner.geometry
    whole = geometry.patch_size in (None, geometry.sites) and not geometry.ring
    free = options.engine == "auto" and not geometry.diagonalised and not options.cutoff
    return (
        PurifiedFirst(team, task, learner)
        if free and whole and geometry.sites <= MAX_EXACT_SITES
        else learner
    )


class PurifiedFirst(InTurn):
    def __init__(self, team: Team, task: GibbsTask, purifying: PatchLearner) -> None:
        self._team, self._task, self.first = team, task, purifying
        self._sites = purifying.geometry.sites

    def learner_of(self, state: PatchState[Any]) -> GibbsLearner[Any]:
        return self._diagonalising if state.accuracy.diagonalised else self.first

    def advance(self, state: PatchState[Any]) -> PatchState[Any]:
        advanced: PatchState[Any] = self.learner_of(state).advance(state)
        ended = advanced.status not in ("running", "max_iterations")
        if ended or self._purified_seconds(advanced) < self._exact_seconds:
            return advanced
        return replace(advanced, accuracy=replace(advanced.accuracy, diagonalised=True))

    @cached_property
    def _diagonalising(self) -> PatchLearner:
        options = self._task.options.model_copy(update={"engine": EXACT})
        return PatchLearner(self._team, replace(self._task, options=options))

    @property
    def _exact_seconds(self) -> float:
        states, strings = 2**self._sites, len(self._task.basis.operators.strings)
        return float(_PER_CUBED_STATES * states**3 + _PER_RESPONSE_ENTRY * strings * states**2)

    def _purified_seconds(self, state: PatchState[Any]) -> float:
        """Of the next evaluation. A bond grows at least as the digits that it keeps."""
        if (last := state.last_report) is None:
            return 0.0
        digits = math.log(state.accuracy.threshold) / math.log(last.accuracy.threshold)
        left, operators = np.arange(1.0, self._sites), self._task.basis.operators
        widest = min(last.largest_bond * digits, self._task.options.max_bond)
        bonds = np.minimum(widest, 4 ** np.minimum(left, left[::-1]))
        width = gate_width(operators.strings, self._sites)
        wide_sites = operators.strings.width[operators.strings.width > width].sum()
        gates = 4 ** (width - 2) + _WIDE_STRING_GATES * wide_sites / self._sites
        refinement = math.ceil(abs(state.trial @ operators.factors).max() / _THETA_PER_STEP)
        return float(
            _PER_CUBED_BOND * gates * refinement * sum(state.accuracy.steps) * (bonds**3).sum()
        )
