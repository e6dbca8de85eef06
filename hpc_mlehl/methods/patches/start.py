"""Whether a fit starts from the cluster expansion of its chain, and how finely it then evaluates.

The patches have the last word: only their evaluation can end the fit.
"""

from dataclasses import replace

import numpy as np

from hpc_mlehl.methods.patches.evaluation.accuracy import Accuracy, AccuracyLimits
from hpc_mlehl.methods.patches.evaluation.foresight import foreseen
from hpc_mlehl.methods.patches.evaluation.start import Start, WindowInverse
from hpc_mlehl.methods.patches.problem import MomentMatching, Problem
from hpc_mlehl.methods.patches.state import PatchState, S
from hpc_mlehl.methods.state import Report, default_aim, default_tol
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.model.prior import Prior

_CONTRACTION = 0.04  # of the error, in a step that the expansion's response preconditions

_SHARE_OF_TOL = 0.25  # for the start's own error
_HOPEFUL = 0.6  # of the tolerance: an expected error with which the fit may end
_LAST_SHARES = {"trotter": 0.25, "truncation": 0.4, "cutoff": 0.1}
# The estimates of the first two errors are several times what they really do to a step.
_EARLIER_SHARES = {"trotter": 3.0, "truncation": 1.5, "cutoff": 0.5}
# A step that cut the error tenfold vouches for the next, which may do three times worse.
_PROVEN_CONTRACTION, _SLOWING, _LEAST_LEFT = 0.1, 3.0, 0.2
_USEFUL_ERROR = 0.3  # of a start
_USEFUL_RESPONSE_ERROR = 0.15
# A long chain has some worse window by chance. The error estimate allows for the worst.
_GOOD_RESPONSE_ERROR, _WORST_RESPONSE_ERROR = 0.1, 0.4


def started(
    state: PatchState[S],
    problem: MomentMatching,
    tol: float | None,
    limits: AccuracyLimits,
    prior: Prior,
) -> PatchState[S]:
    """At the expansion's θ; or still at H = 0, where the means call for a prior or for care."""
    state, means = replace(state, start_due=False), problem.likelihood.target
    least_noise = np.sqrt(problem.noisy * problem.size / problem.likelihood.mean_shots)
    least_error = float(least_noise) / max(float(np.linalg.norm(means)), 1e-300)
    goal = _SHARE_OF_TOL * (tol or default_tol(least_error))
    start = None if problem.on_edge else problem.model.start(means, goal)
    if start is None or not start.error <= _USEFUL_ERROR:
        return state
    theta, linearisation = start.theta, problem.linearised_by(start.inverse, means)
    if prior.is_due(problem.peak(linearisation.scatter)):
        return state
    if _has_useful_response(start) and not problem.model.geometry.memory:
        scale = max(float(np.linalg.norm(theta)), 1e-300)
        scatter = problem.coefficients(linearisation.scatter)
        tol = tol or default_aim(scatter, float(np.linalg.norm(linearisation.scatter)) / scale)
        softness = float(np.sqrt(abs(start.inverse.diagonal).sum())) / scale
        accuracy = foreseen(_aims(start.error, tol), start.ratio, softness, limits)
        state = replace(state, start_goal=goal, accuracy=accuracy)
    return replace(state, trial=theta, best=theta, anchor=theta, anchor_means=means)


def _has_useful_response(start: Start) -> bool:
    mostly_good = start.response_error <= _GOOD_RESPONSE_ERROR
    return start.inverse.error <= (_WORST_RESPONSE_ERROR if mostly_good else _USEFUL_RESPONSE_ERROR)


def after_step(report: Report[Accuracy], last: Report[Accuracy]) -> Report[Accuracy] | None:
    """The report on the next θ, if the last step has shown that it need not be evaluated."""
    errors = report.errors
    if not errors["iteration"] < _PROVEN_CONTRACTION * last.errors["iteration"]:
        return None
    left = max(_SLOWING * errors["iteration"] / last.errors["iteration"], _LEAST_LEFT)
    errors = errors.replaced(iteration=left * errors["iteration"])
    return replace(report, errors=errors) if errors.total <= report.tol else None


def next_aims(errors: ErrorBudget, tol: float) -> ErrorBudget:
    """For the evaluation after a step."""
    if errors.evaluation <= _HOPEFUL * tol:
        return errors
    return _aims(_CONTRACTION * errors["iteration"], tol)


def _aims(error: float, tol: float) -> ErrorBudget:
    """For an evaluation that can end the fit, or else one that will not spoil the first step."""
    if error <= _HOPEFUL * tol:
        return ErrorBudget(**{cause: share * tol for cause, share in _LAST_SHARES.items()})
    step = max(_CONTRACTION * error / 2, _SHARE_OF_TOL * tol)
    return ErrorBudget(**{cause: share * step for cause, share in _EARLIER_SHARES.items()})


def start_inverse(state: PatchState[S], problem: Problem) -> WindowInverse | None:
    """The expansion's inverse response, if the fit has stayed near its start."""
    if state.start_goal is None:
        return None
    start = problem.model.start(problem.likelihood.target, state.start_goal)
    return start.inverse if start else None
