"""The preconditioner: a banded approximation GᵀG of C⁻¹, where C is the Kubo-Mori covariance.

C = −∂⟨O⟩/∂θ weighs a transition of energy βω = 4y by tanh(y)/y, relative to the Gram matrix J
of {O, √ρ}/2. The Gram matrix D of [O, √ρ]/2i weighs it by tanh²(y). Then
C⁻¹ ≈ ∫₀¹ (J − u²D)⁻¹ du is exact when each mode has one frequency, and otherwise errs towards
too stiff a response, so towards short steps.

C⁻¹ is nearly local. Each block of rows of G whitens a few sites' operators given those of the
sites just before them, so GᵀG is positive definite however rough the moments are.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri, dtrtrs
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines import exact
from hpc_mlehl.engines.purification.pauli_mps import PauliMPS
from hpc_mlehl.engines.purification.sweep import Cooled, cooled
from hpc_mlehl.engines.purification.trotter import Staircase
from hpc_mlehl.engines.purification.truncation import Truncation
from hpc_mlehl.engines.response.moments import string_moments
from hpc_mlehl.engines.thermal import Hamiltonian
from hpc_mlehl.interruption import poll

KUBO_MORI_SITES = 8
_MAX_BOND = 48
_MAX_STEPS = 64
# The smallest eigenvalues of C shrink exponentially with βH, and the state must resolve them.
_HOT_THRESHOLD, _THRESHOLD_DECAY, _FINEST_THRESHOLD = 3e-3, 1.2, 1e-8
_NODE_SPACING, _MAX_NODES = 1.1, 10
_ROUNDING = 1e-15  # of the moments, which are of order 1

Window = tuple[int, int, int]  # operators [first, own) are given, and [own, end) are whitened


@dataclass(frozen=True)
class Whitener:
    """Rows of G, with how far GᵀG may fall short of C⁻¹."""

    blocks: list[tuple[Window, Floats]]
    shortfall: float

    def dense(self, size: int) -> Floats:
        """G, which is lower triangular."""
        matrix = np.zeros((size, size))
        for (first, own, end), rows in self.blocks:
            matrix[own:end, first:end] = rows
        return matrix

    def respond(self, residuals: Floats, whitened: int) -> Floats:
        """GᵀG times each row; Gᵀ alone for the last `whitened` rows."""
        responses = np.zeros_like(residuals)
        plain = len(residuals) - whitened
        for (first, own, end), rows in self.blocks:
            white = residuals[:, own:end].copy()
            white[:plain] = residuals[:plain, first:end] @ rows.T
            responses[:, first:end] += white @ rows
        return responses


def exact_whitener(hamiltonian: Hamiltonian, factors: csr_array) -> Whitener:
    """All of G for a system that is diagonalised; for the smallest, from C itself."""
    window = (0, 0, factors.shape[0])
    if hamiltonian.sites > KUBO_MORI_SITES:
        strength = Staircase.of(hamiltonian).strength
        grams = np.array([factors @ (factors @ gram).T for gram in exact.moments(hamiltonian)])
        return Whitener([(window, _whitening_rows(grams, 0, strength))], _shortfall(strength))
    covariance = factors @ (factors @ exact.kubo_mori(hamiltonian)).T
    return Whitener([(window, dtrtri(_cholesky(covariance), lower=True)[0])], shortfall=1.0)


def coarse_state(hamiltonian: Hamiltonian, max_bond: int = _MAX_BOND) -> tuple[PauliMPS, float]:
    """Just fine enough for the response; and the `Staircase.strength`."""
    if not hamiltonian.coefficients.any():
        return Cooled.not_yet(hamiltonian.sites).state, 0.0
    staircase = Staircase.of(hamiltonian)
    strength = staircase.strength
    steps = min(math.ceil(1.5 * strength**1.5 + 1e-9), _MAX_STEPS)
    threshold = max(_HOT_THRESHOLD * math.exp(-_THRESHOLD_DECAY * strength), _FINEST_THRESHOLD)
    return cooled(staircase, steps, Truncation.at(threshold, max_bond)).state, strength


def purified_whitener(
    hamiltonian: Hamiltonian, factors: csr_array, windows: list[Window], reach: int
) -> Whitener:
    """Rows of G from a coarse purification; a window's strings start within `reach` sites."""
    state, strength = coarse_state(hamiltonian)
    if strength:
        grams = string_moments(state, hamiltonian.strings, reach)
    else:
        grams = np.zeros((2, factors.shape[1], factors.shape[1]))
        np.fill_diagonal(grams[0], 1.0)
    plain_strings = factors.nnz == factors.shape[0]
    blocks = []
    for window in windows:
        poll()
        first, own, end = window
        if plain_strings:
            columns, signs = factors.indices[first:end], factors.data[first:end]
            low, high = columns.min(), columns.max() + 1
            near = grams[:, low:high, low:high].take(columns - low, 1).take(columns - low, 2)
            local = near * (signs[:, None] * signs)
        else:
            rows = factors[first:end]
            columns = np.unique(rows.indices)
            dense = rows[:, columns].toarray()
            local = dense @ grams[:, columns[:, None], columns] @ dense.T
        blocks.append((window, _whitening_rows(local, own - first, strength)))
    return Whitener(blocks, _shortfall(strength))


def _shortfall(strength: float) -> float:
    """About what comparison with the exact C shows on random chains."""
    return 1 + (strength / 4) ** 2


def _whitening_rows(moments: Floats, given: int, strength: float) -> Floats:
    """The last rows of C⁻¹ ≈ ∫₀¹ (J − u²D)⁻¹ du, scaled so that they whiten their operators."""
    # In v = artanh(u) the integrand is a smooth step, which the midpoint rule resolves.
    nodes = min(math.ceil((strength + 2) / _NODE_SPACING), _MAX_NODES) if strength else 1
    squares = np.tanh(_NODE_SPACING * (np.arange(nodes) + 0.5)) ** 2
    weights = (1 - squares) / (1 - squares).sum()
    last = np.eye(moments.shape[1])[:, given:]
    columns = np.zeros_like(last)
    for square, weight in zip(squares, weights, strict=True):
        columns += weight * dpotrs(_cholesky(moments[0] - square * moments[1]), last, lower=True)[0]
    # Factorised from the far end, so that G comes out lower triangular.
    scale = abs(columns[given:]).max()
    factor = _cholesky(columns[given:][::-1, ::-1] / scale) * math.sqrt(scale)
    return np.ascontiguousarray(dtrtrs(factor, columns.T[::-1], lower=True)[0][::-1])


def conditional_rows(matrix: Floats, given: int) -> Floats:
    """The last rows of the inverse Cholesky factor of a positive matrix of any scale."""
    scales = 1 / np.sqrt(np.maximum(matrix.diagonal(), 1e-200))
    factor = _cholesky(matrix * scales * scales[:, None])
    return np.asarray(dtrtri(factor, lower=True)[0][given:] * scales)


def _cholesky(gram: Floats) -> Floats:
    """The lower factor of a matrix of order 1. Modes lost in rounding come out very soft."""
    ridge = _ROUNDING
    while ridge < 1:
        shifted = gram.copy()
        shifted.flat[:: len(gram) + 1] += ridge
        factor, failed = dpotrf(shifted.T, lower=True, overwrite_a=True)
        if not failed:
            return np.asarray(factor)
        ridge *= 10
    raise FloatingPointError("a covariance matrix is not positive")
