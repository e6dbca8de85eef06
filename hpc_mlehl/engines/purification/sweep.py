"""The fast sweep: imaginary-time evolution of √ρ on plain real arrays.

Each gate acts on the physical and on the ancilla legs at once, K → g K g. K then stays Hermitian,
so it is real in the Pauli basis, and one pass along the chain is a whole symmetric Trotter step:

    1  →  S†S  or  S S†  →  S†(S S†)S  →  …  →  (S†S)^steps

A pass hands the chain back mirrored, so that one routine sweeps both ways.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.engines.kernels.choice import compiled_in
from hpc_mlehl.engines.purification.pauli_mps import PauliMPS, joined, product_phases
from hpc_mlehl.engines.purification.trotter import Staircase
from hpc_mlehl.engines.purification.truncation import Truncation, split
from hpc_mlehl.engines.purification.wide_strings import with_strings
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.pauli import pauli_basis


@dataclass(frozen=True)
class Cooled:
    """√ρ after so many Trotter steps, in right-orthonormal tensors."""

    state: PauliMPS
    steps: int
    discarded: Floats  # the squared norm dropped on each bond, those at the two ends included

    @classmethod
    def not_yet(cls, sites: int) -> "Cooled":
        """Infinite temperature."""
        state = PauliMPS(np.tile(np.eye(4)[0], sites), np.ones(sites + 1, dtype=np.int64))
        return cls(state, 0, np.zeros(sites + 1))

    def further(
        self, staircase: Staircase, step: float, steps: int, truncation: Truncation
    ) -> "Cooled":
        """By `steps` of this share of βH each. Only the first call may take an odd number."""
        forward = _two_sided(staircase.gates(step))
        backward, wide = _mirrored(forward), staircase.wide_gates(step)
        state, discarded = self.state, self.discarded.copy()
        for remaining in range(steps, 0, -1):
            poll()  # a kernel does so only in a long pass
            is_mirrored = remaining % 2 == 1  # as which infinite temperature may be taken
            if is_mirrored and wide:
                gates = wide[::-1] if remaining == steps else wide + wide[::-1]
                state = with_strings(state, gates, truncation, discarded)
            values, bonds, dropped = swept(
                state.values, state.bonds, backward if is_mirrored else forward, truncation
            )
            state = PauliMPS(values, bonds)
            discarded += dropped if is_mirrored else dropped[::-1]
        return Cooled(state, self.steps + steps, discarded)


def cooled(staircase: Staircase, steps: int, truncation: Truncation) -> Cooled:
    """√ρ for the whole of βH."""
    return Cooled.not_yet(staircase.sites).further(staircase, 1 / steps, steps, truncation)


@compiled_in("sweep")
def swept(
    values: Floats, bonds: Ints, gates: Floats, truncation: Truncation
) -> tuple[Floats, Ints, Floats]:
    """Sweep left to right: absorb a site on the right, apply a gate, shed one on the left.

    Returns the mirrored chain's values and bonds, and the squared norm dropped on each of those.
    """
    tensors = PauliMPS(values, bonds).tensors
    sites, width = len(tensors), len(tensors) - len(gates) + 1
    block, isometries, discarded = np.ones((1, 1, 1)), [], np.zeros(sites + 1)
    for site in range(sites):
        poll()
        for tensor in tensors[site + width - 1 if site else 0 : site + width]:
            block = joined(block, tensor)
        if site < len(gates):
            block = gates[site] @ block
        left, _, right = block.shape
        if site < sites - 1:
            basis, rest, discarded[site + 1] = split(block.reshape(4 * left, -1), truncation)
            isometries.append(basis.T.reshape(left, 4, -1))
            block = rest.reshape(len(rest), -1, right)
    state = PauliMPS.mirroring([*isometries, block / np.linalg.norm(block)])
    return state.values, state.bonds, discarded[::-1]


def _two_sided(gates: Tensor) -> Floats:
    """The real matrices of K → g K g in the Pauli basis.

    If K → gK is A + iB, this is A² + B²: the symmetric part of (A + B)².
    """
    count, size, _ = gates.shape
    to_components, partners, signs = _left_products(size.bit_length() - 1)
    packed = (gates.reshape(count, -1).view(float) @ to_components).take(partners, axis=1)
    packed *= signs
    square = packed @ packed
    return np.asarray(np.add(square, square.swapaxes(1, 2), out=packed))


@cache
def _left_products(width: int) -> tuple[Floats, Ints, Floats]:
    every, phases = np.arange(1 << 2 * width), product_phases(width)
    partners: Ints = every[:, None] ^ every
    to_components = pauli_basis(width).reshape(len(every), -1).view(float).T / 2**width
    return to_components, partners, (phases.real + phases.imag)[partners, every[:, None]] / 2**0.5


def _mirrored(gates: Floats) -> Floats:
    width = gates.shape[1].bit_length() // 2
    order = np.arange(4**width).reshape((4,) * width).T.ravel()
    flat = gates[::-1].reshape(len(gates), -1)
    return np.asarray(flat.take(order[:, None] * len(order) + order, axis=1))
