"""The response of a matrix product state, with H − E solved in the state's tangent space.

A tangent vector is Σ_i A_1 … A_(i−1) (V_i X_i) R_(i+1) … R_L. A and R are the state's left and
right isometries, and V_i completes A_i to a unitary. The entries of all X_i are then orthonormal
coordinates, and every such vector is orthogonal to the state. The response in this space approaches
the true one from below as the bond dimensions grow.

Environments have the axes (vector, bra, operator, ket), and tensors (vector, left, spin, right).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Tensor, offsets_of
from hpc_mlehl.engines.ground.krylov import block_response
from hpc_mlehl.engines.ground.levels import Spread, System
from hpc_mlehl.engines.matrix_products import LETTERS, Operator, State, environments, mirrored
from hpc_mlehl.interruption import poll

_VECTORS_AT_ONCE = 16  # a rank's piece of work; fixed, so that no bit depends on the ranks


@dataclass(frozen=True)
class TangentSpace:
    left: State
    right: State
    complements: State
    operator: Operator

    @classmethod
    def at(cls, state: State, operator: Operator) -> "TangentSpace":
        dtype = np.result_type(*state, *operator)
        state = mirrored(_isometries(mirrored([tensor.astype(dtype) for tensor in state]))[0])
        operator = [matrix.copy() for matrix in operator]  # laid out as it reaches another rank
        left, complements = _isometries(state)
        return cls(left, mirrored(_isometries(mirrored(left))[0]), complements, operator)

    @cached_property
    def offsets(self) -> Ints:
        """Of each site's coordinates."""
        pairs = zip(self.complements, self.right, strict=True)
        return offsets_of(np.array([free.shape[2] * tensor.shape[2] for free, tensor in pairs]))

    def response(self, system: System, energy: float, gap: float, spread: Spread) -> Floats:
        """2 Re ⟨A (H − E)⁻¹ B⟩, through all states but this one."""

        def apply(block: Tensor) -> Tensor:
            firsts = range(0, block.shape[1], _VECTORS_AT_ONCE)
            pieces = [block[:, first : first + _VECTORS_AT_ONCE].copy() for first in firsts]
            return np.hstack(spread(self.applied, pieces, np.ones(len(pieces))))

        images = self.images(system)
        return block_response(apply, images, images[:, :0], energy, gap)

    def images(self, system: System) -> Tensor:
        """The coordinates of each operator times the state, as columns."""
        dtype = np.result_type(self.left[0], *(LETTERS[a] for t, _ in system.products for a in t))
        images = np.zeros((system.factors.shape[0], self.offsets[-1]), dtype)
        factors, bra = system.factors.tocsc(), mirrored(self.right)
        for number, (text, sites) in enumerate(system.products):
            poll()
            ket = list(self.left)
            for letter, site in zip(text, sites, strict=True):
                ket[site] = LETTERS[letter] @ ket[site]
            before, after = environments(self.left, ket), environments(bra, mirrored(ket))[::-1]
            image = np.zeros(self.offsets[-1], dtype)
            for site in range(min(sites), len(ket)):
                centre = np.tensordot(before[site], ket[site], 1) @ after[site + 1].T
                image[self._span(site)] = self._coordinates(site, centre[None])[0]
            users = slice(*factors.indptr[number : number + 2])
            images[factors.indices[users]] += factors.data[users, None] * image
        return images.T

    def applied(self, block: Tensor) -> Tensor:
        """H times the columns, projected back into the tangent space."""
        left, right, operator = self.left, mirrored(self.right), self.operator
        backwards = [matrix.transpose(2, 1, 0, 3) for matrix in operator[::-1]]
        before, after = _blocks(left, operator), _blocks(right, backwards)
        count, last = block.shape[1], len(left) - 1
        changes = []
        for site, free in enumerate(self.complements):
            coordinates = block[self._span(site)].reshape(-1, self.right[site].shape[2], count)
            changes.append(np.moveaxis(np.tensordot(free, coordinates, 1), 3, 0))
        result = np.empty((count, len(block)), block.dtype)
        # Rightwards come the changes on this site and before it, and leftwards those after it.
        carried: Tensor = np.zeros((count, 1, 1, 1))
        for site, matrix in enumerate(operator):
            poll()
            joined = _joined(carried, self.right[site][None]) + _joined(before[site], changes[site])
            opened = _acted(joined, matrix)
            result[:, self._span(site)] = self._coordinates(site, _met(opened, after[last - site]))
            carried = _closed(opened, left[site])
        carried = np.zeros((count, 1, 1, 1))
        for step, matrix in enumerate(backwards):
            poll()
            site = last - step
            unchanged = _acted(_joined(before[site], left[site][None]), operator[site])
            result[:, self._span(site)] += self._coordinates(site, _met(unchanged, carried))
            joined = _joined(carried, left[site].T[None])
            joined = joined + _joined(after[step], changes[site].transpose(0, 3, 2, 1))
            carried = _closed(_acted(joined, matrix), right[step])
        return result.T

    def _span(self, site: int) -> slice:
        return slice(self.offsets[site], self.offsets[site + 1])

    def _coordinates(self, site: int, centres: Tensor) -> Tensor:
        count, bond, _, end = centres.shape
        free = self.complements[site].reshape(2 * bond, -1)
        return np.asarray(free.conj().T @ centres.reshape(count, 2 * bond, end)).reshape(count, -1)


def _isometries(state: State) -> tuple[State, State]:
    """The state's left isometries, up to its norm and phase, and what completes each."""
    isometries, complements, rest = [], [], np.ones((1, 1))
    for tensor in state:
        matrix = np.tensordot(rest, tensor, 1).reshape(-1, tensor.shape[2])
        unitary, triangle = np.linalg.qr(matrix, "complete")
        unitary, bond = unitary.reshape(len(rest), 2, -1), min(matrix.shape)
        isometries.append(unitary[:, :, :bond].copy())
        complements.append(unitary[:, :, bond:].copy())
        rest = triangle[:bond]
    isometries[-1] = isometries[-1] * (rest / abs(rest))  # so that both forms have one phase
    return isometries, complements


def _blocks(state: State, operator: Operator) -> list[Tensor]:
    """The state's own environment before each site."""
    blocks: list[Tensor] = [np.ones((1, 1, 1, 1))]
    for tensor, matrix in zip(state, operator, strict=True):
        blocks.append(_closed(_acted(_joined(blocks[-1], tensor[None]), matrix), tensor))
    return blocks


def _joined(environment: Tensor, ket: Tensor) -> Tensor:
    """(vector, bra, operator and spin, ket)"""
    _, bra, _, bond = environment.shape
    product = environment.reshape(len(environment), -1, bond) @ ket.reshape(len(ket), bond, -1)
    return np.asarray(product).reshape(len(product), bra, -1, ket.shape[3])


def _acted(joined: Tensor, matrix: Tensor) -> Tensor:
    """(vector, bra and spin, operator, ket)"""
    product = matrix.transpose(1, 2, 0, 3).reshape(-1, joined.shape[2]) @ joined
    return np.asarray(product).reshape(len(joined), 2 * joined.shape[1], -1, joined.shape[3])


def _closed(opened: Tensor, bra: Tensor) -> Tensor:
    """The next environment."""
    product = bra.reshape(-1, bra.shape[2]).conj().T @ opened.reshape(*opened.shape[:2], -1)
    return np.asarray(product).reshape(len(opened), -1, *opened.shape[2:])


def _met(opened: Tensor, environment: Tensor) -> Tensor:
    """The tensor that is left between this and the environment from the other side."""
    other = environment.reshape(*environment.shape[:2], -1).swapaxes(1, 2)
    product = opened.reshape(*opened.shape[:2], -1) @ other
    return np.asarray(product).reshape(len(product), -1, 2, other.shape[2])
