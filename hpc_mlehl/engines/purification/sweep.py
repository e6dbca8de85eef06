"""The tuned sweep: imaginary-time evolution of √ρ on plain real arrays.

Each gate acts on the physical and on the ancilla legs at once, K → g K g. K then stays Hermitian,
so it is real in the Pauli basis, and one pass along the chain is a whole symmetric Trotter step:

    1  →  S†S  or  S S†  →  S†(S S†)S  →  …  →  (S†S)^steps
"""

import math

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.engines.purification.pauli_mps import LEFT_PRODUCT
from hpc_mlehl.engines.purification.trotter import Staircase
from hpc_mlehl.engines.purification.truncation import split
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.pauli import pauli_basis


class Sweeper:
    """A real matrix product that is orthonormal on both sides of its `centre` site."""

    def __init__(self, sites: int, threshold: float, max_bond: int, audit: bool) -> None:
        self.tensors = [np.eye(4)[0].reshape(1, 4, 1)] * sites  # infinite temperature
        self.discarded = np.zeros(sites)  # squared norm dropped right of each site, if audited
        self._centre = 0
        self._threshold, self._max_bond, self._audit = threshold, max_bond, audit

    def cool(self, staircase: Staircase, steps: int) -> None:
        """Evolve to √ρ, ending with right-orthonormal tensors."""
        forward = _two_sided(staircase.gates(steps))
        backward = _mirrored(forward, staircase.width)
        wide = staircase.wide_gates(steps)
        if steps % 2:
            self._centre = len(self.tensors) - 1  # a product state is centred anywhere
        for remaining in range(steps, 0, -1):
            if remaining % 2 == 0:
                self._apply_staircase(forward, staircase.width)
                for gate in wide:
                    self._apply_string(*gate)
            else:
                for gate in reversed(wide):
                    self._apply_string(*gate)
                self._mirror()
                self._apply_staircase(backward, staircase.width)
                self._mirror()

    def _apply_staircase(self, gates: Floats, width: int) -> None:
        """Sweep left to right: absorb a site on the right, apply a gate, shed one on the left."""
        self._move_centre(0)
        tensors = self.tensors
        block = tensors[0]
        for site in range(1, width - 1):
            block = _joined(block, tensors[site])
        for site, gate in enumerate(gates):
            if width > 1:
                block = _joined(block, tensors[site + width - 1])
            block = gate @ block
            if site < len(tensors) - 1:
                block = self._shed(site, block)
        for site in range(len(gates), len(tensors) - 1):
            block = self._shed(site, block)
        tensors[-1] = block / np.linalg.norm(block)
        self._centre = len(tensors) - 1

    def _apply_string(self, start: int, letters: Ints, strength: float) -> None:
        """K → (1 + tP) K (1 + tP), as an operator of bond dimension 4 along the string."""
        last = start + len(letters) - 1
        self._move_centre(min(max(self._centre, start), last))
        for site, letter in enumerate(letters, start):
            # Channels: K itself, the real and the imaginary part of PK, and PKP.
            product = LEFT_PRODUCT[letter]
            operator = np.zeros((4, 4, 4, 4))
            operator[0, 0] = np.eye(4)
            operator[1:3, 1:3] = [[product.real, product.imag], [-product.imag, product.real]]
            operator[3, 3] = (product @ product.conj()).real
            if site == start:
                operator = np.tensordot([[1, 2 * strength, 0, strength**2]], operator, 1)
            if site == last:
                operator = operator[:, [0, 1, 3]].sum(axis=1, keepdims=True)
            tensor = np.einsum("uvab,lbr->ulavr", operator, self.tensors[site])
            self.tensors[site] = tensor.reshape(len(operator) * tensor.shape[1], 4, -1)
        self._centre = last
        self._move_centre(start)
        for site in range(start, last):
            rest = self._shed(site, self.tensors[site])
            self.tensors[site + 1] = _joined(rest, self.tensors[site + 1])
        self._centre = last

    def _shed(self, site: int, block: Floats) -> Floats:
        """Split the block's first site off as a left-orthonormal tensor; return the rest."""
        poll()
        left, _, right = block.shape
        matrix = block.reshape(4 * left, -1)
        norm = math.sqrt(np.vdot(matrix, matrix))
        if not 0 < norm < math.inf:
            raise FloatingPointError("the purified state lost its norm")
        matrix = matrix * (1 / norm)
        isometry, rest = split(matrix, self._threshold, self._max_bond)
        if self._audit:
            matrix -= isometry @ rest
            self.discarded[site] += np.vdot(matrix, matrix)
        self.tensors[site] = isometry.reshape(left, 4, -1)
        return rest.reshape(len(rest), -1, right)

    def _move_centre(self, target: int) -> None:
        if target < self._centre:
            self._mirror()
            self._move_centre(len(self.tensors) - 1 - target)
            self._mirror()
        for site in range(self._centre, target):
            tensor = self.tensors[site]
            isometry, rest = np.linalg.qr(tensor.reshape(-1, tensor.shape[2]))
            self.tensors[site] = isometry.reshape(len(tensor), 4, -1)
            self.tensors[site + 1] = _joined(rest[:, None], self.tensors[site + 1])
        self._centre = target

    def _mirror(self) -> None:
        """Reverse the chain, so that one routine sweeps both ways."""
        self.tensors = [tensor.T.copy() for tensor in reversed(self.tensors)]
        self.discarded[:-1] = self.discarded[-2::-1]
        self._centre = len(self.tensors) - 1 - self._centre


def _joined(block: Floats, tensor: Floats) -> Floats:
    product = block.reshape(-1, len(tensor)) @ tensor.reshape(len(tensor), -1)
    return product.reshape(len(block), -1, tensor.shape[2])


def _two_sided(gates: Tensor) -> Floats:
    """The real matrices of K → g K g in the Pauli basis."""
    count, size, _ = gates.shape
    basis = pauli_basis(size.bit_length() - 1).reshape(size**2, size**2)
    both_sides = gates[:, :, None, :, None] * gates.conj()[:, None, :, None, :]
    matrices = basis.conj() @ both_sides.reshape(count, size**2, size**2) @ basis.T
    return np.asarray(matrices.real / size)


def _mirrored(gates: Floats, width: int) -> Floats:
    order = np.arange(4**width).reshape((4,) * width).T.ravel()
    return np.ascontiguousarray(gates[::-1, order[:, None], order])
