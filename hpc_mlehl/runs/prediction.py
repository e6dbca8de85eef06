"""The means of further operators in the state of a known Hamiltonian."""

from collections.abc import Sequence

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.ground.levels import WINDOW, LevelRequest, System
from hpc_mlehl.engines.ground.registry import choose_pure_engine, load_pure_engine
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Ansatz, Measurements, Terms
from hpc_mlehl.measurements.formats.tables import Table
from hpc_mlehl.methods.clusters.prediction import predicted
from hpc_mlehl.methods.clusters.state import ClusterState
from hpc_mlehl.methods.patches.evaluation.cutting import choose_geometry
from hpc_mlehl.methods.patches.evaluation.thermal import thermal_means
from hpc_mlehl.methods.task import Task
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.stopwatch import Stopwatch


def predict(
    terms: Terms,
    coefficients: Floats,
    temperature: float,
    pure: bool,
    labels: Sequence[str],
    tol: float,
) -> Floats:
    """A `pure` state's temperature only mixes the levels of its ground space."""
    settings = Settings.checked({"tol": tol})
    labels = Table.of_arrays("the operators to predict", labels, {}).columns["operator"]
    wanted = parse_operators(labels, terms.operators.arrangement)
    first, sites = terms.operators.extent
    if not terms.operators.arrangement.ring and (
        wanted.start.min() < first or wanted.stop.max() > first + sites
    ):
        raise InputError("the operators to predict should act on the Hamiltonian's sites only")
    both = terms.operators.followed_by(wanted)
    theta = np.append(coefficients * terms.operators.norms, np.zeros(len(wanted)))
    if pure:
        system = System.of(both.normalised(), acting=len(terms))
        engine = load_pure_engine(choose_pure_engine(System.of(terms.operators), "auto"), system)
        levels = engine.levels(theta, LevelRequest(WINDOW * temperature, tol, settings.max_bond))
        means = levels.diagonals @ levels.weights(temperature)
    else:
        all_terms, scaled = Terms([*terms.labels, *labels], both), theta / temperature
        cutting = choose_geometry(all_terms, settings.patches, acting=len(terms))
        alone, unit = Team(None, lambda: False, Stopwatch()), both.normalised()
        means = alone.perform(lambda team: thermal_means(team, unit, scaled, cutting, tol)).values
    return np.asarray(wanted.constants + wanted.norms * means[len(terms) :])


def predict_by_clusters(
    data: Measurements, ansatz: Ansatz | None, state: ClusterState, labels: Sequence[str], _: float
) -> Floats:
    """The accuracy is that of the fit, whatever tolerance is asked for."""
    labels = Table.of_arrays("the operators to predict", labels, {}).columns["operator"]
    wanted = parse_operators(labels, data.operators.arrangement)
    basis = Task.of(data, ansatz, Settings.checked({})).basis
    alone = Team(None, lambda: False, Stopwatch())
    return alone.perform(lambda team: predicted(team, basis, state, wanted))
