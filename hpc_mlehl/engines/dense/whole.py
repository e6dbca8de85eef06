"""The Gibbs state of a small system by diagonalisation, with its exact response in any direction.

    δρ = −V (K ∘ V† δA V) V†        δA = A − ⟨A⟩

V are the eigenvectors, and K the Kubo-Mori kernel. K vanishes between two empty levels, so a cold
state needs few of the rows.
"""

from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.engines.spectrum import GibbsSpectrum, kubo_mori_kernel
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.masks import PauliMasks

_EMPTY = 1e-14  # the weight of a level


@dataclass(frozen=True)
class ExactResponse:
    """Of the `observed` strings' means to the coefficients of the Hamiltonian's `strings`."""

    strings: PauliMasks
    observed: PauliMasks
    vectors: Tensor
    weights: Floats  # of the occupied levels, which come first
    kernel: Tensor  # (occupied level, level), halved between two occupied ones

    @classmethod
    def of(
        cls, spectrum: GibbsSpectrum, strings: PauliMasks, observed: PauliMasks, single: bool
    ) -> "ExactResponse":
        """`single` precision takes half the time."""
        occupied = int(np.count_nonzero(spectrum.weights > _EMPTY))
        kernel = kubo_mori_kernel(spectrum.energies, spectrum.weights)[:occupied]
        kernel[:, :occupied] /= 2
        vectors = spectrum.vectors
        if single:
            vectors = vectors.astype(np.complex64 if np.iscomplexobj(vectors) else np.float32)
            kernel = kernel.astype(np.float32)
        return cls(strings, observed, vectors, spectrum.weights[:occupied], kernel)

    def __call__(self, direction: Floats) -> Floats:
        vectors, occupied = self.vectors, len(self.weights)
        acting = np.flatnonzero(direction)
        matrix = self.strings[acting].sparse_sum(direction[acting] / abs(direction).max())
        if np.iscomplexobj(matrix) and not matrix.data.imag.any():
            matrix = matrix.real
        kind = np.result_type(vectors, np.complex64 if np.iscomplexobj(matrix) else np.float32)
        images = matrix.astype(kind) @ vectors[:, :occupied]
        elements = _product(images.conj().T, vectors)
        diagonal = np.einsum("kk->k", elements[:, :occupied])
        diagonal -= (diagonal @ self.weights).astype(kind)
        half = _product(vectors[:, :occupied], _product(elements * self.kernel, vectors.conj().T))
        return np.asarray(-2 * abs(direction).max() * self.observed.traces(half), dtype=float)


def _product(left: Tensor, right: Tensor) -> Tensor:
    poll()
    return np.asarray(left @ right)
