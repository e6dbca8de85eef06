"""The default prior for noisy data: none while the data fix every coefficient, else from the data.

The width maximises the evidence, by MacKay's rule σ² = Σθ² / (coefficients that the data fix).
"""

import math
from dataclasses import replace

import numpy as np

from hpc_mlehl.learning.gibbs.general import GeneralLikelihood
from hpc_mlehl.learning.gibbs.problem import Problem
from hpc_mlehl.learning.state import FitState, Memory, Progress

_WILD_SCATTER = 3.0  # shot noise that moves a θ this far leaves it undetermined
_NARROWEST, _WIDEST = 0.05, 5.0
_FIRST_WIDTH = 0.5
_CLOSE_ENOUGH = 0.1  # in log σ
_NEAR_OPTIMUM = 0.3  # the Newton step below which θ says something about σ
_LAST_ADJUSTMENT = 60  # the iteration after which σ stays, so that the fit must end


def adjusted(state: FitState, problem: Problem, newton_peak: float) -> FitState:
    """The state as it is, or with a new prior and an optimiser that starts afresh under it."""
    if state.prior is None:
        lost = state.status == "unbounded" or problem.on_edge
        if not lost and problem.peak(problem.scatter) <= _WILD_SCATTER:
            return state
        theta = problem.basis.theta(problem.coefficients(state.best))
        width = max(math.sqrt(np.mean(theta[problem.basis.is_term] ** 2)), _FIRST_WIDTH)
        # What has run away is taken back, since it would only have to return.
        theta = theta * min(1.0, 2.0 / max(problem.peak(theta), 1e-300))
        return _afresh(replace(state, trial=theta, best=theta), min(width, 2.0))

    assert isinstance(problem, GeneralLikelihood)
    if newton_peak > _NEAR_OPTIMUM or state.iteration > _LAST_ADJUSTMENT:
        return state
    squares = problem.likelihood.mean_shots * float(problem.precision @ state.best**2)
    width = state.prior * math.sqrt(squares / max(problem.determined, 1e-9))
    width = min(max(width, _NARROWEST), _WIDEST)
    return state if abs(math.log(width / state.prior)) < _CLOSE_ENOUGH else _afresh(state, width)


def _afresh(state: FitState, width: float) -> FitState:
    memory = Memory(0.5, np.zeros_like(state.best))
    return replace(
        state, prior=width, memory=memory, progress=Progress(), status="running", cause=""
    )
