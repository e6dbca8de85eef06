"""Preconditioned L-BFGS in a trust region (Nocedal and Wright, Numerical Optimization, 7.2).

The preconditioner is the first guess of the inverse Hessian. Patches give no value of the
objective, so a step is judged by the slopes at its two ends, whose mean is the objective's change
to third order. Lengths are those of the largest coefficient of a Pauli string in βH.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.checkpointed import checkpointed
from hpc_mlehl.methods.patches.rules.rule import Iterate, Move, Rule
from hpc_mlehl.methods.patches.state import PatchState
from hpc_mlehl.model.error_budget import ErrorBudget

_FIRST_RADIUS, _LARGEST_RADIUS, _GROWTH = 0.5, 2.0, 1.5
_AT_BOUNDARY = 0.9  # of the radius: a step that was shortened locally does not quite reach it
_LINEAR_STEP = 0.15  # longer steps say little about the curvature where they end
_REMEMBERED_STEPS = 5
# The slope at a step's end, as a multiple of that at its start:
_OVERSHOT, _STILL_DESCENDING, _NO_CURVATURE = -0.5, 0.25, 0.999
_SHORTEST_RETREAT, _LONGEST_RETREAT = 0.1, 0.6  # safeguards on the interpolated minimum
_SHORTFALL_DECAY = 0.9  # an exponent, so that one soft step is remembered for some ten more
_NEGLIGIBLE_EVALUATION = 0.5  # of the iteration's error: a finer evaluation would agree


@checkpointed("newton")
@dataclass(frozen=True)
class NewtonState:
    trust_radius: float
    gradient: Floats  # at the best point
    steps: tuple[Floats, ...] = ()
    gradient_changes: tuple[Floats, ...] = ()
    shortfall: float = 1.0  # see `Move`


class Newton(Rule[NewtonState]):
    patience, improvement = 15, 0.95

    def begin(self) -> NewtonState:
        return NewtonState(_FIRST_RADIUS, np.zeros(len(self._basis.operators)))

    def move(self, state: PatchState[NewtonState], here: Iterate) -> Move[NewtonState]:
        own, problem, point, best = state.rule, here.problem, here.point, state.best_report
        step = point.theta - state.best
        length = problem.peak(step)
        before, after = float(step @ own.gradient), float(step @ point.gradient)
        comparable = best is not None and (
            best.accuracy == state.accuracy
            or best.errors.evaluation < _NEGLIGIBLE_EVALUATION * best.errors["iteration"]
        )
        if before < 0 and after > _OVERSHOT * before and (comparable or length > _LINEAR_STEP):
            fraction = min(max(before / (before - after), _SHORTEST_RETREAT), _LONGEST_RETREAT)
            if length > _LINEAR_STEP:
                own = NewtonState(fraction * length, own.gradient)
            return Move(state.best + fraction * step, own, False, own.shortfall)

        reached_boundary = length > _AT_BOUNDARY * own.trust_radius
        if reached_boundary and after < _STILL_DESCENDING * before:
            own = replace(own, trust_radius=min(_GROWTH * own.trust_radius, _LARGEST_RADIUS))
        if length > _LINEAR_STEP:
            own = NewtonState(own.trust_radius, own.gradient)
        elif comparable and after > _NO_CURVATURE * before and before < 0:
            own = _with_secant(own, here, step, point.gradient - own.gradient)
        direction = -_two_loop_recursion(own, here)
        if problem.peak(direction) > own.trust_radius:
            shortened = problem.shortened(direction, own.trust_radius)
            uniform = direction * (own.trust_radius / problem.peak(direction))
            # The slopes of an unevenly scaled step need not add up to a descent.
            direction = min(shortened, uniform, key=lambda d: float(d @ point.gradient))
        own = replace(own, gradient=point.gradient)
        return Move(point.theta + direction, own, True, own.shortfall)

    def failure(self, errors: ErrorBudget, limit: str, next_peak: float) -> str | None:
        # Too narrow patches may match the means at no finite θ, which Newton would chase.
        return (
            limit
            if limit == "cutoff" and errors["cutoff"] > max(1.0, errors["iteration"])
            else None
        )


def _with_secant(own: NewtonState, here: Iterate, step: Floats, change: Floats) -> NewtonState:
    """Add a secant pair, and note how much of the step the preconditioner fails to explain."""
    coefficients = here.problem.coefficients
    explained = coefficients(here.linearisation.solve(change[None])[0])
    shortfall = float(np.linalg.norm(coefficients(step)) / np.linalg.norm(explained))
    return replace(
        own,
        steps=(*own.steps, step)[-_REMEMBERED_STEPS:],
        gradient_changes=(*own.gradient_changes, change)[-_REMEMBERED_STEPS:],
        shortfall=max(shortfall, own.shortfall**_SHORTFALL_DECAY, 1.0),
    )


def _two_loop_recursion(own: NewtonState, here: Iterate) -> Floats:
    if not own.steps:
        return here.newton_step
    pairs = [(s, y, 1 / (s @ y)) for s, y in zip(own.steps, own.gradient_changes, strict=True)]
    rest, weights = here.point.gradient.copy(), []
    for step, change, inverse in reversed(pairs):
        weights.append(inverse * (step @ rest))
        rest -= weights[-1] * change
    direction = here.linearisation.solve(rest[None])[0]
    for (step, change, inverse), weight in zip(pairs, reversed(weights), strict=True):
        direction += (weight - inverse * (change @ direction)) * step
    return np.asarray(direction)
