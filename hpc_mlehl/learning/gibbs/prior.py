"""The default prior for noisy data: none while the data fix every coefficient, else from the data.

The width maximises the evidence, by MacKay's rule σ² = Σθ² / (coefficients that the data fix).
"""

import math
from dataclasses import replace

import numpy as np

from hpc_mlehl.learning.gibbs.general import GeneralLikelihood
from hpc_mlehl.learning.gibbs.rules.rule import Iterate, Rule
from hpc_mlehl.learning.gibbs.state import GibbsState, S
from hpc_mlehl.learning.state import Progress

_WILD_SCATTER = 3.0  # shot noise that moves a θ this far leaves it undetermined
_NARROWEST, _WIDEST = 0.05, 5.0
_FIRST_WIDTH, _WIDEST_FIRST = 0.5, 2.0
_LARGEST_RESTART = 2.0  # the θ down to which a fit that ran away is taken back
_CLOSE_ENOUGH = 0.1  # in log σ
_NEAR_OPTIMUM = 0.3  # the Newton step below which θ says something about σ
_LAST_ADJUSTMENT = 60  # the iteration after which σ stays, so that the fit must end


def adjusted(state: GibbsState[S], here: Iterate, rule: Rule[S]) -> GibbsState[S]:
    """The state as it is, or with a new prior and a rule that starts afresh under it."""
    problem = here.problem
    if state.prior is None:
        lost = state.status == "unbounded" or problem.on_edge
        if not lost and problem.peak(here.linearisation.scatter) <= _WILD_SCATTER:
            return state
        theta = problem.basis.theta(problem.coefficients(state.best))
        width = math.sqrt(np.mean(theta[problem.basis.is_term] ** 2))
        width = min(max(width, _FIRST_WIDTH), _WIDEST_FIRST)
        theta = theta * min(1.0, _LARGEST_RESTART / max(problem.peak(theta), 1e-300))
        state = replace(state, trial=theta, best=theta)
    else:
        assert isinstance(problem, GeneralLikelihood)
        if problem.peak(here.newton_step) > _NEAR_OPTIMUM or state.iteration > _LAST_ADJUSTMENT:
            return state
        squares = problem.likelihood.mean_shots * float(problem.unknowns.precision @ state.best**2)
        width = state.prior * math.sqrt(squares / max(here.linearisation.determined, 1e-9))
        width = min(max(width, _NARROWEST), _WIDEST)
        if abs(math.log(width / state.prior)) < _CLOSE_ENOUGH:
            return state
    return replace(
        state, prior=width, rule=rule.begin(), progress=Progress(), status="running", cause=""
    )
