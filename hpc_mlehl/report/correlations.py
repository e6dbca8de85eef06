"""The correlations of an experiment's parameters: a matrix of a few, and the strongest beyond."""

from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.runs.views.listing import Listing

_MOST_IN_MATRIX, _MOST_PAIRS = 12, 5
_NOTABLE = 0.3


@dataclass(frozen=True)
class CorrelationTable:
    names: list[str]  # none, or at least two
    matrix: Floats
    pairs: list[tuple[str, str, float]]  # the strongest that the matrix does not show
    complete: bool  # whether the matrix has every fitted parameter

    @classmethod
    def of(cls, parameters: Listing, covariance: Floats | None) -> "CorrelationTable | None":
        """None unless there are any to show. Held and open parameters have none."""
        if covariance is None:
            return None
        free = np.flatnonzero(np.nan_to_num(covariance.diagonal()) > 0)
        if len(free) < 2:
            return None
        names = [parameters.names[row] for row in free.tolist()]
        whole, errors = covariance[np.ix_(free, free)], np.sqrt(covariance.diagonal()[free])
        whole /= errors
        whole /= errors[:, None]
        shown = np.arange(len(free))
        if len(free) > _MOST_IN_MATRIX:
            shown = np.flatnonzero(np.isin(free, parameters.lone))[:_MOST_IN_MATRIX]
            shown = shown if len(shown) > 1 else shown[:0]
        matrix = whole[np.ix_(shown, shown)]
        whole[np.ix_(shown, shown)] = 0
        np.fill_diagonal(whole, 0)
        # Each parameter's closest partner, so that one parameter's many do not hide another's.
        partners = np.array([abs(row).argmax() for row in whole])
        found = {(min(a, b), max(a, b)) for a, b in enumerate(partners.tolist())}
        strongest = sorted(found, key=lambda pair: (-abs(whole[pair]), pair))[:_MOST_PAIRS]
        pairs = [
            (names[a], names[b], float(whole[a, b]))
            for a, b in strongest
            if abs(whole[a, b]) >= _NOTABLE
        ]
        if not len(shown) and not pairs:
            return None
        fitted = np.count_nonzero(~parameters.held & ~parameters.is_open)
        return cls([names[k] for k in shown.tolist()], matrix, pairs, len(shown) == fitted)
