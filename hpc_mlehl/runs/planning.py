"""What a run will cost: under one master or in segments, on patches or by clusters."""

from os import PathLike, fspath

from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.methods.clusters.costs import ClusterCosts, cluster_costs
from hpc_mlehl.methods.clusters.learner import ClusterLearner
from hpc_mlehl.methods.costs import Plan
from hpc_mlehl.methods.gibbs import thermal_learner
from hpc_mlehl.methods.in_turn import InTurn
from hpc_mlehl.methods.patches.costs import PatchCosts
from hpc_mlehl.methods.patches.learner import GibbsLearner
from hpc_mlehl.methods.task import Task
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs import driver
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.runs.sources import Source, prepared
from hpc_mlehl.segments import planning as segments


def plan(team: Team, source: Source, settings: Settings, ranks: int) -> Plan:
    """Learn a sample from the middle on one rank, and scale its times up to `ranks`."""
    if not settings.finds_scale:
        raise InputError("this kind of fit runs on one rank, without patches, so there is no plan")
    middle = None
    if isinstance(source, str | PathLike) and driver.is_read_in_chunks(source, settings):
        middle = segments.middle_of_tables(team, fspath(source), settings)
    if middle is None:
        data, ansatz = prepared(source, settings)
        if (middle := segments.middle_of_data(team, data, ansatz, settings)) is None:
            earlier_seconds = team.stopwatch.elapsed()  # start-up, and reading
            costs = _costs(team, data, ansatz, settings)
            return costs.plan(ranks, earlier_seconds + costs.loading)
    return middle.plan(_costs(team, middle.data, middle.ansatz, settings), ranks)


def _costs(
    team: Team, data: Measurements, ansatz: Ansatz | None, settings: Settings
) -> PatchCosts | ClusterCosts:
    task = Task.of(data, ansatz, settings)
    learner = thermal_learner(team, task)
    learner = learner.first if isinstance(learner, InTurn) else learner
    if isinstance(learner, GibbsLearner):
        return PatchCosts.measured(team, learner.geometry, task, settings)
    assert isinstance(learner, ClusterLearner)
    return cluster_costs(team, learner, task, settings)
