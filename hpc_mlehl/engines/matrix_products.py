"""Overlaps, matrix elements and the energy variance of matrix product states, as plain arrays."""

import numpy as np

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.masks import Product
from hpc_mlehl.operators.pauli import PAULI

LETTERS = {"X": PAULI[1].real, "Y": PAULI[2], "Z": PAULI[3].real}

State = list[Tensor]  # (left, spin, right)
Operator = list[Tensor]  # (left, spin out, right, spin in)


def applied(operator: Tensor, tensor: Tensor) -> Tensor:
    """One site's tensor of an operator times that of a state; their bonds merge."""
    product = np.einsum("upvq,lqr->ulpvr", operator, tensor)
    return np.asarray(product).reshape(len(operator) * len(tensor), 2, -1)


def mirrored(state: State) -> State:
    """Read from its other end."""
    return [tensor.T for tensor in reversed(state)]


def overlap(bra: State, ket: State) -> complex:
    return complex(environments(bra, ket)[-1][0, 0])


def squared_norm(operator: Operator, state: State) -> float:
    """Of the operator times the state."""
    carried: Tensor = np.ones((1, 1, 1, 1))  # (bra's operator, bra, ket's operator, ket)
    for matrix, tensor in zip(operator, state, strict=True):
        poll()
        carried = np.tensordot(carried, tensor, (3, 0))
        carried = np.tensordot(carried, matrix, ((2, 3), (0, 3)))
        carried = np.tensordot(carried, matrix.conj(), ((0, 3), (0, 1)))
        carried = np.tensordot(carried, tensor.conj(), ((0, 4), (0, 1))).transpose(2, 3, 1, 0)
    return float(carried.real.item())


def string_elements(bra: State, ket: State, products: list[Product]) -> Tensor:
    """⟨bra|P|ket⟩ for each Pauli string P."""
    poll()
    left, right = environments(bra, ket), environments(mirrored(bra), mirrored(ket))[::-1]
    elements = []
    for text, sites in products:
        letters, carried = dict(zip(sites, text, strict=True)), left[min(sites)]
        for site in range(min(sites), max(sites) + 1):
            tensor = LETTERS[letters[site]] @ ket[site] if site in letters else ket[site]
            carried = transferred(carried, bra[site], tensor)
        elements.append((carried * right[max(sites) + 1]).sum())
    return np.array(elements)


def second_moments(state: State, products: list[Product], operator: Operator | None) -> Floats:
    """Re ⟨A B⟩, or Re ⟨A H B⟩ with an operator H."""
    plain = state if operator is None else list(map(applied, operator, state))
    moments = np.zeros((len(products), len(products)))
    for k, (text, sites) in enumerate(products):
        bra = list(plain)
        for letter, site in zip(text, sites, strict=True):
            bra[site] = LETTERS[letter] @ state[site]
            if operator is not None:
                bra[site] = applied(operator[site], bra[site])
        moments[k, k:] = moments[k:, k] = string_elements(bra, state, products[k:]).real
    return moments


def transferred(environment: Tensor, bra: Tensor, ket: Tensor) -> Tensor:
    """An overlap (bra, ket), one site further to the right."""
    joined = (environment @ ket.reshape(len(ket), -1)).reshape(-1, ket.shape[2])
    return np.asarray(bra.reshape(-1, bra.shape[2]).conj().T @ joined)


def environments(bra: State, ket: State) -> list[Tensor]:
    """The overlap (bra, ket) of the sites before each bond."""
    carried: list[Tensor] = [np.ones((1, 1))]
    for pair in zip(bra, ket, strict=True):
        carried.append(transferred(carried[-1], *pair))
    return carried
