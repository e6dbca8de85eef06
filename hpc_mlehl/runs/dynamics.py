"""Predicts quenches under a learned Hamiltonian, as one more data set of an experiment."""

import logging
from dataclasses import replace

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.errors import InputError
from hpc_mlehl.experiments.description import DataEntry, Description
from hpc_mlehl.experiments.experiment import Experiment
from hpc_mlehl.experiments.site_map import site_map
from hpc_mlehl.measurements.data import Ansatz, Terms
from hpc_mlehl.methods.gauss_newton.prediction import operators_to_predict
from hpc_mlehl.methods.method import PREDICTION_TOL
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.quench.known import KnownQuenches, at_values
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.occasion import Occasion
from hpc_mlehl.storage.experiment_record import ExperimentRecord


def after_an_experiment(
    record: ExperimentRecord, known: DataEntry, labels: list[str], tol: float, occasion: Occasion
) -> Floats:
    """The `known` data set lends what the occasion leaves open."""
    entry, times = occasion.quench(known, len(record.sites.sites))
    # Coming last, it leaves the parameters their numbers.
    description = record.description.model_copy(update={"data": [*record.description.data, entry]})
    experiment = Experiment.of(description, record.sites, record.ansatz)
    values = experiment.listed.starts.copy()
    values[experiment.free] = record.state.best
    return _after_the_last(experiment, values, times, labels, tol)


def after_a_plain_fit(
    terms: Terms,
    sites: Ints,
    coefficients: Floats,
    labels: list[str],
    tol: float,
    occasion: Occasion,
) -> Floats:
    if occasion.data_set is not None:
        raise InputError("predict: only an experiment has data sets; leave data_set out")
    entry, times = occasion.quench(DataEntry(name="data"), len(sites))
    experiment = Experiment.of(
        Description(origin="predict", data=[entry]),
        site_map(None, None, sites)[0],
        Ansatz(terms.labels, terms.operators, np.arange(len(terms))),
    )
    return _after_the_last(experiment, coefficients, times, labels, tol)


def _after_the_last(
    experiment: Experiment, values: Floats, times: Floats, labels: list[str], tol: float
) -> Floats:
    """Of the experiment's data sets, but at these times."""
    tol = FitOptions.checked({"tol": tol}).tol or PREDICTION_TOL
    wanted, last = operators_to_predict(experiment, labels), experiment.conditions[-1].evolution
    assert last is not None
    distinct, rows = np.unique(times.ravel(), return_inverse=True)
    known = KnownQuenches(experiment, [replace(last, time=t) for t in distinct.tolist()], values)
    means, errors = Team().perform(lambda team: known.means(team, wanted, tol))
    if (is_short := ~(errors <= tol).all(axis=1)).any():
        logging.getLogger(__name__).warning(
            f"the engine cannot reach tol = {tol:g} at {is_short.sum()} of {len(distinct)} times, "
            f"first at {distinct[is_short][0]:g}: a predicted mean may be off by about "
            f"{errors.max():.1g}"
        )
    if last.decay:
        rates = _summed(at_values(last.decay, values), experiment.sites.sites, wanted)
        means = means * np.exp(-np.outer(distinct, rates))
    found = wanted.constants + means[rows] @ wanted.factors.T
    return np.asarray(found.reshape(*times.shape, -1))


def _summed(on_sites: Floats, sites: Ints, operators: Operators) -> Floats:
    """Over the letters of each of the operators' strings."""
    letters, where = operators.letters_and_sites()
    return np.asarray((on_sites[np.searchsorted(sites, where)] * (letters > 0)).sum(axis=1))
