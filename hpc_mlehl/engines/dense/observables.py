"""Operators on a few sites, and their means and covariances in packed states.

A Pauli string is i^y X^x Z^z, as in `operators.masks`. Its packed matrix has the entries
sign(y) · (−1)^popcount(z & s) at [s XOR x, s], where sign(y) = Re i^y + Im i^y.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.engines.dense.packed import positive_inverses, unpacked
from hpc_mlehl.engines.kernels.choice import compiled_in
from hpc_mlehl.engines.spectrum import GibbsSpectrum, kubo_mori_kernel
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.masks import PauliMasks, parity_signs, popcount

_SIGNS = np.array([1.0, 1.0, -1.0, -1.0])
_CACHED_ELEMENTS = 1 << 16
_HALF_RANK_SITES = 7  # from here on, halving a product pays for picking out its rows
_SINGLE_RIDGE = 1e-7  # a response that is lost in single precision comes out very soft


@dataclass(frozen=True, eq=False)
class Observables:
    """Operator a is Σₖ `factors[a, k]` times the string with the masks `x[k]` and `z[k]`."""

    sites: int
    x: Ints
    z: Ints
    factors: Floats

    @classmethod
    def of_strings(cls, masks: PauliMasks) -> "Observables":
        """One operator for each string."""
        return cls(masks.sites, masks.x, masks.z, np.eye(len(masks.x)))

    def __len__(self) -> int:
        return len(self.factors)

    @cached_property
    def real(self) -> bool:
        return not (self._y % 2).any()

    def hamiltonians(self, thetas: Floats, dtype: type[np.floating]) -> Tensor:
        """Σ θ·operator for each row, packed."""
        flip_of, entries = self._by_flip
        states = 1 << self.sites
        by_flip = np.zeros((len(thetas), len(entries), len(self.x)))
        by_flip[:, flip_of, np.arange(len(self.x))] = thetas @ self.factors
        packed = np.zeros((len(thetas), states * states), dtype)
        packed[:, entries] = by_flip @ self.diagonals
        return packed.reshape(-1, states, states)

    def means(self, states: Tensor) -> Floats:
        flip_of, entries = self._by_flip
        by_flip = states.reshape(len(states), -1)[:, entries] @ self.diagonals.T
        return np.asarray(by_flip[:, flip_of, np.arange(len(self.x))] @ self.factors.T)

    def moments(self, states: Tensor, thetas: Floats) -> tuple[Floats, Floats]:
        """⟨{A, B}⟩ / 2 and ⟨[A, [H, B]]⟩, from the means of all 4^sites strings.

        Those are one Walsh-Hadamard transform of the state, which costs one matrix product.
        """
        count, flat = len(self.x), states.reshape(len(states), -1)
        by_flip = flat.take(_flip_entries(self.sites).T, axis=1)
        signed_means = (_hadamard(self.sites, states.dtype) @ by_flip).reshape(flat.shape)
        products, signs = self.products
        pairs, middle, triples, factors = self.double_commutators.T
        commutators = np.empty((len(states), count, count))
        for own, means, theta in zip(commutators, signed_means, thetas @ self.factors, strict=True):
            terms = factors * theta.take(middle) * means.take(triples)
            upper = np.bincount(pairs, terms, count**2).reshape(count, count)
            np.add(upper, upper.T, out=own)
        anticommutators = signed_means.take(products, axis=1) * signs
        if self.are_plain:
            return anticommutators, commutators
        first, second = (self.factors @ m @ self.factors.T for m in (anticommutators, commutators))
        return first, second

    def kubo_mori(self, theta: Floats, others: "Observables | None" = None) -> Floats:
        """−∂⟨A⟩/∂θ by diagonalisation: a row for each operator, and then for each of `others`."""
        levels = self._levels(theta[None], np.float64)
        own = self._transitions(*levels)[0]
        rows = own if others is None else np.vstack([own, others._transitions(*levels)[0]])
        return np.asarray(rows @ own.T)

    def inverse_responses(self, thetas: Floats) -> Floats:
        """The inverse of `kubo_mori` for each row, to a few digits."""
        return inverted_responses(self, thetas, _SINGLE_RIDGE)

    def _levels(self, thetas: Floats, dtype: type[np.floating]) -> tuple[Tensor, Tensor, Tensor]:
        """The eigenvectors, their probabilities, and the roots of their logarithmic means."""
        packed = self.hamiltonians(thetas, np.float64)
        spectrum = GibbsSpectrum.of(packed if self.real else unpacked(packed))
        root = np.sqrt(kubo_mori_kernel(spectrum.energies, spectrum.weights))
        vectors = spectrum.vectors.astype(np.result_type(dtype, 1j))
        return vectors, spectrum.weights.astype(dtype), root.astype(dtype)

    def _transitions(self, vectors: Tensor, weights: Tensor, root: Tensor) -> Tensor:
        """(batch, operator, pair of levels): rows whose Gram matrix is the response."""
        poll()
        parts = np.concatenate([vectors.real, vectors.imag], axis=1)
        signed = np.concatenate([parts, -parts], axis=1)
        if self.sites < _HALF_RANK_SITES:
            rows: Tensor = _bras(parts)[:, None] @ signed.take(self._image_rows, axis=1)
        else:
            rows = self._one_plus_strings(signed)  # the 1 goes with the means
        diagonals = np.einsum("bkii->bki", rows)
        diagonals -= diagonals @ weights[:, :, None]
        rows *= root[:, None]
        rows = rows.reshape(*rows.shape[:2], -1)
        return np.asarray(rows if self.are_plain else self.factors @ rows)

    def _one_plus_strings(self, signed: Tensor) -> Tensor:
        """1 + P between the levels. It is twice a projector, so half the rows of v + Pv suffice."""
        batch, _, levels = signed.shape
        rows = np.empty((batch, len(self.x), levels, levels), signed.dtype)
        places = np.arange(2 * levels)
        for k, (x, sources) in enumerate(zip(self.x, self._image_rows, strict=True)):
            poll()
            kept = np.flatnonzero(places < places ^ x if x else places == sources)
            half = signed.take(kept, axis=1) + signed.take(sources[kept], axis=1)
            np.matmul(_bras(half), half if x else half / 2, out=rows[:, k])
        return rows

    @cached_property
    def _image_rows(self) -> Ints:
        """(string, 2 · 2^sites): where [Re, Im] of Pv stand among [Re, Im, −Re, −Im] of v."""
        sources = self.x[:, None] ^ np.arange(1 << self.sites)
        turns = self._y[:, None] + 2 * popcount(self.z[:, None] & sources)
        return np.hstack([(part - turns) % 4 << self.sites | sources for part in (0, 1)])

    @cached_property
    def are_plain(self) -> bool:
        """Whether the operators are just the strings."""
        return np.array_equal(self.factors, np.eye(len(self.x)))

    @cached_property
    def _y(self) -> Ints:
        return popcount(self.x & self.z)

    @cached_property
    def diagonals(self) -> Floats:
        """Each string's nonzero entries, by their column."""
        signs = parity_signs(self.z, np.arange(1 << self.sites))
        return np.asarray(_SIGNS[self._y % 4, None] * signs)

    @cached_property
    def flips(self) -> tuple[Ints, Ints]:
        """The distinct x, and which of them each string has."""
        return np.unique(self.x, return_inverse=True)

    @cached_property
    def _by_flip(self) -> tuple[Ints, Ints]:
        """The latter, and the entries of each distinct x in a flat matrix."""
        return self.flips[1], _flip_entries(self.sites)[self.flips[0]]

    @cached_property
    def _turns(self) -> Ints:
        """The power of i in front of X^x Z^z in the product of two strings."""
        return np.asarray(self._y[:, None] + self._y + 2 * popcount(self.z[:, None] & self.x))

    @cached_property
    def products(self) -> tuple[Ints, Floats]:
        """Where each product of two strings stands among all strings; its sign, or 0 if odd."""
        codes, commuting = self.z << self.sites | self.x, (self._turns - self._turns.T) % 4 == 0
        return codes[:, None] ^ codes, _SIGNS[self._turns % 4] * commuting

    @cached_property
    def double_commutators(self) -> NDArray[np.int32]:
        """A row for each [A, [P, B]] = 4APB that is not 0: (A, B), P, APB's place, and a factor."""
        (products, signs), count = self.products, len(self.x)
        clash = signs == 0
        p, b = np.nonzero(clash)
        a, pair = np.nonzero((clash[:, p] ^ clash[:, b]) & (np.arange(count)[:, None] <= b))
        p, b = p[pair], b[pair]
        turns = self._y[a] + self._turns[p, b] + 2 * popcount(self.z[a] & (self.x[p] ^ self.x[b]))
        values = _SIGNS[turns % 4] * np.where(a == b, 2, 4)  # the diagonal is mirrored too
        places = products[p, b] ^ (self.z[a] << self.sites | self.x[a])
        return np.column_stack([a * count + b, p, places, values]).astype(np.int32)


@compiled_in("response")
def inverted_responses(operators: Observables, thetas: Floats, ridge: float) -> Floats:
    count = len(operators)
    found, levels = np.empty((len(thetas), count, count)), operators._levels(thetas, np.float32)
    size = max(_CACHED_ELEMENTS // (count * 4**operators.sites), 1)
    for first in range(0, len(thetas), size):
        rows = operators._transitions(*(part[first : first + size] for part in levels))
        found[first : first + size] = rows @ rows.swapaxes(1, 2)
    return positive_inverses(found + ridge * np.eye(count))


def _bras(parts: Tensor) -> Tensor:
    """Re + Im of ⟨n|m⟩ is the product of [Re, Im] of (1 + i)|n⟩, given here, and of |m⟩."""
    real, imaginary = parts[:, : parts.shape[1] // 2], parts[:, parts.shape[1] // 2 :]
    return np.concatenate([real - imaginary, real + imaginary], axis=1).swapaxes(1, 2)


@cache
def _hadamard(sites: int, dtype: np.dtype[np.floating]) -> Tensor:
    return np.asarray(scipy.linalg.hadamard(1 << sites, dtype))


@cache
def _flip_entries(sites: int) -> Ints:
    """(x, s): where the entry [s XOR x, s] stands in a flat matrix."""
    columns = np.arange(1 << sites)
    return (columns[:, None] ^ columns) << sites | columns
