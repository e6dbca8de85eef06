"""How a system's operators act on the vectors of one sector: by a stored matrix, or without one.

Vectors have one amplitude for each of the sector's basis states, and blocks have them as columns.
"""

import numpy as np
from scipy.sparse import csr_array, vstack

from hpc_mlehl.arrays import Floats, Ints, Tensor, offsets_of
from hpc_mlehl.engines.ground.krylov import Map, in_single_precision
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.masks import PauliMasks, parity_signs

_CANCELLED = 1e-14  # what rounding leaves where the strings of a normalised operator cancel


class Stored:
    """The places of H's entries are found once, so that H at new coefficients is one look-up.

    An entry depends only on the spins that it flips and on the few others that set its sign. So
    entries come in few kinds, and a small table has each operator's value for each kind.
    """

    def __init__(self, masks: PauliMasks, factors: csr_array, states: Ints) -> None:
        diagonal = masks.x == 0
        self._signs, self._diagonal = parity_signs(states, masks.z[diagonal]), factors[:, diagonal]
        flips = np.unique(masks.x[~diagonal])
        places = np.full(1 << int(states[-1] | flips.max(initial=0)).bit_length(), -1, np.int32)
        places[states] = np.arange(len(states))
        columns, kinds = np.empty((2, len(flips), len(states)), np.int32)
        tables, count = [csr_array((0, factors.shape[0]), dtype=masks.phase.dtype)], 0
        for row, flipped in enumerate(flips):
            poll()
            strings, sources = np.flatnonzero(masks.x == flipped), states ^ flipped
            settings, kind = _distinct(sources & np.bitwise_or.reduce(masks.z[strings]))
            amplitudes = parity_signs(settings, masks.z[strings]) * masks.phase[strings]
            table = amplitudes @ factors[:, strings].T
            acts = (abs(table) > _CANCELLED).any(axis=1)
            columns[row], kinds[row] = np.where(acts[kind], places[sources], -1), kind + count
            tables.append(csr_array(table))
            count += len(table)
        present = (columns >= 0).T
        self._columns = columns.T[present]
        self._kinds = kinds.T[present].astype(np.min_scalar_type(count))
        self._offsets = offsets_of(present.sum(axis=1)).astype(np.int32)
        self._table = vstack(tables, format="csr")

    def hamiltonian(self, theta: Floats, single: bool) -> Map:
        values = self._table @ theta
        diagonal = np.einsum("sk,k", self._signs, theta @ self._diagonal)
        if single:
            values, diagonal = in_single_precision(values), in_single_precision(diagonal)
        matrix = csr_array(
            (values[self._kinds], self._columns, self._offsets), (len(diagonal),) * 2
        )

        def apply(vectors: Tensor) -> Tensor:
            images: Tensor = matrix @ vectors
            images += (diagonal * vectors.T).T
            return images

        return apply

    def images(self, vector: Tensor) -> Tensor:
        entries = vector[self._columns], self._kinds, self._offsets
        by_kind = csr_array(entries, (len(vector), self._table.shape[0]))
        images: Tensor = (by_kind @ self._table).toarray()
        poll()
        images += (self._signs @ self._diagonal.T) * vector[:, None]
        return images


def _distinct(numbers: Ints) -> tuple[Ints, Tensor]:
    """As `np.unique` with its inverse, but without sorting."""
    seen = np.zeros(numbers.max() + 1, bool)
    seen[numbers] = True
    distinct, places = np.flatnonzero(seen), np.empty(len(seen), np.int32)
    places[distinct] = np.arange(len(distinct))
    return distinct, places[numbers]


class MatrixFree:
    """A vector is a matrix between the two halves of the sites, on which a string is A·ψ·Bᵀ."""

    def __init__(self, masks: PauliMasks, factors: csr_array, states: Ints) -> None:
        self.states, self._masks, self._factors = states, masks, factors
        bits = int(states[-1] | np.bitwise_or.reduce(masks.x)).bit_length()
        self._high_bits, self._low_bits = bits - bits // 2, bits // 2
        self._shape = 1 << self._high_bits, 1 << self._low_bits

    def hamiltonian(self, theta: Floats, single: bool) -> Map:
        return self._map(np.arange(self._factors.shape[1]), theta @ self._factors)

    def images(self, vector: Tensor) -> Tensor:
        factors = self._factors
        images = np.empty((factors.shape[0], len(vector)), vector.dtype)
        for image, first, end in zip(images, factors.indptr[:-1], factors.indptr[1:], strict=True):
            image[:] = self._map(factors.indices[first:end], factors.data[first:end])(vector)
        return images.T

    def _map(self, strings: Ints, coefficients: Floats) -> Map:
        masks, shift, low = self._masks[strings], self._low_bits, self._shape[1] - 1
        upper = PauliMasks(self._high_bits, masks.x >> shift, masks.z >> shift, masks.phase)
        lower = PauliMasks(shift, masks.x & low, masks.z & low, masks.phase)
        columns = np.arange(self._shape[1])
        only_lower = (upper.x | upper.z) == 0
        on_lower = lower[only_lower]
        within = on_lower.sparse_sum(coefficients[only_lower]) if only_lower.any() else None
        # The other strings are grouped by what they do to the lower half.
        pairs = []
        for flipped, signed in np.unique([lower.x, lower.z], axis=1).T:
            group = (lower.x == flipped) & (lower.z == signed) & ~only_lower
            if group.any():
                signs = parity_signs(signed[None], columns ^ flipped)[0].astype(float)
                on_upper = upper[group].sparse_sum(coefficients[group])
                pairs.append((on_upper, columns ^ flipped, signs if flipped | signed else None))
        whole = len(self.states) == self._shape[0] * self._shape[1]

        def apply(vector: Tensor) -> Tensor:
            if vector.ndim > 1:
                return np.stack([apply(column) for column in vector.T], 1, dtype=vector.dtype)
            poll()
            psi = vector.reshape(self._shape) if whole else np.zeros(self._shape, vector.dtype)
            if not whole:
                psi.ravel()[self.states] = vector
            result = np.zeros_like(psi) if within is None else (within @ psi.T).T.copy()
            for on_upper, sources, signs in pairs:
                result += on_upper @ (psi if signs is None else psi.take(sources, axis=1) * signs)
            return result.ravel() if whole else result.ravel()[self.states]

        return apply
