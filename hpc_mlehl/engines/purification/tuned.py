"""The `purification` engine, which is the default: TeNPy's state, cooled by the fast sweep.

The finest run is a `PurificationMPS` that `FastPurificationTEBD` cools and TeNPy measures. The
coarser runs only correct its Trotter error, and stay in the kernel.
"""

from hpc_mlehl.engines.purification.extrapolation import TrotterRun, extrapolated
from hpc_mlehl.engines.purification.native import native_run
from hpc_mlehl.engines.purification.sweep import Cooled
from hpc_mlehl.engines.purification.tebd import FastPurificationTEBD, StaircaseModel
from hpc_mlehl.engines.purification.tenpy_states import infinite_temperature, measured
from hpc_mlehl.engines.purification.trotter import Staircase
from hpc_mlehl.engines.thermal import TENPY_CLOCK, Expectations, Hamiltonian, Precision
from hpc_mlehl.operators.pauli import PauliStrings

_FAULTY_DISAGREEMENT = 1e-6  # two measurements of one state; no rounding explains so much


def expectations(hamiltonian: Hamiltonian, precision: Precision) -> Expectations:
    return extrapolated(hamiltonian, precision, native_run, _tenpy_run)


class _PatchTEBD(FastPurificationTEBD):
    def ended(self) -> Cooled:
        """The state in the kernel.

        An algorithm is in a cycle of references, so it would keep its tensors for many patches.
        """
        assert self._cooling is not None
        latest, self._cooling, self.psi = self._cooling.latest, None, None
        return latest


def _tenpy_run(
    staircase: Staircase, steps: int, precision: Precision, strings: PauliStrings
) -> TrotterRun:
    truncation = {"chi_max": precision.max_bond, "svd_min": precision.threshold, "trunc_cut": None}
    options = {"dt": 0.5 / steps, "trunc_params": truncation}
    with TENPY_CLOCK.part("tenpy"):
        psi = infinite_temperature(staircase.sites)
        algorithm = _PatchTEBD(psi, StaircaseModel(staircase), options)
        algorithm.run_imaginary(0.5)  # the terms are those of βH, and the ket takes half
        means, kernel = measured(psi, strings), algorithm.ended()
    disagreement = means - kernel.state.means(strings)
    if not (largest := abs(disagreement).max()) <= _FAULTY_DISAGREEMENT:
        raise FloatingPointError(
            f"TeNPy and the kernel measure one state, and their means differ by {largest:.1e}. "
            "One of the two is faulty; --engine tenpy and --engine native each use only one"
        )
    return TrotterRun(means, kernel.state.bonds, kernel.discarded, disagreement)
