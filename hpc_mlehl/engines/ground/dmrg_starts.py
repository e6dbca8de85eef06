"""Starts for DMRG that are chosen with the whole chain in view.

Sweeps can neither flip a domain nor carry an excitation past a weak link. Where they end instead
can be an exact eigenstate, which no variance gives away.

One kind is the lowest classical spin configurations, by dynamic programming along the chain. The
other is the single-mode excitations Σ f_i·σ_i |ψ₀⟩ of the lowest level.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.engines.ground.levels import gram_roots
from hpc_mlehl.engines.matrix_products import (
    LETTERS,
    Operator,
    State,
    applied,
    overlap,
    second_moments,
    string_elements,
)
from hpc_mlehl.operators.masks import Product
from hpc_mlehl.operators.sparse import PauliSum

_WEIGHT_OF_FIELDS = 1e-9  # they only choose the axis of a spin without couplings
_ORDERED = 0.3  # a spin that is polarised less than this belongs to no domain
_KNOWN = 0.9  # a start with this weight in the known levels has nothing new
_REPEATED = 0.5  # likewise in earlier starts: X and Y make much the same state of a spin along z
_FAINTEST_MODE = 1e-4  # the squared norm below which a mode's energy is mostly the levels' error


@dataclass(frozen=True)
class ClassicalStates:
    """The lowest product states with each spin along the axis that its couplings favour."""

    axes: Floats  # (site, 3)
    signs: Ints  # (state, site), by rising energy

    @classmethod
    def lowest(cls, hamiltonian: PauliSum, count: int) -> "ClassicalStates":
        axes = _axes(hamiltonian)
        return cls(axes, _lowest_signs(hamiltonian, axes, count))

    def has_domains(self, state: State) -> bool:
        return bool(abs(self._polarisation(state)).max() > _ORDERED)

    def besides(self, known: list[State]) -> Iterator[State]:
        """Those that no known level stems from."""
        polarisations = [self._polarisation(state) for state in known if self.has_domains(state)]
        for signs in self.signs:
            if all((signs * each).min() < -_ORDERED for each in polarisations):
                start = self._state(signs)
                if sum(abs(overlap(state, start)) ** 2 for state in known) < _KNOWN:
                    yield start

    def _state(self, signs: Ints) -> State:
        fields = np.tensordot(self.axes * signs[:, None], np.array([*LETTERS.values()]), 1)
        spins = np.linalg.eigh(fields if fields.imag.any() else fields.real)[1][:, :, 1]
        return [spin.reshape(1, 2, 1) for spin in spins]

    def _polarisation(self, state: State) -> Floats:
        """Of each spin along its axis."""
        means = string_elements(state, state, _spins(len(state))).real
        return np.asarray(np.vecdot(means.reshape(-1, 3), self.axes))


def lowest_excitations(mpo: Operator, known: list[State], energies: Floats) -> Iterator[State]:
    """The new states that sums of one-spin operators make of the lowest level, cheapest first."""
    ground, spins = known[0], _spins(len(known[0]))
    inside = np.array([string_elements(state, ground, spins) for state in known]).T
    overlaps = second_moments(ground, spins, None) - (inside.conj() @ inside.T).real
    moments = second_moments(ground, spins, mpo)
    moments -= (inside.conj() * energies @ inside.T).real
    modes = gram_roots(overlaps, _FAINTEST_MODE)[0]
    starts: list[State] = []
    for mode in (modes @ np.linalg.eigh(modes.T @ moments @ modes)[1]).T:
        fields = np.tensordot(mode.reshape(-1, 3), np.array([*LETTERS.values()]), 1)
        fields[0] -= (mode @ inside[:, 0].real) * np.eye(2)
        if not np.iscomplexobj(ground[0]):  # then the real and the imaginary part are each a mode
            fields = fields.real + fields.imag
        start = list(map(applied, _sum_of(fields), ground))
        start[0] = start[0] / np.sqrt(abs(overlap(start, start)))
        if sum(abs(overlap(other, start)) ** 2 for other in starts) < _REPEATED:
            starts.append(start)
            yield start


def _sum_of(fields: Tensor) -> Operator:
    """The sum of one matrix on each site."""
    tensors = np.zeros((len(fields), 2, 2, 2, 2), fields.dtype)
    tensors[:, 0, :, 0] = tensors[:, 1, :, 1] = np.eye(2)
    tensors[:, 0, :, 1] = fields
    return [tensors[0, :1], *tensors[1:-1], tensors[-1, :, :, 1:]]


def _spins(sites: int) -> list[Product]:
    return [(letter, [site]) for site in range(sites) for letter in LETTERS]


def _axes(hamiltonian: PauliSum) -> Floats:
    """The principal axis of the fields that the other spins can exert on each."""
    fields: dict[tuple[int, frozenset[tuple[str, int]]], Floats] = defaultdict(lambda: np.zeros(3))
    for product, coefficient in zip(hamiltonian.products, hamiltonian.coefficients, strict=True):
        factors = frozenset(zip(*product, strict=True))
        for letter, site in factors:
            fields[site, factors - {(letter, site)}]["XYZ".index(letter)] += coefficient
    moments = np.zeros((hamiltonian.sites, 3, 3))
    for (site, others), field in fields.items():
        moments[site] += np.outer(field, field) * (1 if others else _WEIGHT_OF_FIELDS)
    return np.asarray(np.linalg.eigh(moments)[1][:, :, -1])


def _lowest_signs(hamiltonian: PauliSum, axes: Floats, count: int) -> Ints:
    """By dynamic programming: for each setting of the spins still needed, the best few pasts."""
    ending: dict[int, list[tuple[list[int], float]]] = defaultdict(list)
    needed_until = np.arange(hamiltonian.sites)
    terms = zip(hamiltonian.products, hamiltonian.coefficients, strict=True)
    for (text, sites), coefficient in terms:
        strength = coefficient * axes[sites, ["XYZ".index(letter) for letter in text]].prod()
        ending[max(sites)].append((sites, float(strength)))
        needed_until[sites] = np.maximum(needed_until[sites], max(sites))
    signs, energies = np.zeros((1, hamiltonian.sites), np.int8), np.zeros(1)
    for site in range(hamiltonian.sites):
        signs, energies = np.repeat(signs, 2, axis=0), np.repeat(energies, 2)
        signs[::2, site], signs[1::2, site] = 1, -1
        for sites, strength in ending[site]:
            energies += strength * signs[:, sites].prod(axis=1)
        needed = np.flatnonzero(needed_until[: site + 1] > site)
        settings = (signs[:, needed] > 0) @ (1 << np.arange(len(needed)))
        order = np.lexsort((energies, settings))
        ranks = np.arange(len(order)) - np.searchsorted(settings[order], settings[order])
        signs, energies = signs[order[ranks < count]], energies[order[ranks < count]]
    return signs.astype(np.int64)
