"""The Gibbs state of a dense Hamiltonian by diagonalisation, and the kernel of its response.

    ρ = Σ w_k |k⟩⟨k|        w_k = exp(−E_k / T) / Z

    −T ∂⟨A⟩/∂θ_B = Σ ⟨k|δA|l⟩ ⟨l|δB|k⟩ (w_k − w_l) / (log w_k − log w_l)        δA = A − ⟨A⟩

The second line is the Kubo-Mori covariance, and its kernel is the logarithmic mean of two weights.
Energies rise along their last axis. Any axes before that are those of a batch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.linalg

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.interruption import abandonable, long_call, poll

T = TypeVar("T")

_SLOW_STATES = 2048  # from here on one diagonalisation takes many seconds
_LEAST_GAP = 1e-300  # gives the limit of equal weights without dividing by zero


def boltzmann_weights(energies: Floats, temperature: float = 1.0) -> Floats:
    """w, which adds up to 1."""
    weights = np.exp((energies[..., :1] - energies) / temperature)
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def kubo_mori_kernel(energies: Floats, weights: Floats, temperature: float = 1.0) -> Floats:
    """The logarithmic mean of every two `weights`, in a form in which nothing cancels."""
    gaps = np.maximum(abs(energies[..., None] - energies[..., None, :]) / temperature, _LEAST_GAP)
    larger = np.maximum(weights[..., None], weights[..., None, :])
    return np.asarray(larger * -np.expm1(-gaps) / gaps)


@dataclass(frozen=True)
class GibbsSpectrum:
    """The levels of βH, with their weights."""

    energies: Floats
    weights: Floats
    vectors: Tensor  # as columns

    @classmethod
    def of(cls, matrix: Tensor) -> "GibbsSpectrum":
        """From βH."""
        energies, vectors = _stoppable(partial(_diagonalised, matrix), matrix.shape[-1])
        return cls(energies, boltzmann_weights(energies), vectors)

    def density_matrix(self, exponent: float = 1.0) -> Tensor:
        """ρ, or a power of it."""
        scaled = self.vectors * self.weights[..., None, :] ** exponent
        bras = self.vectors.conj().swapaxes(-1, -2)
        return _stoppable(lambda: np.asarray(scaled @ bras), bras.shape[-1])


def _diagonalised(matrix: Tensor) -> tuple[Floats, Tensor]:
    try:
        energies, vectors = np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:  # QR iteration converges where divide and conquer does not
        by_qr = np.vectorize(partial(scipy.linalg.eigh, driver="ev"), signature="(n,n)->(n),(n,n)")
        with long_call(*matrix.shape[-2:]):
            energies, vectors = by_qr(matrix)
    return energies, vectors


def _stoppable(call: Callable[[], T], states: int) -> T:
    poll()
    return abandonable(call) if states >= _SLOW_STATES else call()
