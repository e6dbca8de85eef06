"""From raw shots to the means that an ansatz needs. Every shot counts wherever it can.

`shots` estimates the Pauli strings from Pauli bases, and `axes` from any axes. Strings that the
ansatz does not need are marked as held out: they test the fit.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from hpc_mlehl.arrays import Bytes, Mask
from hpc_mlehl.errors import InputError, UnmeasuredError, more
from hpc_mlehl.measurements import beyond, correction, noise
from hpc_mlehl.measurements.axes import AxisShots
from hpc_mlehl.measurements.bases import for_locality
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.measurements.readout import Readout
from hpc_mlehl.measurements.shot_sample import ShotSample
from hpc_mlehl.measurements.shots import Shots
from hpc_mlehl.operators.families import patterns, sites_along, translates
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import parse_operators, shown

_FEWEST_TEST_SHOTS = 30  # for a deviance to be χ²-distributed
_WIDEST_CONSTRAINT = 4  # sites spanned by the strings for the correlation matrix
_MOST_IN_A_PURE_STATE, _MOST_AMPLITUDES = 600, 10**7  # its test finds the response of each string

Records = Shots | AxisShots
# What the strings beside the ansatz are for: a fit test, or the correlation-matrix method.
Beside = Literal["gibbs", "ground", "constraints", "nothing"]


def two_local_means(source: str, records: Records) -> Measurements:
    """The means of the 2-local ansatz, as far as the shots measure it."""
    labels = translates(patterns(2), range(records.sites))
    operators = parse_operators(labels)
    by_string = estimated(records, operators)
    seen = np.flatnonzero(measured(records, operators, by_string))
    if not len(seen):
        cause = "every basis is all I" if isinstance(records, Shots) else "it has too few settings"
        raise InputError(f"{source} measures no site: {cause}")
    data = correction.within_spectra(by_string.take(operators.factors.indices[seen]))
    labels, operators = [labels[row] for row in seen.tolist()], operators.take(seen)
    shots = data.shots if records.counted else None
    return Measurements(
        labels, operators, data.means, shots, data.stderr, records=records, origin=source
    )


def measured(records: Records, operators: Operators, found: Measurements | None = None) -> Mask:
    """Which operators the shots determine; `found` are their strings' estimates, if at hand."""
    shots = (found or estimated(records, operators)).shots
    return np.asarray(abs(operators.factors) @ (shots == 0) == 0)


def means_for(
    source: str,
    records: Records,
    ansatz: Ansatz,
    beside: Beside,
    readout: Readout | None,
    lattice: Lattice | None = None,
) -> Measurements:
    """The ansatz's strings, and those beside them that the shots also measure.

    A `lattice`, which holds all the ansatz's sites, says what is nearby if the line does not.
    """
    terms = ansatz.operators
    sample = ShotSample.of(records) if isinstance(records, Shots) else None
    bases = for_locality(2, records.sites) if sample is None else sample.commonest_bases()
    asked = wanted = terms.followed_by(_beside(records, terms, beside, lattice, bases))
    if readout is not None:
        readout = readout.on(wanted.sites_in_use[wanted.sites_in_use < records.sites])
        wanted = wanted.followed_by(correction.with_substrings(wanted))
    data = estimated(records, wanted, readout)
    assert data.shots is not None
    needs = abs(wanted.factors[: len(terms)])
    if len(unmeasured := np.flatnonzero(needs @ (data.shots == 0))):
        raise UnmeasuredError(f"{source}: {_unmeasured(records, ansatz, unmeasured.tolist())}")

    needed, seen = np.bincount(needs.indices, minlength=len(data)) > 0, data.shots > 0
    testing = data.shots >= _FEWEST_TEST_SHOTS if records.counted else seen
    testing &= np.bincount(wanted.factors[: len(asked)].indices, minlength=len(data)) > 0
    kept = (needed | testing)[seen]
    data = replace(data, held_out=~needed, readout=readout, origin=source)
    data = data.take(np.flatnonzero(seen))
    data = replace(data, labels=data.operators.string_labels())
    if sample is not None:
        if not records.counted:
            data = replace(data, shots=None)
        elif beside != "constraints":
            data = replace(data, correlations=sample.correlations(data.operators))
        data = data if readout is None else correction.corrected(data, readout)
    return correction.within_spectra(data if kept.all() else data.take(np.flatnonzero(kept)))


def estimated(
    records: Records, operators: Operators, readout: Readout | None = None
) -> Measurements:
    """Each of the operators' strings, unlabelled.

    Least squares along axes corrects the readout and correlates the strings as it goes.
    """
    strings = Operators.of_strings(operators.strings, operators.arrangement)
    labels = [""] * len(strings)
    if isinstance(records, Shots):
        shots, means = records.reduced(strings)
        return Measurements(labels, strings, means, shots)
    found = records.estimates(strings, readout)
    data = Measurements(labels, strings, found.means, found.shots)
    return noise.with_covariance(data, found.covariance, found.variances)


def _beside(
    records: Records, terms: Operators, beside: Beside, lattice: Lattice | None, bases: Bytes
) -> Operators:
    """The strings to estimate in addition to the terms."""
    arrangement = terms.arrangement
    if beside == "nothing":
        return terms
    if not arrangement.along_chain and (lattice is None or beside == "constraints"):
        return terms
    if beside == "constraints":
        sites, shapes = sites_along(arrangement, *terms.extent), patterns(_WIDEST_CONSTRAINT)
        return parse_operators(translates(shapes, sites, bool(arrangement.ring)), arrangement)
    pairs = beyond.pairs_beyond(terms, lattice)
    everything = parse_operators(pairs + beyond.longer_strings(terms, lattice, bases), arrangement)
    if beside == "gibbs":
        return everything
    rows = np.flatnonzero(measured(records, everything))
    room = min(_MOST_IN_A_PURE_STATE, _MOST_AMPLITUDES >> len(terms.sites_in_use)) - 2 * len(terms)
    fitting = [some for some in (rows, rows[rows < len(pairs)]) if 0 < len(some) <= room]
    return everything.take(fitting[0]) if fitting else terms


def _unmeasured(records: Records, ansatz: Ansatz, rows: list[int]) -> str:
    term = shown(ansatz.labels[rows[0]]) + more(len(rows), ", nor {} more")
    if (last := ansatz.operators.take(np.array(rows[:1])).sites_in_use[-1]) >= records.sites:
        return f"no basis measures the term {term}: the shots have no site {last}"
    if isinstance(records, AxisShots):
        return (
            f"the {len(records.axes)} settings do not determine the term {term}. A term on k sites "
            "takes at least 3^k settings with independent axes; choose a smaller --ansatz"
        )
    return (
        f"no basis measures the term {term}. Measure the bases that `mlehl bases` lists, or list "
        "the few terms that H can have with --ansatz FILE, which need not all be measured; if the "
        "sites form no chain, give --lattice"
    )
