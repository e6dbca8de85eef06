"""The `tenpy` engine: purification and measurement by stock TeNPy, as a reference.

Nearest-neighbour chains go through `PurificationTEBD` as it is. It takes no wider terms, so for
those the same staircase is applied with TeNPy's tensors, contraction and truncated SVD.
"""

import numpy as np
import tenpy.linalg.np_conserved as npc
from tenpy.algorithms.purification import PurificationTEBD
from tenpy.linalg.truncation import TruncationError, svd_theta
from tenpy.models.model import NearestNeighborModel
from tenpy.networks.purification_mps import PurificationMPS

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.engines.purification.extrapolation import TrotterRun, extrapolated
from hpc_mlehl.engines.purification.tenpy_states import infinite_temperature, measured, open_chain
from hpc_mlehl.engines.purification.trotter import Staircase
from hpc_mlehl.engines.tenpy_models import SPIN
from hpc_mlehl.engines.thermal import Expectations, Hamiltonian, Precision
from hpc_mlehl.interruption import long_call, poll
from hpc_mlehl.operators.masks import PauliMasks
from hpc_mlehl.operators.pauli import PauliStrings


def expectations(hamiltonian: Hamiltonian, precision: Precision) -> Expectations:
    return extrapolated(hamiltonian, precision, _run, _run)


class _InterruptibleTEBD(PurificationTEBD):  # type: ignore[misc]
    def update_bond_imag(self, i: int, U_bond: npc.Array) -> TruncationError:
        poll()
        with long_call(4 * len(self.psi.get_SL(i - 1)), 4 * len(self.psi.get_SR(i))):
            return super().update_bond_imag(i, U_bond)


def _run(
    staircase: Staircase, steps: int, precision: Precision, strings: PauliStrings
) -> TrotterRun:
    psi = infinite_temperature(staircase.sites)
    neighbours = staircase.width == 2 and not len(staircase.wide_strings)
    discarded = (_sweep_neighbours if neighbours else _sweep_wider)(
        psi, staircase, steps, precision
    )
    # Each step passes a bond twice.
    return TrotterRun(measured(psi, strings), np.array([1, *psi.chi, 1]), 2 * discarded)


def _sweep_neighbours(
    psi: PurificationMPS, staircase: Staircase, steps: int, precision: Precision
) -> Floats:
    bonds = [_on_sites(term) for term in staircase.function(staircase.energies)]
    model = NearestNeighborModel(open_chain(psi.L), [None, *bonds])
    options = {"dt": 0.5 / steps, "trunc_params": _truncation(precision)}
    engine = _InterruptibleTEBD(psi, model, options)
    engine.run_imaginary(0.5)  # the terms are those of βH, and the ket takes half
    return np.array([0.0, *(error.eps for error in engine.trunc_err_bonds), 0.0])


def _sweep_wider(
    psi: PurificationMPS, staircase: Staircase, steps: int, precision: Precision
) -> Floats:
    narrow = [(site, _on_sites(gate)) for site, gate in enumerate(staircase.gates(1 / steps))]
    wide = []
    for start, letters, strength in staircase.wide_gates(1 / steps):
        string = PauliMasks.of_letters(letters[None]).dense_sum(np.array([strength]))
        wide.append((start, _on_sites(np.eye(len(string)) + string)))
    discarded = np.zeros(psi.L + 1)
    for _ in range(steps):
        for site, gate in narrow:
            _apply_gate(psi, site, gate, precision, discarded)
        for site, gate in wide + wide[::-1]:
            psi.canonical_form()
            _apply_gate(psi, site, gate, precision, discarded)
        if wide:
            psi.canonical_form()
        for site, gate in reversed(narrow):
            _apply_gate(psi, site, gate, precision, discarded)
    if psi.L > 1:
        psi.canonical_form()
    return discarded


def _apply_gate(
    psi: PurificationMPS, first: int, gate: npc.Array, precision: Precision, discarded: Floats
) -> None:
    width, truncation = gate.rank // 2, _truncation(precision)
    legs = [f"p{k}" for k in range(width)]
    theta = npc.tensordot(gate, psi.get_theta(first, width), ([f"{leg}*" for leg in legs], legs))
    for k in range(width - 1):
        poll()
        left = ["vL", f"p{k}", f"q{k}"]
        right = [label for label in theta.get_leg_labels() if label not in left]
        matrix = theta.combine_legs([left, right], new_axes=[0, 1], qconj=[+1, -1])
        with long_call(*matrix.shape):
            u, values, rest, error, _ = svd_theta(matrix, truncation, inner_labels=["vR", "vL"])
        psi.set_B(first + k, u.split_legs().ireplace_labels(left[1:], ["p", "q"]), form="A")
        psi.set_SR(first + k, values)
        discarded[first + k + 1] += error.eps
        theta = rest.split_legs()
        if k < width - 2:
            theta.iscale_axis(values, "vL")
    theta.ireplace_labels([f"p{width - 1}", f"q{width - 1}"], ["p", "q"])
    psi.set_B(first + width - 1, theta, form="B")


def _truncation(precision: Precision) -> dict[str, float]:
    return {"chi_max": precision.max_bond, "svd_min": precision.threshold}


def _on_sites(matrix: Tensor) -> npc.Array:
    width = len(matrix).bit_length() - 1
    labels = [f"p{k}" for k in range(width)] + [f"p{k}*" for k in range(width)]
    legs = [SPIN.leg] * width + [SPIN.leg.conj()] * width
    return npc.Array.from_ndarray(matrix.reshape((2,) * 2 * width), legs, labels=labels, cutoff=0.0)
