"""The paper's Hamiltonian distance Δμ, for the record. The learner never sees any of this."""

from pathlib import Path

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.readers import read_coefficients
from hpc_mlehl.operators.dependence import independent_expansion
from hpc_mlehl.operators.table import Operators


def aligned_truth(path: Path, labels: list[str], terms: Operators) -> Floats:
    """The true coefficients of the learned terms, followed by those of any terms they lack."""
    table = read_coefficients(path)
    if not table.coefficients.any():
        raise InputError(f"{path} has only zeros, and Δμ is relative to their norm")
    if table.labels == labels:
        return table.coefficients
    expansion = independent_expansion(terms.followed_by(table.operators))[1]
    return np.asarray(table.coefficients @ expansion[len(terms) :])


def distance(truth: Floats, coefficients: Floats) -> float:
    padded = np.concatenate([coefficients, np.zeros(len(truth) - len(coefficients))])
    return float(np.linalg.norm(padded - truth) / np.linalg.norm(truth))
