"""The paper's Hamiltonian distance Δμ, for the record. The learner never sees any of this."""

import logging

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements import subsystem
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.measurements.formats.coefficient_table import read_beside, read_coefficients
from hpc_mlehl.operators.dependence import independent_expansion
from hpc_mlehl.runs.settings import Settings


def aligned_truth(settings: Settings, terms: Terms) -> Floats | None:
    """The true coefficients of the learned terms, followed by those of any terms they lack."""
    path, arrangement = settings.truth, terms.operators.arrangement
    if path is None:
        return None
    if settings.sites is None:
        table = read_beside(path, terms)
    else:
        table = read_coefficients(path, None, arrangement.qiskit_labels)
        table = subsystem.restricted(table, subsystem.parse_sites(settings.sites), arrangement)
    for note in table.notes:
        logging.getLogger(__name__).warning(note)
    if not table.coefficients.any():
        raise InputError(f"{path} has only zeros, and Δμ is relative to their norm")
    if table.labels == terms.labels:
        return table.coefficients
    independent, expansion = independent_expansion(terms.operators.followed_by(table.operators))
    if not independent[: len(terms)].all():
        raise InputError(f"the terms overlap, so {path} should list just those, in their order")
    return np.asarray(table.coefficients @ expansion[len(terms) :])


def distance(truth: Floats, coefficients: Floats, up_to_scale: bool) -> float:
    """Δμ = |μ − μ_true| / |μ_true|; `up_to_scale` first gives μ the norm of μ_true."""
    if up_to_scale and coefficients.any():
        coefficients = coefficients * (np.linalg.norm(truth) / np.linalg.norm(coefficients))
    padded = np.concatenate([coefficients, np.zeros(len(truth) - len(coefficients))])
    return float(np.linalg.norm(padded - truth) / np.linalg.norm(truth))
