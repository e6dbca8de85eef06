"""Which learner fits the data. Those that few runs need are imported when they are."""

from importlib import import_module
from typing import Any

from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.methods.gibbs import thermal_learner
from hpc_mlehl.methods.learner import Learner, ThermalLearner
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.patches.engine_choice import patch_learner
from hpc_mlehl.methods.patches.state import GibbsState
from hpc_mlehl.methods.state import AnyState
from hpc_mlehl.methods.task import Task
from hpc_mlehl.parallel.team import Team


def import_all() -> None:
    """Each method names its states for the checkpoint as it is imported."""
    for method in ("clusters", "correlation", "ground"):
        import_module(f"{__package__}.{method}.learner")


def learner_for(
    team: Team,
    data: Measurements,
    ansatz: Ansatz | None,
    options: FitOptions,
    fixed: int | None,
    resumed: AnyState | None = None,
) -> Learner[Any]:
    """`fixed` is the term that --fix names."""
    if options.method == "cm":
        from hpc_mlehl.methods.correlation.learner import CorrelationLearner

        return CorrelationLearner(team, data, ansatz, options, fixed)
    if options.state == "ground":
        from hpc_mlehl.methods.ground.learner import GroundLearner

        return GroundLearner(team, data, ansatz, options, fixed)
    return learner_of_task(team, Task.of(data, ansatz, options, fixed), resumed)


def learner_of_task(team: Team, task: Task, resumed: AnyState | None) -> ThermalLearner[Any]:
    """A run that is `resumed` on patches stays on them, whatever a new one would choose."""
    if not isinstance(resumed, GibbsState):
        return thermal_learner(team, task)
    if task.options.wants_clusters:
        raise InputError("--max-cluster has no effect on this run, which is one on patches")
    return patch_learner(team, task)
