"""The state of a fit on patches."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from hpc_mlehl.arrays import Floats
from hpc_mlehl.checkpointed import checkpointed
from hpc_mlehl.methods.patches.evaluation.accuracy import Accuracy
from hpc_mlehl.methods.state import FitState

S = TypeVar("S")


@checkpointed("gibbs")
@dataclass(frozen=True, kw_only=True)
class PatchState(FitState[Accuracy], Generic[S]):
    accuracy: Accuracy  # at which `trial` is to be evaluated
    best_means: Floats
    anchor: Floats  # where the preconditioner was built
    anchor_means: Floats
    rule: S  # the update rule's own state
    prior: float | None = None  # its width in θ, once the data have called for one
    start_due: bool = False  # whether the cluster expansion is yet to give the first `trial`
    start_goal: float | None = None  # that expansion's, for as long as its response preconditions


@checkpointed("chain accuracy")
@dataclass(frozen=True)
class ChainAccuracy:
    patches: Accuracy
    span: int
