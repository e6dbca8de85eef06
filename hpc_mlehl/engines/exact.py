"""Full diagonalisation."""

import numpy as np
import scipy.linalg

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.engines.base import Expectations, Hamiltonian, Precision
from hpc_mlehl.interruption import abandonable, poll
from hpc_mlehl.operators.pauli import dense_sum, signed_permutations

_SLOW_SITES = 11  # from here on one diagonalisation takes many seconds


def expectations(hamiltonian: Hamiltonian, _: Precision | None = None) -> Expectations:
    poll()
    slow = hamiltonian.sites >= _SLOW_SITES
    rho = abandonable(lambda: gibbs_state(hamiltonian)) if slow else gibbs_state(hamiltonian)
    targets, phases = signed_permutations(_letters(hamiltonian))
    return Expectations.exact((phases * rho[np.arange(len(rho)), targets]).sum(axis=1).real)


def gibbs_state(hamiltonian: Hamiltonian) -> Tensor:
    _, weights, vectors = _thermal_spectrum(hamiltonian)
    return np.asarray((vectors * weights) @ vectors.conj().T)


def kubo_mori(hamiltonian: Hamiltonian) -> Floats:
    """C = −∂⟨P⟩/∂c: the covariance of the strings with the logarithmic mean of the weights."""
    energies, weights, vectors = _thermal_spectrum(hamiltonian)
    gaps = np.maximum(abs(energies[:, None] - energies), 1e-300)
    kernel = np.maximum(weights[:, None], weights) * (-np.expm1(-gaps) / gaps)
    rows = np.empty((len(hamiltonian.strings), kernel.size))
    for row, target, phase in zip(rows, *signed_permutations(_letters(hamiltonian)), strict=True):
        poll()
        matrix = vectors[target].conj().T @ (phase[:, None] * vectors)
        matrix -= np.eye(len(matrix)) * (matrix.diagonal() @ weights)
        # The symmetric and the antisymmetric part of a Hermitian matrix share one real one.
        row[:] = ((matrix.real + matrix.imag) * np.sqrt(kernel)).ravel()
    return rows @ rows.T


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
