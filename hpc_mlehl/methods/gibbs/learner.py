"""What a fit of a Gibbs state offers beyond any `Learner`, to segments and to `mlehl plan`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.costs import Costs, TrialRun
from hpc_mlehl.methods.learner import Learner, S


@dataclass(frozen=True)
class LocalQuadratic:
    """The objective around the best θ, per mean(N) and without a tilt."""

    gradient: Floats
    solve: Callable[[Floats], Floats]  # the inverse curvature times each row
    precision: Floats  # the prior's share of the curvature


class GibbsLearner(Learner[S], Protocol[S]):
    def restarted(self, state: S) -> S:
        """From the best θ of a fit under another prior or tilt."""

    def attenuation(self, state: S) -> float:
        """By how much a site lowers the logarithm of the slowest correlation."""

    def local_quadratic(self, state: S) -> LocalQuadratic:
        """Only of a fit whose basis is not saturated."""

    def costs(self, trial_run: TrialRun) -> Costs:
        """Scaled up from the trial of a small part of the system."""
