"""What a kind of state has to supply for a fit in parameters: means, errors, and rough slopes.

A forward model sees only θ, the coefficients of the Pauli strings in βH, or in H for a state
without a temperature. Formulas, joint fits, readout and statistics are the fit's business.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.engines.evolution.course import Course
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.table import Operators

A = TypeVar("A")

USELESS_MEANS = 0.1  # their root mean square error, in some data set


@dataclass(frozen=True)
class Quench:
    """One data set's."""

    initial: Ints  # as in `product_states`
    time: float
    course: int  # among the target's


@dataclass(frozen=True)
class Target:
    """What a model is built for.

    One model serves all `quenches`. Its θ has the strings at each node of each of the `courses`,
    and its means have the observables of one quench after another.
    """

    strings: Operators  # of H, one for each entry of θ
    decaying: Mask  # those from terms on all pairs
    typical: Floats  # θ near the start, with no parameter at zero
    observed: Operators  # traceless and of norm 1
    measured: Floats  # roughly their means
    unmeasured: str | None  # a term that they do not span, if there is one
    graph: Lattice  # of all the sites
    parameters: int
    quenches: tuple[Quench, ...] = ()
    courses: tuple[Course, ...] = ()
    at_start: Floats | None = None  # θ, in a fit of quenches


@dataclass(frozen=True)
class Evaluation:
    """The observables' means. The errors are by cause, in whichever form a model knows them."""

    means: Floats
    # Signed, in the means. If there are several guesses at one, as rows, the worst counts.
    errors: Mapping[str, Floats] = field(default_factory=dict)
    bounds: Mapping[str, Floats] = field(default_factory=dict)  # in the means, of unknown signs
    floors: Mapping[str, float] = field(default_factory=dict)  # relative, in θ itself
    largest_bond: int = 0

    @property
    def total_error(self) -> Floats:
        each = map(np.atleast_2d, [*self.errors.values(), *self.bounds.values()])
        return sum((abs(own).max(axis=0) for own in each), start=0 * self.means)

    def read(self, matrix: csr_array, rows: slice = slice(None)) -> "Evaluation":
        """Of the observables `matrix` @ these `rows`."""
        errors = {cause: (matrix @ own[..., rows].T).T for cause, own in self.errors.items()}
        bounds = {cause: abs(matrix) @ own[rows] for cause, own in self.bounds.items()}
        return replace(self, means=matrix @ self.means[rows], errors=errors, bounds=bounds)


class ForwardModel(ABC, Generic[A]):
    """A says how finely it evaluates. Checkpoints keep it, so it is a number or `checkpointed`."""

    engine = "exact"  # for the summary
    roughness = 1e-7  # of its slopes: a smaller one, per `unit` of θ, may be none at all
    suggests_crudely = False  # if so, a start that the user gives counts for more
    is_monotone = False  # if so, the means of some strings fix their θ, whatever the others' is
    stale = 0.0  # how many units θ may move before the slopes are taken anew

    @abstractmethod
    def first_accuracy(self) -> A: ...

    @abstractmethod
    def evaluate(self, theta: Floats, accuracy: A) -> Evaluation: ...

    @abstractmethod
    def slopes(
        self, theta: Floats, directions: csr_array, accuracy: A
    ) -> csr_array | Floats | list[csr_array]:
        """(observable, direction), for independent rows of θ; of quenches, one for each.

        Rough ones slow a fit and blur its error bars, but do not bias it.
        """

    def refined(self, accuracy: A, errors: ErrorBudget, goal: float) -> A:
        """After the last evaluation: finer for each cause above the goal, if it can be."""
        return accuracy

    def sharpened(self, accuracy: A) -> A:
        """With less `roughness`, if that can be had, when the slopes leave something open."""
        return accuracy

    def for_slopes(self, accuracy: A) -> A:
        """The slopes are taken anew when this changes."""
        return accuracy

    def unit(self, theta: Floats) -> float:
        """A change of one θ that makes the state clearly another."""
        return 1.0

    def suggestion(self, theta: Floats) -> Floats | None:
        """A θ that the data suggest as a start in place of this one; NaN where they do not."""
        return None

    def work(self, accuracy: A) -> Floats:
        """For `plan`: the cost of each part of the system that ranks can evaluate side by side."""
        return np.ones(1)

    def nearest_to(self, accuracy: A) -> A:
        """For `plan`: what it can do of an accuracy that has suited a part of the system."""
        return accuracy

    def layout(self, accuracy: A) -> dict[str, Any]:
        """The summary's entries on how the system is cut, if it is."""
        return {}
