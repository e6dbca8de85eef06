"""What the three purification engines share: runs with ever shorter steps, and their limit.

A run of n symmetric Trotter steps gives the means m(n) = m + a/n² + b/n⁴ + …. Richardson
extrapolation over several n removes the leading terms, and its last order estimates the error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.engines.purification.trotter import Staircase, extrapolation_weights
from hpc_mlehl.engines.thermal import Expectations, Hamiltonian, Precision
from hpc_mlehl.operators.pauli import PauliStrings

# Steps longer than this in βH are too coarse even to show their own error.
_LONGEST_STEP = 3.0
_FEWEST_REFINED_RUNS = 3
# A bond dropped whole, the worst case, changes one of its dozen means by twice the dropped norm.
_TRUNCATION_PER_OPERATOR = 0.5
_LOCAL_DIRECTIONS = 4


@dataclass(frozen=True)
class TrotterRun:
    """The bonds are counted with those at the two ends."""

    means: Floats
    bonds: Ints
    discarded: Floats  # the squared norm dropped on each
    disagreement: Floats | float = 0.0  # of the means, if they were measured in two ways


# Cools from infinite temperature in so many Trotter steps, and measures the strings.
Runner = Callable[[Staircase, int, Precision, PauliStrings], TrotterRun]


def extrapolated(
    hamiltonian: Hamiltonian, precision: Precision, coarser: Runner, finest: Runner
) -> Expectations:
    """Means from one run for each number of steps, extrapolated to steps of length zero."""
    staircase = Staircase.of(hamiltonian)
    refinement = max(math.ceil(staircase.strength / _LONGEST_STEP / precision.steps[0]), 1)
    steps = tuple(refinement * count for count in precision.steps)
    if refinement > 1 and len(steps) > _FEWEST_REFINED_RUNS:
        steps = steps[:-1]  # the shorter steps gain about as much as the costliest run would
    runs = [coarser(staircase, count, precision, hamiltonian.strings) for count in steps[:-1]]
    runs.append(finest(staircase, steps[-1], precision, hamiltonian.strings))
    weights, found = extrapolation_weights(steps), np.array([run.means for run in runs])
    means = weights @ found
    lower_order = extrapolation_weights(steps[1:]) @ found[1:] if len(steps) > 1 else means

    # The steps may all drop the same thing, so their norms add up rather than their squares.
    # The wider a bond, the less of what it drops is local enough to show in a mean.
    local = [run.discarded / np.maximum(run.bonds / _LOCAL_DIRECTIONS, 1) for run in runs]
    on_bonds = weights**2 * steps @ np.array(local)
    truncation = _TRUNCATION_PER_OPERATOR * np.sqrt((on_bonds[:-1] + on_bonds[1:]) / 2)
    errors = truncation[hamiltonian.strings.start] + abs(weights[-1] * runs[-1].disagreement)
    largest_bond = max(int(run.bonds.max()) for run in runs)
    return Expectations(means, lower_order - means, errors, largest_bond)
