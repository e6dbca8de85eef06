"""What the engines for Gibbs states take and give, and which ones there are."""

from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Protocol

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.operators.pauli import PauliStrings
from hpc_mlehl.stopwatch import Stopwatch

# By the name of --engine, the module whose `expectations` is an `Engine`.
THERMAL_ENGINES = {
    "exact": "exact",
    "purification": "purification.tuned",
    "native": "purification.native",
    "tenpy": "purification.stock",
}
_MODULES = {**THERMAL_ENGINES, "fermions": "fermions"}  # the last only simulates its own model
_NEEDED_BY_TENPY = tuple(f"scipy.{part}" for part in ("special", "optimize", "stats", "signal"))

TENPY_CLOCK = Stopwatch()
TENPY_ENGINES = ("purification", "tenpy")

DEFAULT_MAX_BOND = 512
MAX_EXACT_SITES = 12
MAX_TENPY_WIDTH = 8  # stock TeNPy holds all sites of a gate in one tensor


@dataclass(frozen=True)
class Hamiltonian:
    """βH = Σ coefficient · string on an open chain. The strings are distinct and sorted."""

    sites: int
    strings: PauliStrings
    coefficients: Floats


@dataclass(frozen=True)
class Precision:
    """How finely a purification engine works."""

    steps: tuple[int, ...]  # Trotter steps of each run, rising; the runs are extrapolated
    threshold: float  # Schmidt values below this are dropped
    max_bond: int


@dataclass(frozen=True)
class Expectations:
    """The means of some operators, and what is known of their errors."""

    means: Floats
    trotter_error: Floats  # signed: what the last order of the extrapolation changed
    truncation_error: Floats  # the typical error of the state, per operator, around each one
    largest_bond: int

    @staticmethod
    def exact(means: Floats) -> "Expectations":
        """Means without any error to speak of."""
        return Expectations(means, np.zeros_like(means), np.zeros_like(means), 0)


@dataclass(frozen=True)
class PatchedExpectations(Expectations):
    cutoff_error: Floats  # signed: by how much the neighbouring patch disagrees, at the seams


class Engine(Protocol):
    def __call__(self, hamiltonian: Hamiltonian, precision: Precision, /) -> Expectations: ...


def seconds_beside_kernel() -> float:
    """What this process has spent in the default engine, and would not have in `native`."""
    return TENPY_CLOCK.seconds().get("tenpy", 0.0)


def modules_of(name: str) -> tuple[str, ...]:
    """What loading an engine imports, in steps that each take a fraction of a second."""
    needed = _NEEDED_BY_TENPY if name in TENPY_ENGINES else ()
    return *needed, f"hpc_mlehl.engines.{_MODULES[name]}"


@cache
def load_engine(name: str) -> Engine:
    """Import an engine only when it is wanted: TeNPy takes a second to load."""
    engine: Engine = import_module(modules_of(name)[-1]).expectations
    return engine
