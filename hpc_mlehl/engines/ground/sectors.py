"""Symmetry sectors of a system's operators, and how those act on vectors in one sector.

A sector is the set of basis states, as bit strings, with one value of ΣZ or of ΠZ, after a cyclic
turn of the axes if that shows more symmetry. Its matrices are stored if they fit in memory.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array, eye_array, kron, vstack

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.engines.ground.levels import System
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.sparse import Masks, Product

_MOST_STORED_ENTRIES = 3 * 10**7

Map = Callable[[Tensor], Tensor]  # takes a vector, or vectors as columns


class Sector(Protocol):
    states: Ints

    def hamiltonian(self, theta: Floats) -> Map: ...

    def images(self, vector: Tensor) -> Tensor:
        """Each operator times the vector, as rows."""


def sectors_of(system: System) -> tuple[list[Sector], np.dtype[np.generic]]:
    """By total spin or by parity along any axis, if every operator conserves that."""
    turns = [str.maketrans("XYZ", order) for order in ("XYZ", "YZX", "ZXY")]
    frames = [[(text.translate(turn), sites) for text, sites in system.products] for turn in turns]
    symmetries = [_symmetry(products, system.factors) for products in frames]
    masks = Masks.of(frames[int(np.argmax(symmetries))], system.sites)
    states = np.arange(1 << system.sites)
    charges = np.bitwise_count(states) % (1, 2, system.sites + 1)[max(symmetries)]
    groups = [states[charges == charge] for charge in range(charges.max() + 1)]
    owners = np.repeat(np.arange(system.factors.shape[0]), np.diff(system.factors.indptr))
    flips = len(np.unique([owners, masks.flipped[system.factors.indices]], axis=1).T)
    if flips * len(states) <= _MOST_STORED_ENTRIES:
        return [_Stored(masks, system.factors, group) for group in groups], masks.phase.dtype
    return [_MatrixFree(masks, system, group) for group in groups], masks.phase.dtype


def _symmetry(products: list[Product], factors: csr_array) -> int:
    """2 if the operators conserve ΣZ, 1 if only ΠZ, else 0."""
    if any((text.count("X") + text.count("Y")) % 2 for text, _ in products):
        return 0
    commutators: dict[tuple[int, frozenset[tuple[str, int]]], float] = defaultdict(float)
    entries = factors.tocoo()
    for row, column, factor in zip(entries.row, entries.col, entries.data, strict=True):
        letters = frozenset(zip(*products[column], strict=True))
        for letter, site in letters:
            if letter != "Z":
                turned = letters ^ {("X", site), ("Y", site)}
                commutators[row, turned] += factor if letter == "X" else -factor
    return 1 if any(abs(value) > 1e-15 for value in commutators.values()) else 2


class _Stored:
    """The operators' matrices are built once, so that H at new coefficients is one product."""

    def __init__(self, masks: Masks, factors: csr_array, states: Ints) -> None:
        self.states = states
        blocks = []
        for first, end in zip(factors.indptr[:-1], factors.indptr[1:], strict=True):
            poll()
            blocks.append(masks[factors.indices[first:end]].matrix(factors.data[first:end], states))
        self._stack = vstack(blocks, format="csr")

    def hamiltonian(self, theta: Floats) -> Map:
        summing = kron(theta[None], eye_array(len(self.states)), format="csr")
        matrix = summing @ self._stack
        return lambda vectors: np.asarray(matrix @ vectors)

    def images(self, vector: Tensor) -> Tensor:
        return np.asarray(self._stack @ vector).reshape(-1, len(vector))


class _MatrixFree:
    """A vector is a matrix between the two halves of the sites, on which a string is A·ψ·Bᵀ."""

    def __init__(self, masks: Masks, system: System, states: Ints) -> None:
        self.states, self._masks, self._factors = states, masks, system.factors
        self._low_bits = system.sites // 2
        self._shape = 1 << (system.sites - self._low_bits), 1 << self._low_bits

    def hamiltonian(self, theta: Floats) -> Map:
        return self._map(np.arange(self._factors.shape[1]), theta @ self._factors)

    def images(self, vector: Tensor) -> Tensor:
        factors = self._factors
        images = np.empty((factors.shape[0], len(vector)), vector.dtype)
        for image, first, end in zip(images, factors.indptr[:-1], factors.indptr[1:], strict=True):
            image[:] = self._map(factors.indices[first:end], factors.data[first:end])(vector)
        return images

    def _map(self, strings: Ints, coefficients: Floats) -> Map:
        masks, low = self._masks[strings], self._shape[1] - 1
        upper = Masks(masks.flipped >> self._low_bits, masks.signed >> self._low_bits, masks.phase)
        lower = Masks(masks.flipped & low, masks.signed & low, masks.phase)
        rows, columns = map(np.arange, self._shape)
        only_lower = (upper.flipped | upper.signed) == 0
        on_lower = lower[only_lower]
        within = on_lower.matrix(coefficients[only_lower], columns) if only_lower.any() else None
        # The other strings are grouped by what they do to the lower half.
        pairs = []
        for flipped, signed in np.unique([lower.flipped, lower.signed], axis=1).T:
            group = (lower.flipped == flipped) & (lower.signed == signed) & ~only_lower
            if group.any():
                signs = 1.0 - 2.0 * (np.bitwise_count((columns ^ flipped) & signed) & 1)
                on_upper = upper[group].matrix(coefficients[group], rows)
                pairs.append((on_upper, columns ^ flipped, signs if flipped | signed else None))
        whole = len(self.states) == rows.size * columns.size

        def apply(vector: Tensor) -> Tensor:
            if vector.ndim > 1:
                return np.array([apply(column) for column in vector.T]).T
            poll()
            psi = vector.reshape(self._shape) if whole else np.zeros(self._shape, vector.dtype)
            if not whole:
                psi.ravel()[self.states] = vector
            result = np.zeros_like(psi) if within is None else (within @ psi.T).T.copy()
            for on_upper, sources, signs in pairs:
                result += on_upper @ (psi if signs is None else psi.take(sources, axis=1) * signs)
            return result.ravel() if whole else result.ravel()[self.states]

        return apply
