"""The Trotter decomposition that all purification engines use, and its extrapolation.

One step is S†S, where S applies a staircase of gates from left to right and then, one by one,
the strings that are too wide for a gate. Being symmetric, its error is even in the step size.
"""

from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.engines.thermal import Hamiltonian
from hpc_mlehl.operators.pauli import PauliStrings, pauli_basis

MAX_GATE_WIDTH = 4

WideGate = tuple[int, Ints, float]  # the first site, the letters and the t of the gate 1 + t·P


def gate_width(strings: PauliStrings, sites: int) -> int:
    """The sites in a gate: as many as the widest string has that fits in one."""
    narrow = strings.width[strings.width <= MAX_GATE_WIDTH]
    return min(int(narrow.max(initial=2)), sites)


@dataclass(frozen=True)
class Staircase:
    """βH as one term on every `width` consecutive sites, diagonalised, plus the wide strings."""

    width: int
    energies: Floats
    vectors: Tensor
    wide_strings: PauliStrings
    wide_coefficients: Floats

    @classmethod
    def of(cls, hamiltonian: Hamiltonian) -> "Staircase":
        present = hamiltonian.coefficients != 0  # strings that are only measured need no gate
        strings, coefficients = hamiltonian.strings[present], hamiltonian.coefficients[present]
        width = gate_width(strings, hamiltonian.sites)
        narrow = strings.width <= width
        strings, wide = strings[narrow], strings[~narrow]
        gates = hamiltonian.sites - width + 1
        # Sharing a string equally among all the gates that cover it lessens the Trotter error.
        first, last = np.maximum(strings.stop - width, 0), np.minimum(strings.start, gates - 1)
        shares = coefficients[narrow] / (last - first + 1)
        components = np.zeros((gates, 4**width))
        for shift in range(width):
            covered = first + shift <= last
            gate = first[covered] + shift
            components[gate, strings[covered].index_within(gate, width)] = shares[covered]
        energies, vectors = np.linalg.eigh(np.tensordot(components, pauli_basis(width), 1))
        return cls(width, energies, vectors, wide, coefficients[~narrow])

    @classmethod
    def of_bonds(cls, terms: Tensor) -> "Staircase":
        """From a Hermitian 4 × 4 matrix for every two neighbours."""
        nothing = np.zeros(0, dtype=np.int64)
        return cls(2, *np.linalg.eigh(terms + 0j), PauliStrings(nothing, nothing), np.zeros(0))

    @property
    def sites(self) -> int:
        return len(self.energies) + self.width - 1

    @property
    def strength(self) -> float:
        """The largest norm of a gate's share of βH, with that of the wide strings."""
        wide = np.zeros(len(self.energies) + self.width)
        np.add.at(wide, self.wide_strings.start, abs(self.wide_coefficients))
        np.add.at(wide, self.wide_strings.stop - 1, abs(self.wide_coefficients))
        return float(np.ptp(self.energies, axis=1).max() + wide.max()) / 2

    def function(self, values: Floats) -> Tensor:
        """The matrices that have the terms' eigenvectors and these eigenvalues."""
        return np.asarray((self.vectors * values[:, None]) @ self.vectors.conj().swapaxes(1, 2))

    def gates(self, step: float) -> Tensor:
        """Those of S for S†S ≈ exp(−step · βH / 2), each of norm 1 so that none overflows."""
        return self.function(np.exp((self.energies[:, :1] - self.energies) * (step / 4)))

    def wide_gates(self, step: float) -> list[WideGate]:
        strengths = -np.tanh(self.wide_coefficients * (step / 4))
        strings = self.wide_strings
        return [(int(strings.start[k]), strings.letters(k), t) for k, t in enumerate(strengths)]


def extrapolation_weights(steps: tuple[int, ...]) -> Floats:
    """Weights that take a polynomial in 1/steps² through the runs to infinitely many steps."""
    squares = np.array(steps, dtype=float) ** 2
    gaps = squares[:, None] - squares + np.diag(squares)
    return np.asarray(np.prod(squares[:, None] / gaps, axis=1))
