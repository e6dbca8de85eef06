"""The whole state vectors of quenches, from which raw shots are drawn."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.engines.evolution.product_states import KETS
from hpc_mlehl.engines.evolution.rotations import (
    COPIES_AT_ONCE,
    Circuit,
    evolved_states,
    sweep_order,
)
from hpc_mlehl.engines.evolution.splitting import sweeps_for
from hpc_mlehl.methods.quench.known import KnownQuenches
from hpc_mlehl.methods.quench.system import Drive
from hpc_mlehl.operators.masks import PauliMasks

_AMPLITUDES_AT_ONCE = 1 << 25  # 0.5 GB; for further times, a start is evolved anew
_STEP_MARGIN, _FINEST_STEP_ERROR = 0.3, 1e-13


def evolved_vectors(known: KnownQuenches, tol: float) -> Iterator[tuple[int, Tensor, float]]:
    """In no order: a quench's number, its vector, and how far any mean in that may be off."""
    times_at_once = max((_AMPLITUDES_AT_ONCE >> known.system.sites) // COPIES_AT_ONCE, 1)
    for drive in known.system.drives:
        batches = drive.data_sets[:, 1:] // [COPIES_AT_ONCE, times_at_once]
        for batch in np.unique(batches, axis=0):
            numbers, *places = drive.data_sets[(batches == batch).all(axis=1)].T
            (starts, rows), (stops, columns) = (np.unique(p, return_inverse=True) for p in places)
            vectors, errors = _within(known, drive, drive.initial[starts], drive.times[stops], tol)
            for number, row, column in zip(numbers.tolist(), rows, columns, strict=True):
                yield number, vectors[row, column], float(errors[row, column])


def _within(
    known: KnownQuenches, drive: Drive, initial: Ints, times: Floats, tol: float
) -> tuple[Tensor, Floats]:
    """(start, time, basis state) and (start, time). The error is what halving the steps changes."""
    system = known.system
    x, z = system.terms.masks(1 << (system.sites - 1 - system.terms.sites))
    order, phased = sweep_order(x, z)
    terms = PauliMasks.of(system.sites, x[order], z[order])
    values = system.values(drive, known.theta)
    copies = np.repeat(values[None, :, order], len(initial), axis=0)
    strength, step_error = system.strength(drive, known.theta), _STEP_MARGIN * tol
    while True:
        both = [sweeps_for(drive.course, times, strength, step_error, own) for own in (False, True)]
        rough, fine = (
            evolved_states(Circuit(terms, phased, own), copies, KETS[initial]) for own in both
        )
        errors = np.empty(fine.shape[:2])
        for place in product(*map(range, errors.shape)):
            errors[place] = _largest_change(rough[place], fine[place]) / both[0].gain
        if errors.max() <= tol or step_error <= _FINEST_STEP_ERROR:
            return fine, errors + known.missed_controls(drive)
        step_error = max(step_error * _STEP_MARGIN * tol / errors.max(), _FINEST_STEP_ERROR)


def _largest_change(first: Tensor, second: Tensor) -> float:
    """Of any Pauli string's mean: twice the part of one vector that is orthogonal to the other."""
    return 2 * float(np.linalg.norm(first - np.vdot(second, first) * second))
