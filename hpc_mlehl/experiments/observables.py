"""Which Pauli strings to take from raw shots, where those need not measure the terms.

A field that nobody measured shows in the correlations of what was. So beside the terms come the
strings on ever more and ever further sites, for as long as the shots suffice for their covariance.
"""

from collections.abc import Iterator
from itertools import combinations, product
from typing import Literal

import numpy as np

from hpc_mlehl.arrays import Bytes, Ints
from hpc_mlehl.errors import InputError
from hpc_mlehl.experiments.experiment import Experiment
from hpc_mlehl.measurements import correction, reduction
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.measurements.readout import Readout
from hpc_mlehl.measurements.shot_sample import ShotSample
from hpc_mlehl.measurements.shots import Shots
from hpc_mlehl.model.whitening import SHOTS_PER_OPERATOR
from hpc_mlehl.operators import graphs
from hpc_mlehl.operators.arrangement import Arrangement, spans, unrolled
from hpc_mlehl.operators.pauli import PauliStrings
from hpc_mlehl.operators.table import Operators

# What an engine can give beside the terms: any strings, short ones along a line, those on a site or
# an edge, or none.
Breadth = Literal["any", "short", "edges", "terms"]

_MOST_LETTERS = 4
_MOST_IN_ALL, _MOST_PER_SITE = 600, 32  # strings, of a system that is solved whole and of a line
_SITES_WEIGHED_TOGETHER = 8
_SHORT_SPAN, _BEYOND_AN_EDGE = 4, 2  # positions
_MOST_BASES = 81  # with more, every string is a candidate
_FEWEST_SHOTS = 30  # of a string beside the terms, for its mean to be about Gaussian
_SAMPLED_SUPPORTS = 64


def observed(
    whole: Measurements, experiment: Experiment, breadth: Breadth, readout: Readout | None
) -> Measurements:
    """The chosen strings' means, with their covariance, corrected for a `readout` that is given."""
    records, terms, sites = whole.records, experiment.terms.operators, experiment.sites.sites
    assert records is not None
    if isinstance(records, Shots):
        sample = ShotSample.of(records)
        bases, shots = sample.commonest_bases(), sample.shots
    else:
        bases, shots = None, records.shots
    affordable = shots / SHOTS_PER_OPERATOR if records.counted else np.inf
    room = min(_MOST_IN_ALL, affordable)
    if breadth != "any":
        room = len(sites) * min(_MOST_PER_SITE, affordable / _SITES_WEIGHED_TOGETHER)

    needed = terms if breadth == "any" else terms.take(np.flatnonzero(~experiment.decaying))
    chosen = _measured(records, needed.strings, terms.arrangement, 1)
    for tier, supports in enumerate(_supports(experiment, breadth)):
        some = supports[:: len(supports) // _SAMPLED_SUPPORTS + 1]
        foreseen = len(_strings(some, bases, terms.arrangement)) * len(supports) / len(some)
        if tier < 2 or foreseen <= 2 * room:
            strings = _strings(supports, bases, terms.arrangement)
            further = _measured(records, strings, terms.arrangement, _FEWEST_SHOTS * (tier > 1))
            joined = PauliStrings.joined([chosen, further]).distinct()[0]
            chosen = joined if tier < 2 or len(joined) <= room else chosen
    if not len(chosen):
        raise InputError(f"{whole.origin} measures none of the sites")
    operators = Operators.of_strings(chosen, terms.arrangement)
    if any(own.flips for own in experiment.conditions):  # misreading mixes those in
        parts = correction.with_substrings(operators).strings
        operators = Operators.of_strings(parts, terms.arrangement)
    wanted = Ansatz([""] * len(operators), operators, np.arange(len(operators)))
    return reduction.means_for(whole.origin, records, wanted, "nothing", readout)


def _measured(
    records: reduction.Records, strings: PauliStrings, arrangement: Arrangement, fewest: int
) -> PauliStrings:
    if not len(strings):
        return strings
    shots = reduction.estimated(records, Operators.of_strings(strings, arrangement)).shots
    assert shots is not None
    return strings[(shots > 0) & (shots >= fewest * records.counted)]


def _supports(experiment: Experiment, breadth: Breadth) -> Iterator[Ints]:
    """Sets of sites of one size at a time, the more telling first. Sites and edges come first."""
    if breadth == "terms":
        return
    graph, arrangement = experiment.graph, experiment.terms.operators.arrangement
    sites, seen = graph.sites.tolist(), set[tuple[int, ...]]()
    widest = max(_SHORT_SPAN, _spans(graph.edges, arrangement).max(initial=0) + _BEYOND_AN_EDGE)
    for size in range(1, min(2 if breadth == "edges" else _MOST_LETTERS, len(sites)) + 1):
        groups = [graphs.local_supports(graph, size)]
        if breadth == "any":
            groups.append(list(combinations(sites, size)))
        for group in groups:
            new = [support for support in group if support not in seen]
            seen.update(new)
            for length in sorted(set(map(len, new))):
                supports = np.array([support for support in new if len(support) == length])
                if breadth == "short":
                    supports = supports[_spans(supports, arrangement) <= widest]
                if len(supports):
                    yield supports


def _positions(supports: Ints, arrangement: Arrangement) -> Ints:
    positions, counts = arrangement.positions(supports.ravel()), _sizes(supports)
    if arrangement.ring:
        positions = unrolled(positions, counts, arrangement.ring)
    return positions.reshape(supports.shape)


def _spans(supports: Ints, arrangement: Arrangement) -> Ints:
    if not len(supports):
        return _sizes(supports)
    return spans(_positions(supports, arrangement).ravel(), _sizes(supports))


def _sizes(supports: Ints) -> Ints:
    return np.full(len(supports), supports.shape[1])


def _strings(supports: Ints, bases: Bytes | None, arrangement: Arrangement) -> PauliStrings:
    """On all sites of each support, as the bases measure them; without any, all there are."""
    size = supports.shape[1]
    if bases is None or len(bases) > _MOST_BASES:
        letters = np.array(list(product((1, 2, 3), repeat=size)))[:, None] + 0 * supports
    else:
        letters = bases[:, supports].astype(np.int64)
    whole = letters.all(axis=2)
    positions = np.broadcast_to(_positions(supports, arrangement), letters.shape)
    if not whole.any():
        return PauliStrings(*np.empty((2, 0), np.int64))
    strings = PauliStrings.of_rows(letters[whole], positions[whole])
    ring = arrangement.ring
    return (strings.moved_to(strings.start % ring) if ring else strings).distinct()[0]
