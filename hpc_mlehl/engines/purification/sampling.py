"""Shots drawn from the Gibbs state of a whole chain.

The sites of the purified state √ρ are drawn from left to right, each given the outcomes before it.
With right-orthonormal tensors (left, letter, right), these are exact and independent samples.
"""

import numpy as np
from numpy.typing import NDArray

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.engines.purification.pauli_mps import PauliMPS
from hpc_mlehl.engines.purification.sweep import Sweeper
from hpc_mlehl.engines.purification.trotter import Staircase
from hpc_mlehl.engines.thermal import Hamiltonian
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.pauli import PAULI

PAULI_EIGENVECTORS = np.linalg.eigh(-PAULI)[1]  # by letter; the eigenvalue +1 comes first

_SHOTS_AT_ONCE = 4096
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
        sweeper = Sweeper(hamiltonian.sites, threshold, max_bond, audit=True)
        sweeper.cool(staircase, steps)
        means = PauliMPS(sweeper.tensors).means(hamiltonian.strings)
        trotter = np.inf if before is None else float(abs(means - before).max()) / 3
        if trotter < wanted or steps >= _MOST_STEPS:
            return sweeper.tensors, trotter + float(np.sqrt(sweeper.discarded.max()))
        steps, before = 2 * steps, means


def sample(
    tensors: list[Floats], eigenvectors: Tensor, shots: int, rng: np.random.Generator
) -> NDArray[np.uint8]:
    """Bits (shot, site): which of the two columns of `eigenvectors[site]` each site is found in.

    The ancillas are measured too, which leaves each shot a vector rather than a matrix.
    """
    readings = np.einsum("lis,aij,ljt->lsta", eigenvectors.conj(), PAULI, eigenvectors) / np.sqrt(2)
    amplitudes = [
        (reading.reshape(4, 4) @ tensor).reshape(len(tensor), -1).astype(np.complex64)
        for reading, tensor in zip(readings, tensors, strict=True)
    ]
    bits = np.empty((shots, len(tensors)), dtype=np.uint8)
    for batch in np.array_split(bits, -(-shots // _SHOTS_AT_ONCE)):
        poll()
        rows, vectors = np.arange(len(batch)), np.ones((len(batch), 1), dtype=np.complex64)
        for site, matrix in enumerate(amplitudes):
            branches = (vectors @ matrix).reshape(len(batch), 4, -1)
            parts = branches.view(np.float32)
            weights = np.einsum("sob,sob->os", parts, parts)
            bounds = np.cumsum(weights, axis=0, dtype=float)
            outcome = (bounds[:3] <= rng.random(len(batch)) * bounds[3]).sum(axis=0)
            vectors = branches[rows, outcome] * (weights[outcome, rows] ** -0.5)[:, None]
            batch[:, site] = outcome >> 1
    return bits
