"""The purified state √ρ as a matrix product in the Pauli basis, and means measured in it.

    √ρ = Σ  B₀[a₀] B₁[a₁] … σ^a₀ ⊗ σ^a₁ ⊗ …         B has the axes (left, letter, right)

A site's physical and ancilla legs merge into one letter. The tensors are real, since √ρ is
Hermitian.
"""

from dataclasses import dataclass
from functools import cache, cached_property, reduce
from itertools import pairwise

import numpy as np
from scipy.linalg.lapack import dsyevd

from hpc_mlehl.arrays import Floats, Ints, Tensor, offsets_of
from hpc_mlehl.engines.kernels.choice import compiled_in
from hpc_mlehl.engines.matrix_products import environments, transferred
from hpc_mlehl.engines.purification.trotter import gate_width
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.pauli import PAULI, PauliStrings

# LEFT_PRODUCT[s] multiplies a site by σ^s from the left. Its conjugate does so from the right.
LEFT_PRODUCT = np.einsum("aij,sjk,bki->sab", PAULI, PAULI, PAULI) / 2

_CARRIED_AT_ONCE = 1 << 17  # entries of the wide strings' overlaps; a step takes 14 times as many
_OPAQUE = 1e-6  # a site that transmits less counts as this much
_LEAST_SCHMIDT_VALUE = 1e-30  # TeNPy divides by them


@cache
def product_phases(width: int) -> Tensor:
    """The table of P_s P_(s XOR a) = phase[s, a] P_a for the strings on `width` sites."""
    return np.kron(product_phases(width - 1), LEFT_PRODUCT.sum(axis=2)) if width else np.eye(1)


def joined(block: Floats, tensor: Floats) -> Floats:
    """Two neighbours with the axes (left, letters, right), as one."""
    product = block.reshape(-1, len(tensor)) @ tensor.reshape(len(tensor), -1)
    return product.reshape(len(block), -1, tensor.shape[2])


@dataclass(frozen=True, eq=False)
class PauliMPS:
    """Right-orthonormal tensors of norm 1."""

    values: Floats  # of one tensor after another
    bonds: Ints  # their dimensions, with the 1 at either end

    @classmethod
    def mirroring(cls, tensors: list[Floats]) -> "PauliMPS":
        """The chain of these left-orthonormal tensors, read from its other end."""
        values = np.concatenate([tensor.T.ravel() for tensor in reversed(tensors)])
        return cls(values, np.array([1, *map(len, reversed(tensors))]))

    @cached_property
    def tensors(self) -> list[Floats]:
        offsets = offsets_of(4 * self.bonds[:-1] * self.bonds[1:]).tolist()
        places = zip(pairwise(offsets), self.bonds.tolist(), strict=False)
        return [self.values[first:end].reshape(left, 4, -1) for (first, end), left in places]

    @cached_property
    def environments(self) -> list[Floats]:
        """To the left of every site, and of the end."""
        return environments(self.tensors, self.tensors)

    def block(self, first: int, width: int, dressed: bool = False) -> Floats:
        """`width` sites as one tensor (left, string, right), optionally with its environment."""
        environment = [self.environments[first][:, None]] if dressed else []
        return reduce(joined, environment + self.tensors[first : first + width])

    def means(self, strings: PauliStrings) -> Floats:
        """tr(ρP) of every string."""
        width = gate_width(strings, len(self.bonds) - 1)
        halves = product_phases((width + 1) // 2), product_phases(width // 2)
        means = looked_up(strings, window_means(self.values, self.bonds, *halves))
        if len(wide := np.flatnonzero(strings.width > width)):
            wide = wide[np.argsort(strings.start[wide], kind="stable")]
            abreast = np.bincount(strings.start[wide]).max() * strings.width.max()
            passes = min(abreast * self.bonds.max() ** 2 // _CARRIED_AT_ONCE + 1, len(wide))
            for some in (wide[first::passes] for first in range(passes)):
                means[some] = self._swept(strings[some])
        return means

    def _swept(self, strings: PauliStrings) -> Floats:
        """Their means, in one pass along the chain that carries each from its start to its end."""
        start, stop, means = strings.start, strings.stop, np.empty(len(strings))
        under_way, carried = np.empty(0, int), np.empty(0)
        covered = np.cumsum(np.bincount(start, minlength=stop.max() + 1) - np.bincount(stop))
        for site in np.flatnonzero(covered).tolist():
            poll()
            new, before = np.flatnonzero(start == site), self.environments[site]
            under_way = np.append(under_way, new)
            begun = np.broadcast_to(before, (len(new), *before.shape))
            carried = np.concatenate([carried.reshape(-1, *before.shape), begun])
            letters = strings[under_way].letters_on(np.array([site]))[:, 0]
            carried = _carried_on(carried, self.tensors[site], LEFT_PRODUCT, letters)
            ends = stop[under_way] == site + 1
            means[under_way[ends]] = np.trace(carried[ends], axis1=1, axis2=2)
            under_way, carried = under_way[~ends], carried[~ends]
        return means

    def in_schmidt_bases(self) -> tuple[list[Floats], list[Floats]]:
        """The tensors with their bonds turned so, and the Schmidt values to the right of each."""
        tensors, values, turn = [], [np.ones(1)], np.ones((1, 1))
        for tensor in self.tensors:
            poll()
            left, _, right = tensor.shape
            turned = turn.T @ tensor.reshape(left, -1)
            weighted = (values[-1][:, None] * turned).reshape(-1, right)
            _, turn, failed = dsyevd(weighted.T @ weighted)
            if failed:
                raise np.linalg.LinAlgError("the Schmidt values did not converge")
            # Unlike the eigenvalues, these lengths stay positive and accurate however small.
            schmidt = turn.T @ weighted.T
            lengths = np.sqrt(np.vecdot(schmidt, schmidt))
            falling = (-lengths).argsort()
            turn = turn.take(falling, axis=1)
            tensors.append((turned.reshape(-1, right) @ turn).reshape(tensor.shape))
            values.append(np.maximum(lengths[falling], _LEAST_SCHMIDT_VALUE))
        return tensors, values[1:]

    def transmissions(self, first: int) -> Floats:
        """From the site `first` on, the factor by which each weakens the slowest correlation.

        This is the power method on the transfer operator, among the traceless environments. The
        sites before `first` let the faster modes die away.
        """
        random, factors = np.random.default_rng(0), []
        carried = np.zeros((1, 1))
        for site, tensor in enumerate(self.tensors):
            after = self.environments[site + 1]
            carried = _traceless(transferred(carried, tensor, tensor), after)
            factors.append(size := max(_trace_norm(carried), _OPAQUE))
            if site < first // 2 or size == _OPAQUE:
                weights = np.sqrt(abs(after.diagonal()))
                stirred = np.outer(weights, weights) * random.normal(size=after.shape)
                carried = carried + _traceless(stirred, after)
                size = max(_trace_norm(carried), _OPAQUE)
            carried = carried / size
        return np.minimum(factors[first:], 1.0)

    def sandwich(self, start: int, outer: Tensor, letters: Ints) -> Floats:
        """Re ⟨√ρ| O P |√ρ⟩ for each row P of `letters`, which begin at the site `start`.

        O is a product of `LEFT_PRODUCT`s or their conjugates, one for each site or one for all. On
        a site OP is Hermitian, or i times so. What is carried along is then Hermitian too, and is
        packed as its real plus its imaginary part.
        """
        maps = np.broadcast_to(outer, (letters.shape[1], 4, 4))[:, None] @ LEFT_PRODUCT
        turns = np.where((maps == maps.conj().swapaxes(2, 3)).all(axis=(2, 3)), 1, 1j)
        maps /= turns[:, :, None, None]
        carried = self.environments[start][None]
        for tensor, on_site, column in zip(self.tensors[start:], maps, letters.T, strict=False):
            poll()
            carried = _carried_on(carried, tensor, on_site, column)
        phases = np.take_along_axis(turns, letters.T, axis=1).prod(axis=0)
        return np.asarray(phases.real * np.trace(carried, axis1=1, axis2=2))


def _carried_on(carried: Floats, tensor: Floats, maps: Tensor, letters: Ints) -> Floats:
    """Packed overlaps one site further, each with the Hermitian map of its letter."""
    left, _, right = tensor.shape
    parts = np.stack([maps.real, maps.imag], axis=1)[:, :, None]
    kets = (parts @ tensor).reshape(4, 2 * left, -1)[letters]
    product = np.concatenate([carried, carried.swapaxes(1, 2)], axis=2) @ kets
    return np.asarray(tensor.reshape(-1, right).T @ product.reshape(len(letters), -1, right))


@compiled_in("measurement")
def window_means(values: Floats, bonds: Ints, left_phases: Tensor, right_phases: Tensor) -> Floats:
    """(first site, string): all means on windows whose halves have these `product_phases`."""
    state, phases = PauliMPS(values, bonds), np.kron(left_phases, right_phases)
    every, width = np.arange(len(phases)), len(phases).bit_length() // 2
    overlaps = np.empty((len(bonds) - width, *phases.shape))
    for first, own in enumerate(overlaps):
        poll()
        bra, ket = state.block(first, width), state.block(first, width, dressed=True)
        own[:] = (bra @ ket.swapaxes(1, 2)).sum(axis=0)
    return np.asarray((phases.real * overlaps[:, every, every[:, None] ^ every]).sum(axis=2))


def looked_up(strings: PauliStrings, on_windows: Floats) -> Floats:
    """The strings' means among those of `window_means`; 0 for a string that no window holds."""
    width = on_windows.shape[1].bit_length() // 2
    narrow, means = strings.width <= width, np.zeros(len(strings))
    first = np.minimum(strings.start[narrow], len(on_windows) - 1)
    means[narrow] = on_windows[first, strings[narrow].index_within(first, width)]
    return means


def _traceless(matrix: Tensor, environment: Tensor) -> Tensor:
    return np.asarray(matrix - np.trace(matrix) * environment)


def _trace_norm(matrix: Tensor) -> float:
    return float(np.linalg.norm(matrix, "nuc"))
