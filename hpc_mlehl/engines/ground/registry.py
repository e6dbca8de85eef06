"""The engines for pure states, and the choice among them."""

from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name

import numpy as np

from hpc_mlehl.engines.ground.levels import PureEngine, System
from hpc_mlehl.errors import InputError

MAX_LANCZOS_SITES = 24
_USUAL_LANCZOS_SITES = 16  # up to here Lanczos beats DMRG even on a chain
WIDEST_DMRG_CUT = 6  # sites on one side of a cut that interact across it


@dataclass(frozen=True)
class GroundEngine:
    """All that the rest of the program knows of a `PureEngine`."""

    source: str  # "module:Class", imported only when it is wanted, and built from a `System`
    check: Callable[[System], None] = lambda system: None  # raises if it cannot do the system
    first_temperature: float = 0.1  # at which a fit begins to mix the low levels
    most_tested: int = 2000  # operators in a fit test, which needs their dense response
    holds_vectors: bool = False  # all 2^sites amplitudes, so that more digits cost it little
    uses_ranks: bool = False  # by `LevelRequest.spread`


def _check_lanczos(system: System) -> None:
    if system.sites > MAX_LANCZOS_SITES:
        raise InputError(f"--engine lanczos takes {MAX_LANCZOS_SITES} sites, not {system.sites}")


def _check_dmrg(system: System) -> None:
    if system.sites < 4:
        raise InputError("--engine dmrg needs at least 4 sites; use --engine lanczos")
    if (cut := _widest_cut(system)) > WIDEST_DMRG_CUT:
        raise InputError(
            f"{cut} sites interact across one cut, too many for DMRG, which takes "
            f"{WIDEST_DMRG_CUT}. Such a lattice needs --engine lanczos, on at most "
            f"{MAX_LANCZOS_SITES} sites"
        )


PURE_ENGINES = {
    "lanczos": GroundEngine(
        "hpc_mlehl.engines.ground.lanczos:Lanczos",
        check=_check_lanczos,
        holds_vectors=True,
        uses_ranks=True,
    ),
    "dmrg": GroundEngine(
        "hpc_mlehl.engines.ground.dmrg:Dmrg",
        check=_check_dmrg,
        first_temperature=0.01,  # it cannot afford the band of levels above a long chain's gap
        most_tested=600,
    ),
}


def load_pure_engine(name: str, system: System) -> PureEngine:
    engine: PureEngine = resolve_name(PURE_ENGINES[name].source)(system)
    return engine


def choose_pure_engine(system: System, choice: str) -> str:
    """The user's `choice`, or for "auto" the cheaper one; refused if it cannot do the system."""
    if choice == "auto":
        most = _USUAL_LANCZOS_SITES if _widest_cut(system) <= 2 else MAX_LANCZOS_SITES
        choice = "lanczos" if system.sites <= most else "dmrg"
    PURE_ENGINES[choice].check(system)
    return choice


def _widest_cut(system: System) -> int:
    reach = np.arange(system.sites)
    for _, sites in system.products:
        reach[sites] = np.maximum(reach[sites], max(sites))
    return max(int(np.count_nonzero(reach[: site + 1] > site)) for site in range(system.sites))
