"""The engines for pure states, and the choice among them."""

from importlib import import_module

import numpy as np

from hpc_mlehl.engines.ground.levels import PureEngine, System
from hpc_mlehl.errors import InputError

# By the name of --engine, which is also its module's, the class that is a `PureEngine`.
PURE_ENGINES = {"lanczos": "Lanczos", "dmrg": "Dmrg"}

MAX_LANCZOS_SITES = 24
_USUAL_LANCZOS_SITES = 16  # up to here Lanczos beats DMRG even on a chain
_WIDEST_DMRG_CUT = 6  # sites on one side of a cut that interact across it


def load_pure_engine(name: str, system: System) -> PureEngine:
    """Import an engine only when it is wanted: TeNPy takes a second to load."""
    engine: PureEngine = getattr(import_module(f"{__package__}.{name}"), PURE_ENGINES[name])(system)
    return engine


def choose_pure_engine(system: System, choice: str) -> str:
    """The user's `choice`, or for "auto" the cheaper one; refused if it cannot do the system."""
    if choice not in ("auto", "lanczos", "dmrg"):
        return choice
    reach = np.arange(system.sites)
    for _, sites in system.products:
        reach[sites] = np.maximum(reach[sites], max(sites))
    cut = max(int(np.count_nonzero(reach[: site + 1] > site)) for site in range(system.sites))
    small = system.sites <= (_USUAL_LANCZOS_SITES if cut <= 2 else MAX_LANCZOS_SITES)
    if choice == "lanczos" or (choice == "auto" and small):
        if system.sites > MAX_LANCZOS_SITES:
            raise InputError(
                f"--engine lanczos takes {MAX_LANCZOS_SITES} sites, not {system.sites}"
            )
        return "lanczos"
    if system.sites < 4:
        raise InputError("--engine dmrg needs at least 4 sites; use --engine lanczos")
    if cut > _WIDEST_DMRG_CUT:
        raise InputError(
            f"{cut} sites interact across one cut, too many for DMRG, which takes "
            f"{_WIDEST_DMRG_CUT}. Such a lattice needs --engine lanczos, on at most "
            f"{MAX_LANCZOS_SITES} sites"
        )
    return "dmrg"
