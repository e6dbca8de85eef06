"""From raw shots to the means that an ansatz needs. Every shot counts wherever it can."""

from typing import Literal

import numpy as np
from scipy.sparse import eye_array

from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.measurements.shots import Shots
from hpc_mlehl.operators.families import patterns, translates
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import parse_operators, shown

_FEWEST_TEST_SHOTS = 30  # for a deviance to be χ²-distributed
_WIDEST_TEST = 4

# Nearby pairs test a fit; the correlation-matrix method wants all nearby strings.
Beside = Literal["nothing", "pairs", "strings"]


def two_local_means(source: str, records: Shots) -> Measurements:
    labels = translates(patterns(2), range(records.sites))
    operators = parse_operators(labels)
    shots, means = (values[operators.factors.indices] for values in records.reduced(operators))
    seen = np.flatnonzero(shots)
    if not len(seen):
        raise InputError(f"{source} measures no site: every basis is all I")
    labels = [labels[row] for row in seen.tolist()]
    return Measurements(
        labels, operators.take(seen), means[seen], shots[seen], records=records, origin=source
    )


def means_for(source: str, records: Shots, ansatz: Ansatz, beside: Beside) -> Measurements:
    """The ansatz's strings, and those beside them that the shots also measure."""
    everything = terms = ansatz.operators
    if beside != "nothing" and terms.arrangement.order is None:
        width = min(max(int((terms.stop - terms.start).max()) + 1, 3), _WIDEST_TEST)
        shapes = patterns(width, 2) if beside == "pairs" else patterns(_WIDEST_TEST)
        first, sites = terms.extent
        pairs = translates(shapes, range(first, first + sites), bool(terms.arrangement.ring))
        everything = terms.followed_by(parse_operators(pairs, terms.arrangement))
    shots, means = records.reduced(everything)
    needs = everything.factors[: len(terms)]
    unmeasured = np.flatnonzero(abs(needs) @ (shots == 0))
    if len(unmeasured):
        more = f", nor {len(unmeasured) - 1} more" if len(unmeasured) > 1 else ""
        raise InputError(
            f"{source}: no basis measures the term {shown(ansatz.labels[unmeasured[0]])}{more}. "
            "Measure the bases that `mlehl bases` lists, or leave such terms out with --ansatz FILE"
        )
    needed = np.bincount(needs.indices, minlength=len(shots)) > 0
    kept = np.flatnonzero(needed | (shots >= _FEWEST_TEST_SHOTS))
    identity = eye_array(len(kept), format="csr")
    strings = Operators(everything.strings[kept], identity, np.zeros(len(kept)), terms.arrangement)
    labels = [" ".join(map("{}{}".format, *product)) for product in strings.products()]
    return Measurements(
        labels,
        strings,
        means[kept],
        shots[kept],
        correlations=records.correlations(strings) if beside == "pairs" else None,
        held_out=~needed[kept],
        origin=source,
    )
