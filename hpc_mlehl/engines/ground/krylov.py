"""The lowest eigenvector of a Hermitian map, and its resolvent on a block, by Lanczos's method.

Both use the three-term recurrence alone. Its vectors lose their orthogonality only along
eigenvectors that have converged, which harms neither the first of those nor the resolvent.
"""

from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np
from scipy.linalg import eigh_tridiagonal, get_blas_funcs

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.engines.ground.levels import gram_roots
from hpc_mlehl.interruption import poll

Map = Callable[[Tensor], Tensor]  # takes a vector, or vectors as columns, and gives a new array

_BASIS_BYTES = 3 * 10**8  # Lanczos vectors beyond these are not kept, but computed again
_STEPS_PER_TEST, _MOST_STEPS = 6, 6000  # the residual shows if a run was cut short
_NULL_OVERLAP = 1e-14  # a vector A·ψ of this squared norm is rounding
_EXHAUSTED = 100  # machine epsilons: a new direction of less weight than this is rounding
_SETTLED = 0.01  # the most that the last block may add to the response, in any direction
_MOST_BLOCKS = 40  # a few are the rule; a response that is cut short only widens error bars


def in_single_precision(array: Tensor) -> Tensor:
    return array.astype(np.complex64 if np.iscomplexobj(array) else np.float32)


def lowest_eigenpair(apply: Map, start: Tensor, residual: float) -> tuple[float, Tensor]:
    """With about this norm of (H − E)·ψ."""
    start = start / np.linalg.norm(start)
    basis: list[Tensor] = []
    diagonal, beside = [], []
    for vector, alpha, beta in _recurrence(apply, start, start, 0.0):
        if len(basis) < 2 or len(basis) * vector.nbytes < _BASIS_BYTES:
            basis.append(vector)
        diagonal.append(alpha)
        beside.append(beta)
        if beta <= residual or len(diagonal) % _STEPS_PER_TEST == 0:
            energy, weights = _lowest_ritz_pair(diagonal, beside[:-1])
            if beta * abs(weights[-1]) <= residual or len(diagonal) >= _MOST_STEPS:
                break
    vectors: Iterator[Tensor] = iter(basis)
    if len(basis) < len(weights):
        again = _recurrence(apply, basis[-1], basis[-2], beside[len(basis) - 2])
        vectors = chain(basis[:-1], (vector for vector, _, _ in again))
    lowest, axpy = np.zeros_like(start), get_blas_funcs("axpy", [start])
    for weight, vector in zip(weights, vectors, strict=False):
        lowest = axpy(vector, lowest, a=weight)
    return energy, lowest / np.linalg.norm(lowest)


def _recurrence(
    apply: Map, vector: Tensor, previous: Tensor, beta: float
) -> Iterator[tuple[Tensor, float, float]]:
    """Each Lanczos vector, with its diagonal element and its coupling to the next."""
    axpy = get_blas_funcs("axpy", [vector])
    while True:
        poll()
        image = axpy(previous, apply(vector), a=-beta)
        alpha = float(np.vdot(vector, image).real)
        image = axpy(vector, image, a=-alpha)
        beta = float(np.vdot(image, image).real) ** 0.5
        yield vector, alpha, beta
        image *= 1 / beta
        previous, vector = vector, image


def _lowest_ritz_pair(diagonal: list[float], beside: list[float]) -> tuple[float, Floats]:
    if not beside:
        return diagonal[0], np.ones(1)
    values, vectors = eigh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))
    return float(values[0]), vectors[:, 0]


def block_response(
    apply: Map, block: Tensor, known: Tensor, energy: float, gap: float, single: bool = False
) -> Floats:
    """2 Re B† Q (H − E)⁻¹ Q B from below. `block` is B, and is used up.

    Q projects out the columns of `known`, and leaves nothing within `gap` of E. The block is first
    made orthonormal in double precision. So the error is relative in every direction, however soft,
    even if the rest is done in `single` precision. Each further block adds one term of the block
    LDL† factorisation of the tridiagonal H − E.
    """
    block -= known @ (known.conj().T @ block)
    whitening, root = gram_roots(block.conj().T @ block, _NULL_OVERLAP)
    rounded = in_single_precision if single else np.asarray
    block, known = rounded(block @ whitening), rounded(known)
    source = np.eye(block.shape[1])
    resolvent, inverse = np.zeros((2, *source.shape), whitening.dtype)
    previous, coupling = block, np.zeros(source.shape, block.dtype)
    for _ in range(_MOST_BLOCKS):
        if not block.size:
            break
        poll()
        image = apply(block)
        poll()
        diagonal = block.conj().T @ image
        pivot = diagonal - coupling.conj().T @ inverse @ coupling
        values, modes = np.linalg.eigh(pivot)
        inverse = (modes / np.maximum(values - energy, gap / 2)) @ modes.conj().T
        term = source.conj().T @ inverse @ source
        resolvent += term
        if np.linalg.eigvalsh(_SETTLED * resolvent - term)[0] >= 0:
            break
        image -= block @ diagonal
        image -= previous @ coupling
        image -= known @ (known.conj().T @ image)
        poll()
        rounding = _EXHAUSTED * np.finfo(image.dtype).eps * max(abs(values).max(), abs(energy)) ** 2
        whitening, coupling = gram_roots(image.conj().T @ image, rounding)
        previous, block = block, image @ whitening
        source = coupling.conj().T @ inverse @ source
    return np.asarray(2 * (root @ resolvent @ root.conj().T).real)
