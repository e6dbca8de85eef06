"""Gibbs means and their response by full diagonalisation of the (2^sites, 2^sites) matrix βH.

    ⟨P⟩ = Σ w_k ⟨k|P|k⟩        w = exp(−βE) / Z
    C_PQ = Σ ⟨k|δP|l⟩ ⟨l|δQ|k⟩ (w_k − w_l) / (log w_k − log w_l)        δP = P − ⟨P⟩

C is the Kubo-Mori covariance, of shape (string, string).
"""

import numpy as np
import scipy.linalg

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.engines.thermal import Expectations, Hamiltonian, Precision
from hpc_mlehl.interruption import abandonable, poll
from hpc_mlehl.operators.pauli import dense_sum, signed_permutations

_SLOW_SITES = 11  # from here on one diagonalisation takes many seconds


def expectations(hamiltonian: Hamiltonian, _: Precision | None = None) -> Expectations:
    """tr(ρP) for each of the Hamiltonian's strings."""
    rho = _power_of_state(hamiltonian, 1.0)
    targets, phases = signed_permutations(_letters(hamiltonian))
    return Expectations.exact((phases * rho[np.arange(len(rho)), targets]).sum(axis=1).real)


def moments(hamiltonian: Hamiltonian, columns: Ints | slice = slice(None)) -> Floats:
    """As `response.moments.string_moments`, or some `columns`. Far cheaper than `kubo_mori`."""
    root = _power_of_state(hamiltonian, 0.5).astype(complex)
    targets, phases = signed_permutations(_letters(hamiltonian))
    count = len(targets)
    grams, means = np.zeros((2, count, len(targets[columns]))), np.zeros(count)
    for row, own in enumerate(root):
        poll()
        left, right = phases[:, row, None].conj() * root[targets[:, row]], phases * own[targets]
        means += (left @ own.conj()).real
        for gram, part in zip(grams, (left + right, left - right), strict=True):
            gram += part.view(float) @ part[columns].view(float).T / 4
    grams[0] -= np.outer(means, means[columns])
    return grams


def _power_of_state(hamiltonian: Hamiltonian, exponent: float) -> Tensor:
    def compute() -> Tensor:
        _, weights, vectors = _thermal_spectrum(hamiltonian)
        return np.asarray((vectors * weights**exponent) @ vectors.conj().T)

    poll()
    return abandonable(compute) if hamiltonian.sites >= _SLOW_SITES else compute()


def kubo_mori(hamiltonian: Hamiltonian) -> Floats:
    """C = −∂⟨P⟩/∂c: the covariance of the strings with the logarithmic mean of the weights."""
    energies, weights, vectors = _thermal_spectrum(hamiltonian)
    gaps = np.maximum(abs(energies[:, None] - energies), 1e-300)
    kernel = np.maximum(weights[:, None], weights) * (-np.expm1(-gaps) / gaps)
    rows, root = np.empty((len(hamiltonian.strings), kernel.size)), np.sqrt(kernel)
    for row, target, phase in zip(rows, *signed_permutations(_letters(hamiltonian)), strict=True):
        poll()
        matrix = _one_plus_string(vectors, target, phase)
        np.fill_diagonal(matrix, matrix.diagonal() - matrix.diagonal() @ weights)
        row[:] = (matrix * root).ravel()
    return rows @ rows.T


def _one_plus_string(vectors: Tensor, target: Ints, phase: Tensor) -> Floats:
    """1 + P between the `vectors`, with its real and imaginary parts added, which loses nothing.

    It is twice a projector of half the rank, so this takes a quarter of the plain product's work.
    """
    states = np.arange(len(target))
    kept = (states < target) | ((states == target) & (phase.real > 0))
    half = vectors[kept] + phase[kept, None].conj() * vectors[target[kept]]
    half[(states == target)[kept]] *= np.sqrt(0.5)
    real, imaginary = half.real, half.imag
    left, right = np.vstack([real, imaginary]), np.vstack([real + imaginary, imaginary - real])
    return np.asarray(left.T @ right)


def _letters(hamiltonian: Hamiltonian) -> Ints:
    return hamiltonian.strings.letters_on(np.arange(hamiltonian.sites))


def _thermal_spectrum(hamiltonian: Hamiltonian) -> tuple[Floats, Floats, Tensor]:
    matrix = dense_sum(_letters(hamiltonian), hamiltonian.coefficients)
    try:
        energies, vectors = np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:
        energies, vectors = scipy.linalg.eigh(matrix, driver="ev")
    weights = np.exp(energies[0] - energies)
    return energies, weights / weights.sum(), vectors
