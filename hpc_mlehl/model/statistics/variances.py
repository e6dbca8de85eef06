"""The variances of many local sums of measured means, from the shots and on all ranks."""

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.measurements.covariance import Covariance
from hpc_mlehl.parallel.team import Team

_ROWS_AT_ONCE = 400
_GROUPS_A_RANK = 16  # at a time, since each has a copy of its sites' shots


def variances_of(team: Team, covariance: Covariance, weights: csr_array, order: Ints) -> Floats:
    """Of `weights` @ the means. Rows that are close in `order` need the same shots."""
    groups = np.array_split(order, -(-len(order) // _ROWS_AT_ONCE))
    variances = np.empty(len(order))
    for first in range(0, len(groups), batch := _GROUPS_A_RANK * team.size):
        some = groups[first : first + batch]
        pieces = [covariance.of_sums(weights[rows]) for rows in some]
        found = team.map("preconditioner", Covariance.diagonal, pieces, np.ones(len(some)))
        variances[np.concatenate(some)] = np.concatenate(found)
    return variances
