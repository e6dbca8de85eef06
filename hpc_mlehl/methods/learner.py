"""What the loop needs of a fit, whichever kind of state it is of."""

from typing import Any, Protocol, TypeVar

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.state import AnyState
from hpc_mlehl.model.statistics.findings import Findings

S = TypeVar("S", bound=AnyState)

UNSCALED = {"normalisation": "the coefficients have a root mean square of 1"}


class Learner(Protocol[S]):
    """Maps one state S, a `checkpointed` dataclass, to the next."""

    def begin(self) -> S: ...

    def advance(self, state: S) -> S: ...

    def coefficients(self, theta: Floats) -> Floats:
        """Of the terms: in βH, or, if the scale is open, with a root mean square of 1."""

    def describe(self, state: S) -> dict[str, Any]:
        """The summary's entries on the engine, the layout and the prior."""

    def assess(self, state: S) -> Findings: ...


def uncut(engine: str, sites: int) -> dict[str, Any]:
    """The summary's entries for a fit of the whole system at once."""
    return {"engine": engine, "sites": sites, "patches": 1, "patch_size": sites, "cutoff": 0}


def random_coefficients(seed: int, count: int) -> Floats:
    """A stream of its own: the plain one of a seed is what simulations draw their truth from."""
    stream = np.random.SeedSequence(seed, spawn_key=(1,))
    return np.random.default_rng(stream).uniform(-1, 1, count)
