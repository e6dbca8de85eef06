"""The options of `mlehl simulate` beside an experiment file."""

from collections.abc import Callable, Iterable

from hpc_mlehl.engines.ground.registry import PURE_ENGINES
from hpc_mlehl.engines.thermal import thermal_engine_names
from hpc_mlehl.errors import InputError
from hpc_mlehl.experiments.description import QUENCH, parameter_name
from hpc_mlehl.methods.quench.state import STATE_VECTOR
from hpc_mlehl.options.checking import flag
from hpc_mlehl.simulation.options import SimulateOptions

_SAID_BY_THE_FILE = ("beta", "state", "lattice", "readout")
_OF_OTHER_MODELS = ("model", "coefficients", "ring", "level", "energy_fraction")
_ENGINES: dict[str, Callable[[], Iterable[str]]] = {
    "gibbs": thermal_engine_names,
    "ground": PURE_ENGINES.keys,
    QUENCH: lambda: [STATE_VECTOR],
}


class RehearsalOptions(SimulateOptions):
    """The file gives the Hamiltonian and the states; the options say how those are measured."""

    def _faults_of_the_state(self) -> dict[str, object]:
        _ = self.parameters  # which checks how they are written
        advice = dict.fromkeys(_SAID_BY_THE_FILE, "set it in the file")
        advice |= dict.fromkeys(_OF_OTHER_MODELS, "leave one out")
        return {
            f"{flag(name)} does not go with an experiment file; {remedy}": name
            in self.model_fields_set
            for name, remedy in advice.items()
        }

    def _check_engine(self) -> None:
        """Left to `require_states`, since those are not known yet."""

    def _parameter_name(self, typed: str) -> str:
        return parameter_name(typed)

    def require_states(self, states: Iterable[str]) -> None:
        """Refuse a kind of state that cannot be simulated, and an --engine that none takes."""
        kinds = sorted(set(states))
        if others := [kind for kind in kinds if kind not in _ENGINES]:
            raise InputError(
                f"state = '{others[0]}' cannot be simulated; use {' or '.join(_ENGINES)}"
            )
        if all(self.for_state(kind).engine != self.engine for kind in kinds):
            raise InputError(
                f"--engine {self.engine} does not do {' or '.join(kinds)} states; leave it out"
            )

    def for_state(self, state: str) -> "RehearsalOptions":
        """Where states are mixed, --engine is for those that have it."""
        engine = self.engine if self.engine in _ENGINES[state]() else "auto"
        return self.model_copy(update={"state": state, "engine": engine})
