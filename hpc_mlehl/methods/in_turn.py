"""A fit that one learner begins and another may finish. Its state tells whose turn it is."""

from abc import ABC, abstractmethod
from typing import Any

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.learner import Findings, LocalQuadratic, ThermalLearner
from hpc_mlehl.methods.state import AnyState


class InTurn(ABC):
    first: ThermalLearner[Any]

    @abstractmethod
    def learner_of(self, state: Any) -> ThermalLearner[Any]: ...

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

    def attenuation(self, state: AnyState) -> float:
        return self.learner_of(state).attenuation(state)
