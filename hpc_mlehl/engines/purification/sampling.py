"""Shots drawn from the Gibbs state of a whole chain.

The sites of the purified state √ρ are drawn from left to right, each given the outcomes before it.
With right-orthonormal tensors (left, letter, right), these are exact and independent samples.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from hpc_mlehl.arrays import Bytes, Floats, Tensor
from hpc_mlehl.engines.purification.sweep import cooled
from hpc_mlehl.engines.purification.trotter import Staircase
from hpc_mlehl.engines.purification.truncation import Truncation
from hpc_mlehl.engines.thermal import Hamiltonian
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.pauli import PAULI

PAULI_EIGENVECTORS = np.linalg.eigh(-PAULI)[1]  # by letter; the eigenvalue +1 comes first

_MOST_STEPS = 4096
_TRUNCATION_SHARE = 0.1  # of the wanted error; the rest is left to the Trotter steps


def purification(
    hamiltonian: Hamiltonian, wanted: float, max_bond: int
) -> tuple[list[Floats], float]:
    """Right-orthonormal tensors of √ρ, and the largest error of a mean in them.

    Shots cannot be extrapolated, so the steps are doubled until they are short enough.
    """
    staircase, steps, before = Staircase.of(hamiltonian), 2, None
    while True:
        threshold = _TRUNCATION_SHARE * wanted / np.sqrt(steps)
        found = cooled(staircase, steps, Truncation.at(threshold, max_bond))
        means = found.state.means(hamiltonian.strings)
        trotter = np.inf if before is None else float(abs(means - before).max()) / 3
        if trotter < wanted or steps >= _MOST_STEPS:
            return found.state.tensors, trotter + float(np.sqrt(found.discarded.max()))
        steps, before = 2 * steps, means


def sample(
    tensors: list[Floats], eigenvectors: Tensor, shots: int, rng: np.random.Generator
) -> Bytes:
    """Bits (setting, shot, site): the column of `eigenvectors[setting, site]` that is found.

    The ancillas are measured too, which leaves each shot a vector rather than a matrix. All shots
    are held at once, and each bit takes one random number.
    """
    settings, count = len(eigenvectors), len(eigenvectors) * shots
    bits = np.empty((len(tensors), count), dtype=np.uint8)
    vectors, first_branch = np.ones((count, 1), dtype=np.complex64), 4 * np.arange(count)
    for site, uniforms in enumerate(_uniforms(settings, len(tensors), shots, rng)):
        poll()
        amplitudes = _amplitudes(tensors[site], eigenvectors[:, site])
        branches = vectors.reshape(settings, shots, -1) @ amplitudes
        parts = branches.view(np.float32).reshape(4 * count, -1)  # by shot and outcome
        weights = np.einsum("ob,ob->o", parts, parts)
        outcomes = _chosen(weights.reshape(count, 4), uniforms.ravel())
        taken = first_branch + outcomes
        kept = parts.take(taken, axis=0)
        kept *= (weights.take(taken) ** -0.5)[:, None]
        vectors, bits[site] = kept.view(np.complex64), outcomes >> 1
    return bits.T.reshape(settings, shots, -1)


def _uniforms(settings: int, sites: int, shots: int, rng: np.random.Generator) -> Iterable[Floats]:
    """Each site's (setting, shot), drawn as if the settings were sampled one after another."""
    if settings == 1:
        return (rng.random(shots) for _ in range(sites))
    return rng.random((settings, sites, shots)).swapaxes(0, 1)


def _amplitudes(tensor: Floats, eigenvectors: Tensor) -> NDArray[np.complex64]:
    """For each setting, a matrix from the left bond to (outcome of site and ancilla, right)."""
    left, _, right = tensor.shape
    products = np.einsum("kis,kjt->kstij", eigenvectors.conj(), eigenvectors)
    readings = products.reshape(-1, 4) @ PAULI.reshape(4, 4).T / np.sqrt(2)
    turned = (readings @ tensor.swapaxes(0, 1).reshape(4, -1)).reshape(-1, 4, left, right)
    return np.ascontiguousarray(turned.swapaxes(1, 2), np.complex64).reshape(-1, left, 4 * right)


def _chosen(weights: NDArray[np.float32], uniforms: Floats) -> Bytes:
    """For each row, a column with a chance in proportion to its weight."""
    bounds = weights.T.astype(float, order="C")
    for column in range(1, len(bounds)):  # far faster than cumsum along so short an axis
        bounds[column] += bounds[column - 1]
    return np.asarray((bounds[:-1] <= uniforms * bounds[-1]).sum(axis=0, dtype=np.uint8))
