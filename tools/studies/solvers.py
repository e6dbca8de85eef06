"""Exact means and shots for the studies. Nothing here comes from the package.

A Hamiltonian is βH, as a dictionary from labels such as "Z0 Z1" to coefficients.
"""

from collections.abc import Iterator
from functools import partial, reduce

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

Terms = dict[str, float]

_PAULI = {"I": np.eye(2), "X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}
_TO_Z = {"X": np.array([[1, 1], [1, -1]]) / 2**0.5, "Y": np.array([[1, -1j], [1, 1j]]) / 2**0.5}
_KETS = {"0": [1, 0], "1": [0, 1], "+": [1, 1], "-": [1, -1], "r": [1, 1j], "l": [1, -1j]}
_SPIN = np.array([1.0, -1.0])


def sites_of(label: str) -> list[int]:
    return [int(factor[1:]) for factor in label.split()]


def count_of(terms: Terms) -> int:
    return 1 + max(max(sites_of(label)) for label in terms)


class Diagonalised:
    """Any terms on a few sites; with `ground`, the lowest level alone."""

    def __init__(self, terms: Terms, ground: bool = False) -> None:
        self.sites = count_of(terms)
        matrices = [_matrix(label, self.sites) for label in terms]
        hamiltonian = sum(c * m for c, m in zip(terms.values(), matrices, strict=True)).toarray()
        energies, vectors = np.linalg.eigh(
            hamiltonian if hamiltonian.imag.any() else hamiltonian.real
        )
        weights = np.exp(energies[0] - energies)[: 1 if ground else None]
        self._root = vectors[:, : len(weights)] * np.sqrt(weights / weights.sum())
        self.means = np.array([np.vdot(self._root, m @ self._root).real for m in matrices])

    def shots(self, basis: str, count: int, random: np.random.Generator) -> np.ndarray:
        """(shot, site), with 0 for the eigenvalue +1."""
        turned = self._root
        for site, letter in enumerate(basis):
            turned = _TO_Z.get(letter, np.eye(2)) @ turned.reshape(2**site, 2, -1)
        chances = (abs(turned.reshape(2**self.sites, -1)) ** 2).sum(axis=1)
        outcomes = random.choice(len(chances), count, p=chances / chances.sum())
        return outcomes[:, None] >> np.arange(self.sites)[::-1] & 1


def _matrix(label: str, sites: int) -> sparse.csr_array:
    letters = {int(factor[1:]): factor[0] for factor in label.split()}
    factors = [
        sparse.csr_array(np.array(_PAULI[letters.get(k, "I")], complex)) for k in range(sites)
    ]
    return sparse.csr_array(reduce(partial(sparse.kron, format="csr"), factors))


class Evolved(Diagonalised):
    """A product state of a few sites after some time. The terms are those of H."""

    def __init__(self, terms: Terms, initial: str, time: float) -> None:
        self.sites = len(initial)
        hamiltonian = sum(value * _matrix(label, self.sites) for label, value in terms.items())
        start = reduce(np.kron, [np.array(_KETS[letter], complex) for letter in initial])
        self._root = expm_multiply(-1j * time * hamiltonian, start / np.linalg.norm(start))[:, None]

    def means_of(self, labels: list[str]) -> np.ndarray:
        state, found = self._root.reshape((2,) * self.sites), []
        for label in labels:
            acted = state
            for factor, site in zip(label.split(), sites_of(label), strict=True):
                acted = np.moveaxis(np.tensordot(_PAULI[factor[0]], acted, (1, site)), 0, site)
            found.append(np.vdot(state, acted).real)
        return np.array(found).clip(-1, 1)


def hopping_means(bonds: np.ndarray, fields: np.ndarray, initial: str, time: float) -> Terms:
    """Of an open chain with H = Σ bond·(XX + YY) + Σ field·Z, from 0 and 1: free fermions."""
    single = np.diag(-2 * fields) + np.diag(2 * bonds, 1) + np.diag(2 * bonds, -1)
    orbitals = expm(-1j * time * single)[:, [letter == "1" for letter in initial]]
    hops = orbitals.conj() @ orbitals.T  # ⟨c†c⟩
    spins, found = 1 - 2 * hops.diagonal().real, {}
    for i, hop in enumerate(hops.diagonal(1)):
        found |= {f"X{i} X{i + 1}": 2 * hop.real, f"X{i} Y{i + 1}": 2 * hop.imag}
        found[f"Z{i} Z{i + 1}"] = spins[i] * spins[i + 1] - 4 * abs(hop) ** 2
    return found | {f"Z{i}": spin for i, spin in enumerate(spins)}


class Transferred:
    """Classical spins, all along one axis, on any graph that is narrow in the order of its sites.

    The transfer matrix adds one site at a time, and sums out those whose terms are all in.
    """

    def __init__(self, terms: Terms) -> None:
        self.sites = count_of(terms)
        due: list[list[str]] = [[] for _ in range(self.sites)]
        last = list(range(self.sites))
        for label in terms:
            due[end := max(sites_of(label))].append(label)
            for site in sites_of(label):
                last[site] = max(last[site], end)
        # For each step: the open sites, the axes summed out, and their chances given the others.
        self._steps, table, scope = [], np.ones(()), list[int]()
        for site in range(self.sites):
            scope, table = [*scope, site], table[..., None] * np.ones(2)
            for label in due[site]:
                table = table * np.exp(-terms[label] * _product(label, scope))
            done = tuple(axis for axis, other in enumerate(scope) if last[other] == site)
            rest = table.sum(axis=done, keepdims=True)
            self._steps.append((scope, done, table / rest))
            table = rest.squeeze(done) / rest.sum()
            scope = [other for other in scope if last[other] > site]
        means, chances = {}, np.ones(())
        for site, (scope, done, given) in self._backwards():
            joint = np.expand_dims(chances, done) * given
            means |= {label: (joint * _product(label, scope)).sum() for label in due[site]}
            chances = joint.sum(axis=-1)
        self.means = np.array([means[label] for label in terms])

    def shots(self, _: str, count: int, random: np.random.Generator) -> np.ndarray:
        bits = np.zeros((self.sites, count), dtype=np.int64)
        for _, (scope, done, given) in self._backwards():
            if done:
                known = tuple(bits[site] for axis, site in enumerate(scope) if axis not in done)
                given = np.moveaxis(given, done, range(-len(done), 0))
                chances = given[known].reshape(-1, 2 ** len(done)).cumsum(axis=1)
                drawn = (random.random((count, 1)) > chances[:, :-1]).sum(axis=1)
                bits[[scope[axis] for axis in done]] = np.unravel_index(drawn, (2,) * len(done))
        return bits.T

    def _backwards(self) -> Iterator[tuple[int, tuple[list[int], tuple[int, ...], np.ndarray]]]:
        return reversed(list(enumerate(self._steps)))


def _product(label: str, scope: list[int]) -> np.ndarray:
    shapes = ([2 if other == site else 1 for other in scope] for site in sites_of(label))
    return reduce(np.multiply, (_SPIN.reshape(shape) for shape in shapes))


class FreeFermions:
    """X on sites, and ZZ and YY between neighbours of a chain or ring; on a chain, Z at the ends.

    With Majorana operators a and b, βH = Σ M_jk·i a_j b_k in each sector of the parity ΠX, which
    sets the sign of the bond that closes a ring. Fields at the ends close the chain through one
    more spin, whose Z is conserved.
    """

    def __init__(self, terms: Terms) -> None:
        self.sites = count_of(terms)
        count = self.sites + any(label[0] == "Z" and " " not in label for label in terms)
        places, closing = [], []
        for label in terms:
            first, *others = sorted(sites_of(label))
            second = first if label[0] == "X" else others[0] if others else count - 1
            closing.append(second - first > 1)
            places.append((first, second) if closing[-1] == (label[0] == "Z") else (second, first))
        rows, columns = np.transpose(places)
        logs, parts = [], []
        for parity in (1, -1):
            signs = np.where(closing, parity, np.where(rows == columns, 1, -1))
            matrix = np.zeros((count, count))
            np.add.at(matrix, (rows, columns), signs * np.array([*terms.values()]))
            left, values, right = np.linalg.svd(matrix)
            slopes = -np.tanh(values)
            twist = parity * np.sign(np.linalg.det(left @ right))
            others = np.array([np.delete(slopes, k).prod() for k in range(count)])
            means = (left * (slopes + twist * others)) @ right
            logs.append(np.logaddexp(values, -values).sum())
            parts.append([1 + twist * slopes.prod(), *(signs * means[rows, columns])])
        total, *sums = np.exp(np.array(logs) - max(logs)) @ parts
        self.means = np.array(sums) / total
