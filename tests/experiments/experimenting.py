"""Small experiments for the tests, most of which need no data."""

import numpy as np
import reference

from hpc_mlehl import measurements_from_means
from hpc_mlehl.runs.experiment_sources import experiment_of
from hpc_mlehl.runs.request import requested

UNREAD = {"file": "unread.csv", "beta": 1}


def family(operator, coefficient, on=None):
    return {"operator": operator, "coefficient": coefficient, "on": on}


def built(*terms, **top):
    """By default on a chain of four sites, with one data set at β = 1."""
    lattice = None if "positions" in top else "chain:4"
    return read({"lattice": lattice, "terms": list(terms), "data": [UNREAD]} | top)


def read(source):
    return experiment_of(*requested(source, {}), ())


def coefficients(experiment, data_set=0, **values):
    """By label: at the start, but for these parameters' values."""
    free = experiment.parameters
    point = [values.get(name, start) for name, start in zip(free.names, free.starts, strict=True)]
    found = experiment.conditions[data_set].coefficients.coefficients(np.array(point))
    return dict(zip(experiment.terms.labels, found.tolist(), strict=True))


def held(experiment):
    listed = experiment.listed
    return {n: listed.starts[k] for k, n in enumerate(listed.names) if k not in experiment.free}


def ising(sites=3, coupling=0.7, field=-0.4):
    bonds = dict.fromkeys(reference.translates(sites, "ZZ"), coupling)
    return bonds | dict.fromkeys(reference.translates(sites, "X"), field)


def exact_means(terms, beta):
    return seen(list(terms), terms, beta)


def in_z(sites, reach=None):
    """What snapshots in Z show of single sites and of pairs."""
    pairs = [(a, b) for b in range(sites) for a in range(b) if b - a <= (reach or sites)]
    return [f"Z{k}" for k in range(sites)] + [f"Z{a} Z{b}" for a, b in pairs]


def seen(labels, terms, beta=None, shots=None):
    """Their exact means, in the ground state unless there is a β. `shots` only weighs them."""
    rho = reference.gibbs(terms, 1e4 if beta is None else beta)
    return measurements_from_means(labels, reference.means(rho, labels), shots=shots)


def values(result):
    return {name: estimate.value for name, estimate in result.parameters.items()}


def sigmas(result, truth):
    return np.array([(result[name] - value) / result[name].stderr for name, value in truth.items()])
