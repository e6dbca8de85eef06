"""What an update rule takes and gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.patches.problem import Linearisation, Point, Problem
from hpc_mlehl.methods.patches.state import PatchState, S
from hpc_mlehl.model.basis import Basis
from hpc_mlehl.model.error_budget import ErrorBudget

LARGEST_THETA = 50.0  # no engine resolves a state with a larger coefficient of a Pauli string


@dataclass(frozen=True)
class Iterate:
    """The point just evaluated, and what is known around it."""

    problem: Problem
    linearisation: Linearisation
    point: Point
    newton_step: Floats  # the preconditioner times the gradient


@dataclass(frozen=True)
class Move(Generic[S]):
    trial: Floats
    state: S
    accepted: bool  # whether the point just evaluated is the best so far
    shortfall: float = 1.0  # by how much recent steps found the preconditioner too small


class Rule(ABC, Generic[S]):
    """S is its state: a `checkpointed` dataclass."""

    # The fit stalls if it does not improve by this factor in so many iterations.
    patience: ClassVar[int]
    improvement: ClassVar[float]

    def __init__(self, basis: Basis, options: FitOptions) -> None:
        self._basis, self._options = basis, options

    @abstractmethod
    def begin(self) -> S: ...

    @abstractmethod
    def move(self, state: PatchState[S], here: Iterate) -> Move[S]: ...

    @abstractmethod
    def failure(self, errors: ErrorBudget, limit: str, next_peak: float) -> str | None:
        """Why this rule cannot go on, if so. `limit` is the main error that cannot be refined."""
