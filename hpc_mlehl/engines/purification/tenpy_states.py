"""Purified states as TeNPy holds them: making one, filling one, and measuring one by TeNPy."""

import math
from functools import lru_cache
from threading import get_ident

import numpy as np
import tenpy.linalg.np_conserved as npc
from tenpy.models.lattice import Chain
from tenpy.networks.purification_mps import PurificationMPS
from tenpy.tools.optimization import OptimizationFlag, temporary_level

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.engines.purification.pauli_mps import PauliMPS, looked_up
from hpc_mlehl.engines.purification.trotter import gate_width
from hpc_mlehl.engines.tenpy_models import PAULI_NAMES, SPIN
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.pauli import PAULI, PauliStrings, pauli_basis

_LEGS = ["vL", "p", "q", "vR"]
_MIXED = PurificationMPS.from_infiniteT([SPIN], unit_cell_width=1).get_B(0)
_TO_LEGS = PAULI.reshape(4, 4).T / math.sqrt(2)  # from a letter to the legs (p, q)


@lru_cache(maxsize=8)
def open_chain(sites: int) -> Chain:
    return Chain(sites, SPIN, bc="open", bc_MPS="finite")


def infinite_temperature(sites: int) -> PurificationMPS:
    """The same object for all patches of a size, set back each time: a new one costs far more."""
    psi, single = _state(sites, get_ident()), np.ones(1)
    for site in range(sites):
        psi.set_B(site, _MIXED, form="B")
        psi.set_SR(site, single)
    return psi


def fill(psi: PurificationMPS, state: PauliMPS) -> list[Tensor]:
    """Makes `psi` this state, in canonical form. Returns copies of its tensors."""
    copies = []
    for site, (tensor, values) in enumerate(zip(*state.in_schmidt_bases(), strict=True)):
        left, _, right = tensor.shape
        copies.append((_TO_LEGS @ tensor).reshape(left, 2, 2, right))
        array = _blank(left, right).copy()
        array.legs[1:3] = psi.get_B(site, form=None).legs[1:3]
        for block, *_ in array:  # without charges there is just one
            block[:] = copies[-1]
        psi.set_B(site, array, form="B")
        psi.set_SR(site, values)
    return copies


def measured(psi: PurificationMPS, strings: PauliStrings) -> Floats:
    """tr(ρP) of every string: short ones from the reduced states of a few consecutive sites."""
    width = gate_width(strings, psi.L)
    windows, wide = psi.L - width + 1, strings.width > width
    traced = [*range(0, 2 * width + 1, 2), 2 * width + 1]  # the two bonds, and the ancillas
    reduced = np.zeros((windows, 4**width), dtype=complex)
    with temporary_level(OptimizationFlag.skip_arg_checks):
        for first in np.unique(np.minimum(strings.start[~wide], windows - 1)).tolist():
            poll()
            theta = psi.get_B(first, form="Th")
            for site in range(first + 1, first + width):
                theta = npc.tensordot(theta, psi.get_B(site), 1)
            for block, *_ in npc.tensordot(theta, theta.conj(), (traced, traced)):
                reduced[first] = block.ravel()
        basis = pauli_basis(width).reshape(4**width, -1)
        means = looked_up(strings, (reduced @ basis.conj().T).real)
        for k in np.flatnonzero(wide).tolist():
            poll()
            names = [PAULI_NAMES["IXYZ"[letter]] for letter in strings.letters(k)]
            means[k] = np.real(psi.expectation_value_multi_sites(names, int(strings.start[k])))
    return means


@lru_cache(maxsize=2)
def _state(sites: int, _thread: int) -> PurificationMPS:
    values = np.ones((sites + 1, 1))
    return PurificationMPS([SPIN] * sites, [_MIXED] * sites, values, unit_cell_width=sites)


@lru_cache(maxsize=4096)
def _blank(left: int, right: int) -> npc.Array:
    """Takes no memory. Copying it is several times as fast as any constructor."""
    array = npc.Array.from_ndarray_trivial(np.broadcast_to(0j, (left, 2, 2, right)), labels=_LEGS)
    array.legs[-1] = array.legs[-1].conj()
    return array
