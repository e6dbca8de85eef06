"""Purified states as TeNPy holds them: making one, filling one, and measuring one by TeNPy."""

import math
from functools import cache, lru_cache

import numpy as np
import tenpy.linalg.np_conserved as npc
from tenpy.linalg.charges import LegCharge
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
_ONLY_BLOCK = np.zeros(len(_LEGS), dtype=np.intp)  # of a tensor without charges
_TO_LEGS = PAULI.reshape(4, 4).T / math.sqrt(2)  # from a letter to the legs (p, q)


@lru_cache(maxsize=8)
def open_chain(sites: int) -> Chain:
    return Chain(sites, SPIN, bc="open", bc_MPS="finite")


def infinite_temperature(sites: int) -> PurificationMPS:
    tensor = PurificationMPS.from_infiniteT([SPIN], unit_cell_width=1).get_B(0)
    values = np.ones((sites + 1, 1))
    return PurificationMPS([SPIN] * sites, [tensor] * sites, values, unit_cell_width=sites)


def fill(psi: PurificationMPS, state: PauliMPS) -> list[Tensor]:
    """Makes `psi` this state, in canonical form. Returns copies of its tensors."""
    copies = []
    # TeNPy's checks of each new tensor would take longer than the sweep that made it.
    with temporary_level(OptimizationFlag.skip_arg_checks):
        for site, (tensor, values) in enumerate(zip(*state.in_schmidt_bases(), strict=True)):
            left, _, right = tensor.shape
            copies.append((_TO_LEGS @ tensor).reshape(left, 2, 2, right))
            legs = [_bond(left, +1), *psi.get_B(site, form=None).legs[1:3], _bond(right, -1)]
            array = npc.Array(legs, complex, labels=_LEGS)
            array.get_block(_ONLY_BLOCK, insert=True)[:] = copies[-1]
            psi.set_B(site, array, form="B")
            psi.set_SR(site, values)
    return copies


def measured(psi: PurificationMPS, strings: PauliStrings) -> Floats:
    """tr(ρP) of every string: short ones from the reduced states of a few consecutive sites."""
    width = gate_width(strings, psi.L)
    windows, wide = psi.L - width + 1, strings.width > width
    traced = ["vL", *(f"q{k}" for k in range(width)), "vR"]
    axes = traced, [f"{leg}*" for leg in traced]
    reduced = np.zeros((windows, 4**width), dtype=complex)
    with temporary_level(OptimizationFlag.skip_arg_checks):
        for first in np.unique(np.minimum(strings.start[~wide], windows - 1)).tolist():
            poll()
            theta = psi.get_theta(first, width)
            reduced[first] = npc.tensordot(theta, theta.conj(), axes).to_ndarray().ravel()
        basis = pauli_basis(width).reshape(4**width, -1)
        means = looked_up(strings, (reduced @ basis.conj().T).real)
        for k in np.flatnonzero(wide).tolist():
            poll()
            names = [PAULI_NAMES["IXYZ"[letter]] for letter in strings.letters(k)]
            means[k] = np.real(psi.expectation_value_multi_sites(names, int(strings.start[k])))
    return means


@cache
def _bond(size: int, direction: int) -> LegCharge:
    return LegCharge.from_trivial(size, qconj=direction)
