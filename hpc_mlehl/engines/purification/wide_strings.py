"""Gates of Pauli strings that are too wide for the staircase: K → (1 + tP) K (1 + tP).

Each is an operator of bond dimension 4 along its string. Its channels are K itself, the real and
the imaginary part of PK, and PKP.
"""

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.engines.purification.pauli_mps import LEFT_PRODUCT, PauliMPS, joined
from hpc_mlehl.engines.purification.trotter import WideGate
from hpc_mlehl.engines.purification.truncation import Truncation, split
from hpc_mlehl.interruption import poll


def with_strings(
    mirrored: PauliMPS, gates: list[WideGate], truncation: Truncation, discarded: Floats
) -> PauliMPS:
    """From and to the mirrored chain, right-orthonormal. Adds to the `discarded` of each bond."""
    tensors = [tensor.T for tensor in reversed(mirrored.tensors)]
    centre = len(tensors) - 1
    for start, letters, strength in gates:
        last = start + len(letters) - 1
        _move_centre(tensors, centre, min(max(centre, start), last))
        _multiply(tensors, start, letters, strength)
        _move_centre(tensors, last, start)
        for site in range(start, last):
            poll()
            left, _, right = tensors[site].shape
            basis, rest, dropped = split(tensors[site].reshape(-1, right), truncation)
            tensors[site] = basis.T.reshape(left, 4, -1)
            tensors[site + 1] = joined(rest[:, None], tensors[site + 1])
            discarded[site + 1] += dropped
        centre = last
    _move_centre(tensors, centre, len(tensors) - 1)
    return PauliMPS.mirroring(tensors)


def _multiply(tensors: list[Floats], start: int, letters: Ints, strength: float) -> None:
    for site, letter in enumerate(letters, start):
        product = LEFT_PRODUCT[letter]
        operator = np.zeros((4, 4, 4, 4))
        operator[0, 0] = np.eye(4)
        operator[1:3, 1:3] = [[product.real, product.imag], [-product.imag, product.real]]
        operator[3, 3] = (product @ product.conj()).real
        if site == start:
            operator = np.tensordot([[1, 2 * strength, 0, strength**2]], operator, 1)
        if site == start + len(letters) - 1:
            operator = operator[:, [0, 1, 3]].sum(axis=1, keepdims=True)
        tensor = np.tensordot(operator, tensors[site], (3, 1)).transpose(0, 3, 2, 1, 4)
        tensors[site] = tensor.reshape(len(operator) * tensor.shape[1], 4, -1)


def _move_centre(tensors: list[Floats], centre: int, target: int) -> None:
    """The centre is the one site that is orthonormal to neither side."""
    for site in range(centre, target):
        poll()
        isometry, rest = np.linalg.qr(tensors[site].reshape(-1, tensors[site].shape[2]))
        tensors[site] = isometry.reshape(len(tensors[site]), 4, -1)
        tensors[site + 1] = joined(rest[:, None], tensors[site + 1])
    for site in range(centre, target, -1):
        poll()
        isometry, rest = np.linalg.qr(tensors[site].reshape(len(tensors[site]), -1).T)
        tensors[site] = isometry.T.reshape(len(rest), 4, -1)
        tensors[site - 1] = joined(tensors[site - 1], rest.T[:, None])
