"""The update rules: given the latest evaluation, where to look next."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.learning.gibbs.problem import Point, Problem
from hpc_mlehl.learning.schedule import Schedule
from hpc_mlehl.learning.state import FitState, Memory

_LARGEST_RADIUS = 2.0
_LINEAR_STEP = 0.15  # longer steps say little about the curvature where they end
_REMEMBERED_STEPS = 5
_RATE_RECOVERY = 1.05  # a halved learning rate is back after 15 steps


@dataclass(frozen=True)
class Move:
    trial: Floats
    memory: Memory
    accepted: bool  # whether the point just evaluated is the best so far


class Rule(Protocol):
    @property
    def first_stride(self) -> float: ...

    @property
    def patience(self) -> tuple[int, float]:
        """For how many iterations the fit may fail to improve by what factor."""

    @property
    def can_diverge(self) -> bool:
        """Whether runaway coefficients may be the rule's fault rather than the data's."""

    def move(
        self, problem: Problem, state: FitState, point: Point, newton: Floats, comparable: bool
    ) -> Move:
        """`comparable` tells whether this evaluation and the best one can be subtracted."""


@dataclass(frozen=True)
class Newton:
    """Preconditioned L-BFGS in a trust region, which retreats along any step that overshoots."""

    first_stride: float = 0.5
    patience: tuple[int, float] = (15, 0.95)
    can_diverge: bool = False

    def move(
        self, problem: Problem, state: FitState, point: Point, newton: Floats, comparable: bool
    ) -> Move:
        memory, step = state.memory, point.theta - state.best
        length = problem.peak(step)
        before, after = float(step @ memory.gradient), float(step @ point.gradient)
        # The mean of the two slopes is the change of the objective, to third order.
        if before < 0 and after > -0.5 * before and (comparable or length > _LINEAR_STEP):
            fraction = min(max(before / (before - after), 0.1), 0.6)
            if length > _LINEAR_STEP:
                memory = Memory(fraction * length, memory.gradient)
            return Move(state.best + fraction * step, memory, accepted=False)

        if length > 0.9 * memory.stride and after < 0.25 * before:
            memory = replace(memory, stride=min(1.5 * memory.stride, _LARGEST_RADIUS))
        if length > _LINEAR_STEP:
            memory = Memory(memory.stride, memory.gradient)
        elif comparable and after > 0.999 * before and before < 0:
            memory = _remember(problem, memory, step, point.gradient - memory.gradient)
        direction = -_quasi_newton(problem, memory, point.gradient, newton)
        if problem.peak(direction) > memory.stride:
            shortened = problem.shortened(direction, memory.stride)
            uniform = direction * (memory.stride / problem.peak(direction))
            # The slopes of an unevenly scaled step need not add up to a descent.
            direction = min(shortened, uniform, key=lambda d: float(d @ point.gradient))
        return Move(point.theta + direction, replace(memory, gradient=point.gradient), True)


@dataclass(frozen=True)
class Descent:
    """Steps of a learning rate along a direction: the paper's R or R̃, or the gradient of log Z.

    A schedule that the user chose is kept whatever happens. Our own rate is halved when a step
    overshoots, and then grows back.

    M cannot judge a step. Soon it is mostly the error of the evaluation, and jumps whenever the
    cut-off, the Trotter steps or a truncation change. The convex log Z + θ·(measured means) falls
    along all three directions, and its slope along a step averages such errors out.
    """

    direction: Callable[[Point], Floats]
    first_stride: float
    schedule: Schedule | None
    patience: tuple[int, float] = (50, 1 - 1e-9)
    can_diverge: bool = True

    def move(
        self, problem: Problem, state: FitState, point: Point, _: Floats, comparable: bool
    ) -> Move:
        memory, best = state.memory, state.best_report
        step = point.theta - state.best
        slope_before = float(step @ (problem.likelihood.target - state.best_means))
        same_evaluation = best is not None and best.accuracy == state.accuracy
        overshot = same_evaluation and slope_before + float(step @ point.gradient) > 0
        if self.schedule:
            rate = self.schedule.at(state.iteration)
        elif overshot:
            memory = replace(memory, stride=memory.stride / 2)
            return Move(state.best - memory.stride * memory.gradient, memory, accepted=False)
        else:
            rate = min(_RATE_RECOVERY * memory.stride, self.first_stride)
        gradient = self.direction(point)
        memory = replace(memory, stride=rate, gradient=memory.gradient if overshot else gradient)
        return Move(point.theta - rate * gradient, memory, accepted=not overshot)


def _remember(problem: Problem, memory: Memory, step: Floats, change: Floats) -> Memory:
    """Add a secant pair, and note how much of the step the preconditioner fails to explain."""
    explained = problem.coefficients(problem.solve(change[None])[0])
    softness = float(np.linalg.norm(problem.coefficients(step)) / np.linalg.norm(explained))
    return Memory(
        memory.stride,
        memory.gradient,
        (*memory.steps, step)[-_REMEMBERED_STEPS:],
        (*memory.gradient_changes, change)[-_REMEMBERED_STEPS:],
        max(softness, memory.softness**0.9, 1.0),
    )


def _quasi_newton(problem: Problem, memory: Memory, gradient: Floats, newton: Floats) -> Floats:
    if not memory.steps:
        return newton
    pairs = [
        (s, y, 1 / (s @ y)) for s, y in zip(memory.steps, memory.gradient_changes, strict=True)
    ]
    rest, weights = gradient.copy(), []
    for step, change, inverse in reversed(pairs):
        weights.append(inverse * (step @ rest))
        rest -= weights[-1] * change
    direction = problem.solve(rest[None])[0]
    for (step, change, inverse), weight in zip(pairs, reversed(weights), strict=True):
        direction += (weight - inverse * (change @ direction)) * step
    return np.asarray(direction)
