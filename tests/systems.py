"""Small systems that the tests of several folders share."""

from functools import cache

import numpy as np
import reference
import support

from hpc_mlehl import read_measurements
from hpc_mlehl.engines.thermal import Hamiltonian
from hpc_mlehl.operators.text import parse_operators


def symmetric_systems(sites):
    return {
        "no symmetry": reference.translates(sites - 1, "X", "Y", "ZZ", "XZ"),
        "parity along x": reference.translates(sites, "X", "ZZ", "YIZ"),
        "total spin": [
            *reference.translates(sites, "Z", "ZIZ"),
            *(f"X{i} X{(i + 1) % sites} + Y{i} Y{(i + 1) % sites}" for i in range(sites)),
        ],
    }


SYSTEMS = symmetric_systems(8)


CHAINS = {
    "two-local": reference.translates(6, *"XYZ", "XX", "XY", "YZ", "ZX", "ZZ"),
    "two sites": reference.translates(2, "X", "YZ"),
    "three-local": reference.translates(5, "X", "ZZ", "XZY", "YIX"),
    "four-local": reference.translates(5, "Y", "XX", "ZXXZ"),
    "wide strings": [*reference.translates(6, "X", "ZY"), "Z0 Z5", "Y1 X2 Y5", "X0 Y4"],
}


def hamiltonian_of(terms):
    """The Hamiltonian, and the matrix from its strings to the terms."""
    operators = parse_operators(list(terms))
    coefficients = np.array(list(terms.values())) @ operators.factors
    return Hamiltonian(
        reference.sites_of(terms), operators.strings, coefficients
    ), operators.factors


@cache
def solved(name):
    terms = reference.random_terms(CHAINS[name], seed=3, scale=0.5)
    return *hamiltonian_of(terms), reference.means(reference.gibbs(terms, 1.0), terms)


def eigenstates(terms):
    return np.linalg.eigh(reference.hamiltonian(terms))


def means_in(vector, labels):
    return reference.means(np.outer(vector, vector.conj()), labels)


def model_terms(folder, *options):
    case = support.simulated(folder, *options)
    labels = read_measurements(case / "measurements.csv").labels
    return dict(zip(labels, support.column(case / "truth.csv"), strict=True))
