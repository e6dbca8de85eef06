"""Small quenches of an Ising chain, solved by dense matrices, for tests of what a run shows."""

from functools import reduce

import numpy as np
import reference
from scipy.linalg import expm

from hpc_mlehl import driver, measurements_from_means
from hpc_mlehl.runs.experiment_sources import prepared_experiment
from hpc_mlehl.runs.request import requested
from hpc_mlehl.storage.folder import RunFolder

SIGMA = 0.004
KETS = {"0": [1, 0], "1": [0, 1], "+": [0.5**0.5, 0.5**0.5]}
TERMS = [{"operator": "Zi Zj", "coefficient": "J"}, {"operator": "Xi", "coefficient": "g * drive"}]
_RAMP_STEPS = 100


def labels_of(sites):
    pairs = [f"Z{i} Z{i + 1}" for i in range(sites - 1)]
    return [f"{letter}{i}" for letter in "XYZ" for i in range(sites)] + pairs


def true_means(labels, time, sites=3, initial="0", drive=1.0, decay=0.0, misread=0.0):
    """With J = 0.7 and g = 1. The `drive` is a number or a ramp."""
    bonds = reference.hamiltonian({f"Z{i} Z{i + 1}": 0.7 for i in range(sites - 1)}, sites)
    field = reference.hamiltonian({f"X{i}": 1.0 for i in range(sites)}, sites)
    state, drives = reduce(np.kron, [KETS[k] for k in (initial * sites)[:sites]]), [drive]
    if isinstance(drive, dict):
        middles = time * (np.arange(_RAMP_STEPS) + 0.5) / _RAMP_STEPS
        drives = np.interp(middles, drive["times"], drive["values"])
    for own in drives:
        state = expm(-1j * time / len(drives) * (bonds + own * field)) @ state
    contrast = (1 - 2 * misread) * np.exp(-decay * time)
    widths = np.array([len(label.split()) for label in labels])
    return contrast**widths * reference.means(np.outer(state, state.conj()), labels)


def data_set(time, sites=3, initial="0", drive=1.0, sigma=SIGMA, shifts=None, **faults):
    """`shifts` are added to some operators' means."""
    labels = labels_of(sites)
    means = true_means(labels, time, sites, initial, drive, **faults)
    means += [(shifts or {}).get(label, 0) for label in labels]
    noise = np.random.default_rng(round(1000 * time)).normal(size=len(labels))
    stderr = np.full(len(labels), sigma) if sigma else None
    data = measurements_from_means(labels, (means + sigma * noise).clip(-1, 1), stderr=stderr)
    return {"file": data, "initial": initial, "time": time, "controls": {"drive": drive}}


def experiment(data_sets, **options):
    parameters = {"J": 0.6, "g": 0.9} | options.pop("parameters", {})
    return {"terms": TERMS, "parameters": parameters, "data": data_sets, **options}


def sweep(time):
    """A ramp that lasts as long as the quench."""
    return {"times": [0, time], "values": [0, 2]}


def stored(folder):
    return driver.opened(RunFolder(folder))


def prepared(written):
    return prepared_experiment(*requested(written, {}))[0]
