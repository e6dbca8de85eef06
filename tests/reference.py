"""Brute-force physics for the tests. It shares no code with the package."""

import itertools
import re
from functools import lru_cache

import numpy as np
import scipy.sparse

SIGMA = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}


def matrix(label, sites):
    """The dense matrix of a label whose terms are joined by ' + '."""
    return _small(label, sites).copy() if sites <= 6 else sparse(label, sites).toarray()


@lru_cache(maxsize=1024)
def _small(label, sites):
    return sparse(label, sites).toarray()


@lru_cache(maxsize=1024)
def sparse(label, sites):
    """Each term is a Kronecker product of matrices that have one entry a row, and so has one."""
    values, columns = [], []
    for term in label.split(" + "):
        factor, _, product = term.rpartition("*")
        on_sites = [SIGMA["I"]] * sites
        for spin, letter, site in re.findall(r"(S?)([XYZxyz])(\d+)", product):
            on_sites[int(site)] = SIGMA[letter.upper()] / (2 if spin else 1)
        values.append(np.array([float(factor or 1)]))
        columns.append(np.array([0]))
        for own in on_sites:
            values[-1] = np.outer(values[-1], own.sum(axis=1)).ravel()
            columns[-1] = np.add.outer(2 * columns[-1], abs(own).argmax(axis=1)).ravel()
    places = np.tile(np.arange(2**sites), len(values)), np.concatenate(columns)
    return scipy.sparse.csr_array((np.concatenate(values), places), shape=(2**sites, 2**sites))


def sites_of(labels):
    return 1 + max(int(site) for label in labels for site in re.findall(r"[XYZxyz](\d+)", label))


def hamiltonian(terms, sites=None):
    sites = sites or sites_of(terms)
    build = _small if sites <= 6 else sparse
    total = sum(coefficient * build(label, sites) for label, coefficient in terms.items())
    return total if sites <= 6 else total.toarray()


def gibbs(terms, beta, sites=None):
    energies, vectors = np.linalg.eigh(beta * hamiltonian(terms, sites))
    rho = vectors * np.exp(energies[0] - energies) @ vectors.conj().T
    return rho / np.trace(rho)


def means(rho, labels):
    sites = len(rho).bit_length() - 1
    operators = [sparse(label, sites) for label in labels]
    rows = [np.repeat(np.arange(len(rho)), np.diff(each.indptr)) for each in operators]
    return np.array(
        [(a.data @ rho[a.indices, r]).real for a, r in zip(operators, rows, strict=True)]
    )


def outcome_probabilities(rho, label):
    values, vectors = np.linalg.eigh(matrix(label, len(rho).bit_length() - 1))
    weights = np.einsum("ia,ij,ja->a", vectors.conj(), rho, vectors).real
    rounded = values.round(9) + 0
    return {float(value): weights[rounded == value].sum() for value in np.unique(rounded)}


def translates(sites, *patterns):
    """Labels for patterns such as 'XIZ' at every position of an open chain."""
    return [
        " ".join(f"{letter}{start + k}" for k, letter in enumerate(pattern) if letter != "I")
        for pattern in patterns
        for start in range(sites - len(pattern) + 1)
    ]


def random_terms(labels, seed, scale=1.0):
    values = np.random.default_rng(seed).uniform(-scale, scale, len(labels))
    return dict(zip(labels, values.tolist(), strict=True))


def random_chain(sites, seed):
    fields = [f"S{a}{i}" for i in range(sites) for a in "xyz"]
    pairs = list(itertools.product("xyz", repeat=2))
    bonds = [f"S{a}{i} S{b}{i + 1}" for i in range(sites - 1) for a, b in pairs]
    return random_terms(fields + bonds, seed)


def distance(learned, true):
    true = np.array(list(true.values()) if isinstance(true, dict) else true)
    return np.linalg.norm(learned - true) / np.linalg.norm(true)
