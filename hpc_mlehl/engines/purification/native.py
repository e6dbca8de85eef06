"""The `native` engine: the fast sweep and its own measurement, without TeNPy."""

from hpc_mlehl.engines.purification.extrapolation import TrotterRun, extrapolated
from hpc_mlehl.engines.purification.sweep import cooled
from hpc_mlehl.engines.purification.trotter import Staircase
from hpc_mlehl.engines.purification.truncation import Truncation
from hpc_mlehl.engines.thermal import Expectations, Hamiltonian, Precision
from hpc_mlehl.operators.pauli import PauliStrings


def expectations(hamiltonian: Hamiltonian, precision: Precision) -> Expectations:
    return extrapolated(hamiltonian, precision, native_run, native_run)


def native_run(
    staircase: Staircase, steps: int, precision: Precision, strings: PauliStrings
) -> TrotterRun:
    found = cooled(staircase, steps, Truncation.at(precision.threshold, precision.max_bond))
    return TrotterRun(found.state.means(strings), found.state.bonds, found.discarded)
