"""The error from cutting a system into segments, from how neighbours differ where they overlap.

Near a cut between cores, both neighbours are about a margin from their rims. Further out one is on
its rim, which shows how fast a rim's effect dies away, and so how far into a core it reaches.
"""

import math
from collections.abc import Sequence

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.segments.line import Line
from hpc_mlehl.segments.state import Outcome, Seam

_NEAR, _FAR = 0.25, 0.75  # of the margin, from the cut


def seam_at(
    cut: int, margin: int, operators: Operators, keys: Ints, values: Floats, scales: Floats
) -> Seam:
    distances = abs((operators.start + operators.stop) / 2 - cut) / margin
    shown = np.flatnonzero((distances <= _NEAR) | ((distances >= _FAR) & (distances < 1)))
    return Seam(keys[shown], distances[shown], values[shown], scales[shown])


def squared_error(outcomes: Sequence[Outcome], line: Line, margin: int) -> float:
    """Summed over all coefficients in βH."""
    rights = [*outcomes[1:], outcomes[0]] if line.ring else outcomes[1:]
    core = line.length / line.count
    return math.fsum(_of_pair(a, b, margin, core) for a, b in zip(outcomes, rights, strict=False))


def difference_of(key: int, outcomes: Sequence[Outcome]) -> float:
    """Between the two fits of one term that lies near a cut; else 0."""
    seams = [seam for outcome in outcomes for seam in outcome.seams]
    found = [(seam, (seam.keys == key) & (seam.distances <= _NEAR)) for seam in seams]
    values = np.concatenate([seam.values[own] * seam.scales[own] for seam, own in found])
    return float(np.ptp(values)) if len(values) else 0.0


def _of_pair(left: Outcome, right: Outcome, margin: int, core: float) -> float:
    ours, theirs = left.seams[1], right.seams[0]
    _, here, there = np.intersect1d(ours.keys, theirs.keys, True, return_indices=True)
    scales, near = (ours.scales[here] + theirs.scales[there]) / 2, ours.distances[here] <= _NEAR
    squares = ((ours.values[here] - theirs.values[there]) * scales) ** 2
    if not near.any():
        return 0.0
    at_cut = math.sqrt(squares[near].mean())
    explained = sum(o.errors.total * math.sqrt(o.scale / o.terms) for o in (left, right))
    if at_cut <= explained:
        return float(squares[near].sum())
    at_rim = math.sqrt(squares[~near].mean()) if not near.all() else 0.0
    decay_length = margin / math.log(at_rim / at_cut) if at_rim > at_cut else math.inf
    affected = min(2 * decay_length / core, 1) * (left.terms + right.terms) / 2
    return float(squares[near].sum() + (at_cut - explained) ** 2 * affected)
