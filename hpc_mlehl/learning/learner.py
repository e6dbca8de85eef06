"""What the master's loop needs of a fit, whichever kind of state it is of."""

from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.learning.state import AnyState


@dataclass(frozen=True)
class Findings:
    """What is worked out once, when a fit ends."""

    residuals: Floats  # for each measured operator
    variances: Floats | None = None  # of `Learner.coefficients`
    covariances: Floats | None = None  # of each with the term that --fix names
    summary: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def unscaled_summary(engine: str, sites: int) -> dict[str, Any]:
    """For a fit of the whole system at once that leaves the scale of H open."""
    return {
        "normalisation": "the coefficients have a root mean square of 1",
        "engine": engine,
        "sites": sites,
        "patches": 1,
        "patch_size": sites,
        "cutoff": 0,
    }


def random_coefficients(seed: int, count: int) -> Floats:
    """A stream of its own: the plain one of a seed is what simulations draw their truth from."""
    stream = np.random.SeedSequence(seed, spawn_key=(1,))
    return np.random.default_rng(stream).uniform(-1, 1, count)


S = TypeVar("S", bound=AnyState)


class Learner(Protocol[S]):
    """S is its state: a `checkpointed` dataclass."""

    def begin(self) -> S: ...

    def advance(self, state: S) -> S: ...

    def coefficients(self, theta: Floats) -> Floats:
        """Of the terms: in βH, or, if the scale is open, with a root mean square of 1."""

    def describe(self, state: S) -> dict[str, Any]:
        """The summary's entries on the engine, the layout and the prior."""

    def assess(self, state: S, fixed: int | None) -> Findings: ...
