"""What the engines for Gibbs states take and give, and which ones there are."""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Protocol

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.operators.pauli import MAX_WIDTH, PauliStrings
from hpc_mlehl.stopwatch import Stopwatch

TENPY_CLOCK = Stopwatch()

DEFAULT_MAX_BOND = 512
MAX_EXACT_SITES = 12
_NEEDED_BY_TENPY = tuple(f"scipy.{part}" for part in ("special", "optimize", "stats", "signal"))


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


@dataclass(frozen=True)
class ThermalEngine:
    """All that the rest of the program knows of an `Engine`."""

    source: str  # "module:function", imported only when it is wanted: TeNPy takes a second
    diagonalises: bool = False  # if so, it takes `MAX_EXACT_SITES` at most, and has no bonds
    widest_term: int = MAX_WIDTH  # in sites
    uses_tenpy: bool = False
    is_reference: bool = False  # too slow for anything but the fit that asks for it
    is_general: bool = True  # else it solves one model only, and is no choice of --engine

    @property
    def modules(self) -> tuple[str, ...]:
        """What loading it imports, in steps that each take a fraction of a second."""
        return *(_NEEDED_BY_TENPY if self.uses_tenpy else ()), self.source.partition(":")[0]


# `--engine auto` chooses between the first two.
EXACT, PURIFICATION = "exact", "purification"
THERMAL_ENGINES = {
    EXACT: ThermalEngine("hpc_mlehl.engines.exact:expectations", diagonalises=True),
    PURIFICATION: ThermalEngine(
        "hpc_mlehl.engines.purification.tuned:expectations", uses_tenpy=True
    ),
    "native": ThermalEngine("hpc_mlehl.engines.purification.native:expectations"),
    "tenpy": ThermalEngine(
        "hpc_mlehl.engines.purification.stock:expectations",
        widest_term=8,  # it holds all sites of a gate in one tensor
        uses_tenpy=True,
        is_reference=True,
    ),
    "fermions": ThermalEngine("hpc_mlehl.engines.fermions:expectations", is_general=False),
}


def thermal_engine_names() -> list[str]:
    return [name for name, engine in THERMAL_ENGINES.items() if engine.is_general]


def load_engine(name: str) -> Engine:
    engine: Engine = resolve_name(THERMAL_ENGINES[name].source)
    return engine


def seconds_beside_kernel() -> float:
    """What this process has spent in the default engine, and would not have in `native`."""
    return TENPY_CLOCK.seconds().get("tenpy", 0.0)
