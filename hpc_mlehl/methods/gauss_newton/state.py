"""The state of a fit in parameters. Its `trial` and `best` are the free parameters."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any, Self

from hpc_mlehl.arrays import Floats
from hpc_mlehl.checkpointed import checkpointed
from hpc_mlehl.methods.state import FitState

LEAST_RESPONSE = 0.01
_SAME_MINIMUM = 1e-3  # of the objective


@checkpointed("stage")
@dataclass(frozen=True)
class Stage:
    """Which quenches are fitted; see `stages`."""

    number: int = 0
    latest: float = inf  # the time after which they are too late for the engine


@checkpointed("slopes' anchor")
@dataclass(frozen=True)
class Anchor:
    """Where the slopes were taken."""

    point: Floats
    accuracies: tuple[Any, ...]  # of each model
    true_means: tuple[Floats, ...]  # of each data set
    stage: Stage = Stage()


@checkpointed("attempt")
@dataclass(frozen=True)
class Attempt:
    """Where a fit from one start has ended."""

    point: Floats
    accuracies: tuple[Any, ...]
    value: float  # of the objective, at the minimum
    doubt: float  # in that, from numerical errors
    fits_badly: bool
    found: int = 1  # from so many starts
    valleys: tuple[Floats, ...] = ()  # how far along its softest modes a better one may lie
    is_gross: bool = False  # its misfit

    def against(self, later: "Attempt") -> "Attempt":
        """The better of the two; the later if they are the same minimum."""
        if abs(later.value - self.value) <= _SAME_MINIMUM * self.value:
            return replace(later, found=self.found + 1)
        return later if later.value < self.value else self


@checkpointed("evaluated point")
@dataclass(frozen=True)
class Evaluated:
    """What is known at `best`. Tuples have an entry for each data set of the anchor's stage."""

    accuracies: tuple[Any, ...]  # these for each model
    means: tuple[Floats, ...]  # as recorded
    own_errors: tuple[Floats, ...]  # the models', in those
    drifts: Floats  # (cause, parameter): the numerical errors
    anchor: Anchor
    margin: int  # of the segments, if there are any
    roughest: int = 0  # the model with the largest errors


@checkpointed("gauss-newton")
@dataclass(frozen=True, kw_only=True)
class GaussNewtonState(FitState[None]):
    accuracies: tuple[Any, ...]  # for each model's next evaluation
    evaluated: Evaluated | None = None
    is_fresh: bool = True  # whether `trial` stands, however it compares with `best`
    trust: float = 1.0  # the share of the trust region that the next step may take
    taken: float = 1.0  # and the share that the last one took
    response: float = LEAST_RESPONSE  # of the step that is left, to the last move
    attempts: int = 0  # from other starts, so far
    earlier: tuple[Attempt, ...] = ()  # those that have ended
    has_sought_folds: bool = False
    has_chosen: bool = False  # among those, so that no other is tried
    stage: Stage = Stage()  # of `trial`
    stage_ends: tuple[Floats, ...] = ()  # where this attempt has left those before
    first_ends: tuple[Floats, ...] = ()  # where any attempt has left the first
    repeats: int = 0  # attempts that were given up, since they came to one of those
    valleys_tried: int = 0  # the two ends of each count
    has_mirrored: bool = False  # the signs
    has_weakened: bool = False  # the user's starts
    has_nudged: bool = False  # in the first stage
    late_error: float = 0.0  # which the engine had with the earliest of the times left out

    def unstalled(self) -> Self:
        state = super().unstalled()
        if not self.late_error:
            return state
        state = replace(state, stage=Stage(self.stage.number), late_error=0.0, earlier=())
        return replace(state, trial=self.best, is_fresh=True, has_chosen=False)
