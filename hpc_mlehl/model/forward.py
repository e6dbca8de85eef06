"""What a new kind of state has to supply: its means, their errors, and roughly their slopes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, TypeVar

from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.model.error_budget import ErrorBudget

A = TypeVar("A")


@dataclass(frozen=True)
class Evaluation:
    means: Floats  # of a data set's observables, in the order of its basis
    errors: Mapping[str, Floats]  # for each cause, a signed estimate of what it does to the means

    @property
    def total_error(self) -> Floats:
        return sum(map(abs, self.errors.values()), start=0 * self.means)


class ForwardModel(Protocol[A]):
    """From the terms' coefficients to one data set's means.

    A says how finely it evaluates. It is kept in checkpoints, so it is a number or a
    `checkpointed` dataclass.
    """

    def first_accuracy(self) -> A: ...

    def evaluate(self, coefficients: Floats, accuracy: A) -> Evaluation: ...

    def jacobian(self, coefficients: Floats, accuracy: A) -> csr_array | Floats:
        """∂(means)/∂(coefficients). A rough one slows a fit and blurs its error bars only."""

    def refined(self, accuracy: A, errors: ErrorBudget, goal: float) -> A:
        """Finer for each cause whose error exceeds the goal; the same if that is the finest."""
