"""The sweeps into which an evolution is split, for any terms and coefficients that vary in time.

A sweep turns the state by each term in order, and the next one backwards. Two such halves make
Strang's step of the second order, and twelve the step of the fourth order S₆ of Blanes and Moan,
J. Comput. Appl. Math. 142, 313 (2002). The clock moves as if it were the first term.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.engines.evolution.course import Course

_FIRST_FIVE = [0.0792036964311957, 0.1303114101821663, 0.2228614958676077, -0.3667132690474257,
               0.3246481886897062]  # fmt: skip
_FIRST_HALF = np.append(_FIRST_FIVE, 0.5 - sum(_FIRST_FIVE))
_SHARES = {2: np.array([0.5, 0.5]), 4: np.append(_FIRST_HALF, _FIRST_HALF[::-1])}  # by the order
_ERRORS = {2: 0.15, 4: 4e-4}  # of a mean, roughly, from steps of one radian
_WIDEST_STEP = 3.0  # radians; a wider one may be in resonance with a term, however weak the others
_SAFELY_LESS = {2: 3.0, 4: 8.0}  # how much more a coarse step changes than the halved one misses


@dataclass(frozen=True)
class Sweeps:
    first_nodes: Ints  # of the course, for each sweep
    weights: Floats  # (sweep, node from there): which turn the coefficients into its angles
    stops: Ints  # after so many sweeps, each of the times is reached
    gain: float  # how many times smaller the error is than its change by halving the steps


def sweeps_for(
    course: Course, times: Floats, strength: float, error: float, halved: bool = False
) -> Sweeps:
    """The fewest that promise this error, where terms on a site have about that `strength`."""
    marks = np.union1d(times, [knot for knot in course.knots if knot < times[-1]])
    spans, clocks, middles, counts, orders = [np.empty(0)], [np.empty(0)], [np.empty(0)], [0], {4}
    for begin, end in pairwise(marks.tolist()):
        angle = strength * (end - begin)
        steps = {
            order: max(math.ceil(angle / min((error / size) ** (1 / order), _WIDEST_STEP)), 1)
            for order, size in _ERRORS.items()
        }
        order = min(steps, key=lambda own: steps[own] * len(_SHARES[own]))
        count = steps[order] * (1 + halved)
        own = np.tile(_SHARES[order], count) * (end - begin) / count
        spans.append(own)
        clocks.append(begin + np.repeat(np.cumsum(own)[::2], 2))
        middles.append(np.full(len(own), (begin + end) / 2))
        counts.append(counts[-1] + len(own))
        orders.add(order)
    at = course.weights(np.concatenate(clocks), np.concatenate(middles))
    weights = at.data.reshape(-1, course.degree + 1) * np.concatenate(spans)[:, None]
    firsts = at.indices[:: course.degree + 1].astype(np.int64)
    stops = np.array(counts)[np.searchsorted(marks, times)]
    return Sweeps(firsts, weights, stops, _SAFELY_LESS[min(orders)])
