"""Steps θ ← θ − rate · direction: the paper's rule (its Eq. 4), and gradient descent.

The paper's directions are R (Eq. 3) and R̃ (Eq. 16), which has the tuning function f_g (Eq. 17).

A schedule that the user chose is kept whatever happens. Our own rate is halved when a step
overshoots, and then grows back.

M cannot judge a step. Soon it is mostly the error of the evaluation, and jumps whenever the
cut-off, the Trotter steps or a truncation change. The convex log Z + θ·(measured means) falls
along all three directions, and its slope along a step averages such errors out.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.checkpointed import checkpointed
from hpc_mlehl.methods.patches.rules.rule import LARGEST_THETA, Iterate, Move, Rule
from hpc_mlehl.methods.patches.state import PatchState
from hpc_mlehl.model.error_budget import ErrorBudget

_RATE_RECOVERY = 1.05  # a halved learning rate is back after 15 steps


@checkpointed("descent")
@dataclass(frozen=True)
class DescentState:
    learning_rate: float
    direction: Floats  # at the best point


class Descent(Rule[DescentState]):
    """A first-order rule; subclasses give the direction."""

    patience, improvement = 50, 1 - 1e-9
    default_rate = 1.0  # as γβ, for the paper's rules

    @abstractmethod
    def direction(self, here: Iterate) -> Floats: ...

    @property
    def rate_unit(self) -> float:
        """The learning rate for the user's γ = 1."""
        return self._options.beta_or_one

    def begin(self) -> DescentState:
        return DescentState(self.default_rate, np.zeros(len(self._basis.operators)))

    def move(self, state: PatchState[DescentState], here: Iterate) -> Move[DescentState]:
        own, best, point = state.rule, state.best_report, here.point
        step = point.theta - state.best
        slope_before = float(step @ (here.problem.likelihood.target - state.best_means))
        same_evaluation = best is not None and best.accuracy == state.accuracy
        overshot = same_evaluation and slope_before + float(step @ point.gradient) > 0
        if schedule := self._options.rates(self.rate_unit):
            rate = schedule.at(state.iteration)
        elif overshot:
            own = DescentState(own.learning_rate / 2, own.direction)
            return Move(state.best - own.learning_rate * own.direction, own, accepted=False)
        else:
            rate = min(_RATE_RECOVERY * own.learning_rate, self.default_rate)
        direction = self.direction(here)
        own = DescentState(rate, own.direction if overshot else direction)
        return Move(point.theta - rate * direction, own, accepted=not overshot)

    def failure(self, errors: ErrorBudget, limit: str, next_peak: float) -> str | None:
        return None if next_peak <= LARGEST_THETA else "diverged"


class LikelihoodGradient(Descent):
    """H ← H − γR̃."""

    def direction(self, here: Iterate) -> Floats:
        likelihood = here.problem.likelihood
        return likelihood.likelihood_gradient(here.point.found.means, self._options.tuning)


class PlainLikelihoodGradient(LikelihoodGradient):
    """H ← H − γR, which is singular where an outcome is unlikely."""

    default_rate = 0.1


class GradientDescent(Descent):
    """μ ← μ − γ·∂(log Z + βμ·means)/∂μ, in the units of the user's operators."""

    def direction(self, here: Iterate) -> Floats:
        return np.asarray(self._squared_norms / self._squared_norms.max() * here.point.gradient)

    @property
    def rate_unit(self) -> float:
        return self._options.beta_or_one**2 * float(self._squared_norms.max())

    @cached_property
    def _squared_norms(self) -> Floats:
        basis = self._basis
        return np.asarray(basis.theta(basis.term_scales) + ~basis.is_term * basis.least_scale**2)
