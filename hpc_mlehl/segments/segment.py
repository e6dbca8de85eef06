"""One segment's input as it is stored, and the part of it that a fit with some margin takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.measurements.correction import expressed_in
from hpc_mlehl.measurements.data import Ansatz, Measurements, Terms
from hpc_mlehl.measurements.noise import is_noisy
from hpc_mlehl.operators.table import Operators


@dataclass(frozen=True)
class Segment:
    """Its operators' positions count from the start of its stretch."""

    data: Measurements
    ansatz: Ansatz | None
    tie_names: list[str]  # by the numbers in `ansatz.ties`, alike in all segments; "" for no tie
    keys: Ints  # rise with the terms' order in the results
    owned: Mask  # the terms that it answers for
    sites: Ints  # the user's, in its core
    truth: Floats | None  # the terms' true coefficients, and then any in the core that they lack

    @property
    def terms(self) -> Terms:
        return self.ansatz or self.data


def anchors(terms: Terms, reach: int) -> Ints:
    """Where each term counts: at its start, or at that of a neighbour that it is tied to."""
    start = terms.operators.start
    if not isinstance(terms, Ansatz):
        return start
    places = terms.ties * (start.max() + reach + 1) + start
    rising = np.sort(places)
    return np.asarray(start - places + rising[np.searchsorted(rising, places - reach)])


@dataclass(frozen=True)
class Subdomain:
    """A segment's core with a margin."""

    segment: Segment
    data: Measurements
    ansatz: Ansatz | None
    rows: Ints  # of its terms among the segment's
    long_tie: Ints  # for each term, its tie's number among those that all segments share; or −1

    @classmethod
    def of(
        cls, segment: Segment, core: range, margin: int, long_ties: Sequence[str]
    ) -> "Subdomain":
        def within(operators: Operators, reach: int) -> Mask:
            return (operators.start >= core.start - reach) & (operators.stop <= core.stop + reach)

        rows = np.flatnonzero(within(segment.data.operators, margin))
        data = segment.data.take(rows)
        if (ansatz := segment.ansatz) is None:
            return cls(segment, data, None, rows, np.full(len(rows), -1))
        rows = np.flatnonzero(within(ansatz.operators, margin))
        unmeasured = expressed_in(data.operators, ansatz.operators.take(rows))[1]
        rows = rows[~unmeasured | segment.owned[rows]]
        numbers = {name: number for number, name in enumerate(long_ties)}
        long_tie = np.array([numbers.get(name, -1) for name in segment.tie_names])[ansatz.ties]
        if not is_noisy(data):
            # Free terms on the rim make up for the cut. With noise they could run away.
            freed = (long_tie >= 0) & ~within(ansatz.operators, margin // 2) & ~segment.owned
            ties = np.where(freed, len(ansatz) + np.arange(len(ansatz)), ansatz.ties)
            ansatz, long_tie = replace(ansatz, ties=ties), np.where(freed, -1, long_tie)
        return cls(segment, data, ansatz.take(rows), rows, long_tie[rows])

    @property
    def terms(self) -> Terms:
        return self.ansatz or self.data

    @cached_property
    def owned(self) -> Mask:
        return self.segment.owned[self.rows]

    @property
    def truth(self) -> Floats | None:
        """Of the owned terms, and then of those that the core lacks."""
        if (truth := self.segment.truth) is None:
            return None
        return np.append(truth[self.rows[self.owned]], truth[len(self.segment.keys) :])
