"""Open lines through all sites, along which a ladder's or a ring's terms stay narrow."""

from dataclasses import replace

import numpy as np

from hpc_mlehl.arrays import Ints
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.pauli import PauliStrings
from hpc_mlehl.operators.table import Operators


def narrow_line(arrangement: Arrangement, sites: int = 0) -> Ints:
    """The sites along the arrangement, with a ring folded in two, and then any that it lacks."""
    line = np.arange(arrangement.ring or sites) if arrangement.order is None else arrangement.order
    if arrangement.ring:
        line = np.column_stack([line, line[::-1]]).ravel()[: len(line)]
    return np.append(line, np.setdiff1d(np.arange(sites), line))


def folded(operators: Operators) -> Operators:
    """The operators of a ring, on its narrow line."""
    line = Arrangement(order=narrow_line(operators.arrangement))
    letters, sites = operators.letters_and_sites()
    strings, columns = PauliStrings.of_rows(letters, line.positions(sites)).distinct()
    factors = operators.factors[:, np.argsort(columns)].sorted_indices()
    return replace(operators, strings=strings, factors=factors, arrangement=line)
