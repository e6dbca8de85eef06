"""The state of a fit of a ground state."""

from dataclasses import dataclass, field

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.checkpointed import checkpointed
from hpc_mlehl.methods.state import FitState


@checkpointed("ground accuracy")
@dataclass(frozen=True)
class GroundAccuracy:
    temperature: float  # at which low levels are mixed into a ground state
    threshold: float = 1e-4  # the wanted error of the means

    def history_columns(self) -> dict[str, float]:
        return {"threshold": self.threshold}


@checkpointed("levenberg-marquardt")
@dataclass(frozen=True)
class LevenbergMarquardtState:
    anchor: Floats  # the last accepted θ
    gradient: Floats  # there
    damping: float = 1.0  # per length of the gradient
    steps: tuple[Floats, ...] = ()
    gradient_changes: tuple[Floats, ...] = ()
    objectives: tuple[float, ...] = ()  # at the last few accepted points


@checkpointed("ground")
@dataclass(frozen=True, kw_only=True)
class GroundState(FitState[GroundAccuracy]):
    accuracy: GroundAccuracy  # at which `trial` is to be evaluated
    newton: LevenbergMarquardtState  # the paper's rule has no state, and leaves this as it is
    warm_start: tuple[Tensor, ...] = ()  # the engine's own


@checkpointed("level accuracy")
@dataclass(frozen=True)
class LevelAccuracy:
    temperature: float  # relative
    threshold: float
    warm_start: tuple[Tensor, ...] = field(default=(), compare=False)
