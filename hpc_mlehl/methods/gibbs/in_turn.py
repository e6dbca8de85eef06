"""A fit that one learner begins and another may finish. Its state tells whose turn it is."""

from abc import ABC, abstractmethod
from typing import Any

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.costs import Costs, TrialRun
from hpc_mlehl.methods.gibbs.learner import GibbsLearner, LocalQuadratic
from hpc_mlehl.methods.state import AnyState
from hpc_mlehl.model.statistics.findings import Findings


class InTurn(ABC):
    first: GibbsLearner[Any]

    @abstractmethod
    def learner_of(self, state: Any) -> GibbsLearner[Any]: ...

    @abstractmethod
    def advance(self, state: Any) -> AnyState: ...

    def begin(self) -> AnyState:
        begun: AnyState = self.first.begin()
        return begun

    def restarted(self, state: AnyState) -> AnyState:
        restarted: AnyState = self.learner_of(state).restarted(state)
        return restarted

    def local_quadratic(self, state: AnyState) -> LocalQuadratic:
        return self.learner_of(state).local_quadratic(state)

    def coefficients(self, theta: Floats) -> Floats:
        return self.first.coefficients(theta)

    def describe(self, state: AnyState) -> dict[str, Any]:
        return self.learner_of(state).describe(state)

    def assess(self, state: AnyState) -> Findings:
        return self.learner_of(state).assess(state)

    def costs(self, trial_run: TrialRun) -> Costs:
        return self.first.costs(trial_run)

    def attenuation(self, state: AnyState) -> float:
        return self.learner_of(state).attenuation(state)
