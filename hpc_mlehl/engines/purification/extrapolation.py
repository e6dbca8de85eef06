"""All that the two purification engines share: the state, the extrapolation, the measurement.

A run of n symmetric Trotter steps gives the means m(n) = m + a/n² + b/n⁴ + …. Richardson
extrapolation over several n removes the leading terms, and its last order estimates the error.
"""

import copy
import math
from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate, pairwise

import numpy as np
from tenpy.linalg.np_conserved import Array
from tenpy.networks.purification_mps import PurificationMPS
from tenpy.networks.site import SpinHalfSite

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.engines.purification.pauli_mps import PauliMPS
from hpc_mlehl.engines.purification.trotter import Staircase, extrapolation_weights
from hpc_mlehl.engines.thermal import Expectations, Hamiltonian, Precision
from hpc_mlehl.operators.pauli import PAULI

# Cools an infinite-temperature state in place, by so many Trotter steps, into right-orthonormal
# tensors. Returns the squared norm that it dropped to the right of each site.
Sweep = Callable[[PurificationMPS, Staircase, int, Precision], Floats]

SITE = SpinHalfSite(conserve=None)
_LEGS = ["vL", "p", "q", "vR"]
_TO_LEGS = PAULI.reshape(4, 4).T / math.sqrt(2)  # from a letter to the legs (p, q)
_TO_LETTER = _TO_LEGS.conj().T

# Steps longer than this in βH are too coarse even to show their own error.
_LONGEST_STEP = 3.0
_FEWEST_REFINED_RUNS = 3
# A bond dropped whole, the worst case, changes one of its dozen means by twice the dropped norm.
_TRUNCATION_PER_OPERATOR = 0.5
_LOCAL_DIRECTIONS = 4


def extrapolated(hamiltonian: Hamiltonian, precision: Precision, sweep: Sweep) -> Expectations:
    """Means from one run for each number of steps, extrapolated to steps of length zero."""
    staircase = Staircase.of(hamiltonian)
    refinement = max(math.ceil(staircase.strength / _LONGEST_STEP / precision.steps[0]), 1)
    steps = tuple(refinement * count for count in precision.steps)
    if refinement > 1 and len(steps) > _FEWEST_REFINED_RUNS:
        steps = steps[:-1]  # the shorter steps gain about as much as the costliest run would
    weights = extrapolation_weights(steps)
    runs = np.empty((len(steps), len(hamiltonian.strings)))
    squared_error = np.zeros(hamiltonian.sites)
    largest_bond = 0
    for run, count, weight in zip(runs, steps, weights, strict=True):
        psi = _fresh_state(hamiltonian.sites)
        discarded = sweep(psi, staircase, count, precision)
        tensors = pauli_tensors(psi)
        # The steps may all drop the same thing, so their norms add up rather than their squares.
        # The wider a bond, the less of what it drops is local enough to show in a mean.
        spread = np.maximum([tensor.shape[2] / _LOCAL_DIRECTIONS for tensor in tensors], 1)
        squared_error += weight**2 * count * discarded / spread
        run[:] = PauliMPS(tensors).means(hamiltonian.strings)
        largest_bond = max(largest_bond, *map(len, tensors))
    means = weights @ runs
    lower_order = extrapolation_weights(steps[1:]) @ runs[1:] if len(steps) > 1 else means
    truncation = _TRUNCATION_PER_OPERATOR * np.sqrt(_around_sites(squared_error))
    start = hamiltonian.strings.start
    return Expectations(means, lower_order - means, truncation[start], largest_bond)


def pauli_tensors(psi: PurificationMPS) -> list[Tensor]:
    """The state's tensors in the Pauli basis; real if they are Hermitian in their two legs."""
    # Without charges there is one block. All change their basis in one product.
    blocks = [array._data[0] for array in psi._B]
    columns = _TO_LETTER @ np.hstack([b.transpose(1, 2, 0, 3).reshape(4, -1) for b in blocks])
    columns = columns if abs(columns.imag).max() > 1e-15 else columns.real
    parts = zip(_cut_up(columns, blocks), blocks, strict=True)
    return [part.reshape(4, len(block), -1).swapaxes(0, 1).copy() for part, block in parts]


def set_pauli_tensors(psi: PurificationMPS, tensors: list[Floats]) -> None:
    """The inverse of `pauli_tensors`, in place."""
    columns = _TO_LEGS @ np.hstack([tensor.swapaxes(0, 1).reshape(4, -1) for tensor in tensors])
    for site, (part, tensor) in enumerate(zip(_cut_up(columns, tensors), tensors, strict=True)):
        block = part.reshape(2, 2, len(tensor), -1).transpose(2, 0, 1, 3)
        # The public constructors and setters rebuild and check the legs, at thrice the cost.
        psi._B[site] = array = _blank(block.shape).copy(deep=False)
        array._data, psi.form[site] = [block], None


def _cut_up(columns: Tensor, tensors: list[Tensor]) -> list[Tensor]:
    ends = accumulate((tensor.size // 4 for tensor in tensors), initial=0)
    return [columns[:, first:end] for first, end in pairwise(ends)]


@lru_cache(maxsize=4096)
def _blank(shape: tuple[int, ...]) -> Array:
    return Array.from_ndarray_trivial(np.broadcast_to(0j, shape), labels=_LEGS)


def _fresh_state(sites: int) -> PurificationMPS:
    """Sweeps replace tensors and never change them, so those of a template can be shared."""
    psi = copy.copy(_infinite_temperature(sites))
    psi._B, psi._S, psi.form = list(psi._B), list(psi._S), list(psi.form)
    return psi


@lru_cache(maxsize=4)
def _infinite_temperature(sites: int) -> PurificationMPS:
    return PurificationMPS.from_infiniteT([SITE] * sites, unit_cell_width=sites)


def _around_sites(on_bonds: Floats) -> Floats:
    return np.convolve(on_bonds, [0.5, 0.5])[:-1]
