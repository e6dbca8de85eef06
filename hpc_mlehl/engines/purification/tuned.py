"""The `purification` engine: TeNPy's purification state, cooled by the tuned sweep."""

from tenpy.networks.purification_mps import PurificationMPS
from tenpy.tools.optimization import OptimizationFlag, temporary_level

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.purification.extrapolation import extrapolated, set_pauli_tensors
from hpc_mlehl.engines.purification.sweep import Sweeper
from hpc_mlehl.engines.purification.trotter import Staircase
from hpc_mlehl.engines.thermal import Expectations, Hamiltonian, Precision


def expectations(hamiltonian: Hamiltonian, precision: Precision) -> Expectations:
    # TeNPy's checks of each tensor would take longer than the sweep that made it.
    with temporary_level(OptimizationFlag.skip_arg_checks):
        return extrapolated(hamiltonian, precision, _sweep)


def _sweep(psi: PurificationMPS, staircase: Staircase, steps: int, precision: Precision) -> Floats:
    sweeper = Sweeper(psi.L, precision.threshold, precision.max_bond, audit=True)
    sweeper.cool(staircase, steps)
    set_pauli_tensors(psi, sweeper.tensors)
    return sweeper.discarded
