"""Which parameters could have the other sign, and give just the same data.

Conjugating H by a Pauli string Q flips the strings that anticommute with Q, and complex conjugation
flips those with an odd number of Y. If no observed string flips, nothing tells the two apart: so it
is with a transverse field and shots in Z. Which flips of the parameters do just that to H is a
linear system modulo 2, whose rows are held as Python's long integers.

In a quench, the letters of the initial state must not flip either. Conjugation reverses the time,
and so flips all of H once more. A string whose mean is zero may flip unnoticed.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Mask
from hpc_mlehl.methods.gauss_newton.branch import Branch
from hpc_mlehl.methods.gauss_newton.joint import JointFit
from hpc_mlehl.methods.gauss_newton.steps import Stepper
from hpc_mlehl.operators.table import Operators

_MOST_BITS = 3 * 10**10  # of all rows together
_EQUAL = 1e-9  # relative
_ZERO, _ZERO_IN_ERRORS = 1e-3, 1.0  # of a mean; and in its standard errors
_PRIOR_DECIDES = 2.0  # in the logarithm of its density


def open_signs(here: Stepper) -> Mask | None:
    """None for a system that is too large to tell."""
    fit, point = here.fit, here.point
    parameters, count = fit.parameters, len(point)
    unknowns = 2 * len(fit.experiment.sites.sites) + 1  # of Q, and whether H is conjugated
    strings = fit.trunks[0].target.strings
    rows = sum(len(strings) * b.nodes + len(b.observed.strings) for b in fit.branches)
    if rows * (unknowns + count) > _MOST_BITS:
        return None
    pinned = (-point < parameters.lower) | (-point > parameters.upper)
    pinned |= 2 * abs(point * parameters.starts) * parameters.precision > _PRIOR_DECIDES
    known = {k + 1: 1 << k for k in np.flatnonzero(pinned).tolist()}  # by their highest bit
    for branch, means in zip(fit.branches, here.means, strict=True):  # each may have its own Q
        if len(known) == count:
            break
        if branch.conditions.evolution and not branch.time:
            continue
        pivots = dict(known)
        for row in chain(_seen(fit, branch, means), _rows(fit, branch, point)):
            if row := _reduced(row, pivots):
                pivots[row.bit_length()] = row
        known = {length: row for length, row in pivots.items() if length <= count}
    return np.array([bool(_reduced(1 << k, known)) for k in range(count)])


def _reduced(row: int, pivots: dict[int, int]) -> int:
    while (length := row.bit_length()) in pivots:
        row ^= pivots[length]
    return row


def _seen(fit: JointFit, branch: Branch, means: Floats) -> Iterator[int]:
    """The rows that keep what is measured, and how a quench begins."""
    count, observed = len(fit.parameters), branch.observed
    if evolution := branch.conditions.evolution:
        for site, letter in enumerate((evolution.initial // 2 + 1).tolist()):
            yield (letter == 2) << count | letter << count + 1 + 2 * site
        weighing = branch.weighing
        noise = fit.noisy * _ZERO_IN_ERRORS * (weighing.freedom / weighing.shots) ** 0.5
        if not len(telling := np.flatnonzero(abs(means) > noise + _ZERO)):
            return
        observed = weighing.observed.take(telling)
    yield from sorted(_flipping(observed, fit, count), key=int.bit_count)


def _rows(fit: JointFit, branch: Branch, point: Floats) -> Iterator[int]:
    """Each has an even number of ones in common with every symmetry. The lowest bits are flips."""
    count, inputs = len(point), branch.inputs(point)
    strings, reversal = fit.trunks[0].target.strings, bool(branch.conditions.evolution) << count
    slopes, flips = branch.input_slopes(fit.parameters.typical), defaultdict[int, int](int)
    for family in np.unique(fit.parameters.families).tolist():
        members = np.flatnonzero(own := fit.parameters.families == family)
        flipped, acting = branch.inputs(np.where(own, -point, point)), csr_array(slopes[:, members])
        with np.errstate(invalid="ignore"):
            even, odd = (abs(flipped - s * inputs) <= _EQUAL * abs(inputs) for s in (1, -1))
        odd[len(strings) * branch.nodes :] = False
        for row in np.flatnonzero(np.diff(acting.indptr)).tolist():
            first, *others = members[
                acting.indices[acting.indptr[row] : acting.indptr[row + 1]]
            ].tolist()
            yield from (1 << first | 1 << other for other in others)
            if odd[row] and not even[row]:
                flips[row] ^= 1 << first
            elif not even[row]:
                yield 1 << first
    for row, bits in enumerate(list(_flipping(strings, fit, count)) * branch.nodes):
        if inputs[row]:
            yield bits ^ reversal ^ flips.get(row, 0)


def _flipping(operators: Operators, fit: JointFit, skipped: int) -> Iterator[int]:
    """For each string, the bits of a symmetry that flip it."""
    letters, sites = operators.letters_and_sites()
    places = skipped + 1 + 2 * np.searchsorted(fit.experiment.sites.sites, sites)
    for own, where in zip(letters.tolist(), places.tolist(), strict=True):
        conjugated = own.count(2) % 2 << skipped
        yield conjugated | sum(letter << place for letter, place in zip(own, where, strict=True))
