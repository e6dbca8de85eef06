"""When a fit on patches takes the default prior, and when it changes its width."""

from dataclasses import replace

from hpc_mlehl.methods.patches.general import GeneralLikelihood
from hpc_mlehl.methods.patches.rules.rule import Iterate, Rule
from hpc_mlehl.methods.patches.state import GibbsState, S
from hpc_mlehl.methods.state import Progress
from hpc_mlehl.model import prior

_LARGEST_RESTART = 2.0  # the θ down to which a fit that ran away is taken back


def adjusted(state: GibbsState[S], here: Iterate, rule: Rule[S]) -> GibbsState[S]:
    """The state as it is, or with a new prior and a rule that starts afresh under it."""
    problem = here.problem
    if state.prior is None:
        lost = state.status == "unbounded" or problem.on_edge
        if not lost and problem.peak(here.linearisation.scatter) <= prior.WILD_SCATTER:
            return state
        theta = problem.basis.theta(problem.coefficients(state.best))
        width = prior.first_width(problem.basis, theta)
        theta = theta * min(1.0, _LARGEST_RESTART / max(problem.peak(theta), 1e-300))
        state = replace(state, trial=theta, best=theta)
    else:
        assert isinstance(problem, GeneralLikelihood)
        squares = problem.likelihood.mean_shots * float(problem.unknowns.precision @ state.best**2)
        step, determined = problem.peak(here.newton_step), here.linearisation.determined
        width = prior.better_width(state.prior, squares, determined, step, state.iteration)
        if width == state.prior:
            return state
    return replace(
        state, prior=width, rule=rule.begin(), progress=Progress(), status="running", cause=""
    )
