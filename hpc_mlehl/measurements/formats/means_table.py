"""Operators and their expectation values."""

from dataclasses import replace

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.measurements.formats import pooling, unused
from hpc_mlehl.measurements.formats.error_columns import errors_of
from hpc_mlehl.measurements.formats.request import Request
from hpc_mlehl.measurements.formats.tables import Table
from hpc_mlehl.measurements.formats.terms import Repeats, measured_terms, without_identities
from hpc_mlehl.operators import spectra
from hpc_mlehl.operators.text import shown

COLUMNS = ("operator", "mean")

_MOST_ERRORS_OUTSIDE = 4  # standard errors by which mitigation may push a mean out of the spectrum
_FEWEST_COPIES = 3  # this many repeats do not all come out equal by chance
_EXACT = ", and the data count as exact; errors are read from 'stderr' or 'shots'"


def read(request: Request, table: Table) -> Measurements:
    table, operators, _, notes = without_identities(table, None, request.qiskit_labels)
    terms, repeats = measured_terms(table, operators)
    means, ends = table.numbers("mean"), spectra.extremes(operators)
    spread = np.sqrt(pooling.largest_variance(means, ends))
    is_string = np.diff(operators.factors.indptr) == 1
    table, shots, stderr, error_notes = errors_of(table, spread, is_string)
    _refuse_outside(table, means, shots, stderr, ends)
    notes += error_notes + unused.notes_on(table, _EXACT * (shots is None and stderr is None))
    if len(terms) < len(table):
        unused.refuse_sweeps(table, lambda: repeats.term, rows_are_outcomes=False)
        ends = ends[repeats.firsts]
        means, shots, stderr, action = _pooled(table, repeats, means, shots, stderr, ends)
        notes += (pooling.note_on(table, repeats.term, action),)
        table = table.take(repeats.firsts)
    means, clipped = pooling.clipped(table, means, ends)
    terms = replace(terms, notes=notes + clipped)
    return Measurements(**vars(terms), means=means, shots=shots, stderr=stderr)


def _refuse_outside(
    table: Table, means: Floats, shots: Floats | None, stderr: Floats | None, ends: Floats
) -> None:
    low, high = ends.T
    errors = stderr
    if errors is None:
        errors = np.zeros(len(means)) if shots is None else (high - low) / 2 / np.sqrt(shots)
    allowed = _MOST_ERRORS_OUTSIDE * errors + pooling.SINGLE_ROUNDING * (high - low)
    for row in np.flatnonzero(np.maximum(low - means, means - high) > allowed)[:1]:
        label = table.columns["operator"][row]
        cause = f", by more than {_MOST_ERRORS_OUTSIDE} standard errors" if errors[row] else ""
        if "S" in label.upper() and abs(means[row]) <= 1:
            cause += " (X, Y, Z have eigenvalues ±1; Sx, Sy, Sz ±1/2)"
        elif not errors[row]:
            cause += ". A mitigated mean may do so within its error, given as 'stderr'"
        raise table.error(
            row,
            f"the mean {means[row]} lies outside the spectrum of {shown(label)}, "
            f"{low[row]:.6g} to {high[row]:.6g}{cause}",
        )


def _pooled(
    table: Table,
    repeats: Repeats,
    means: Floats,
    shots: Floats | None,
    stderr: Floats | None,
    ends: Floats,
) -> tuple[Floats, Floats | None, Floats | None, str]:
    """Each term's mean, shots and error, and the words for what was done."""
    means = (means - repeats.shift) / repeats.scale
    stderr = None if stderr is None else stderr / abs(repeats.scale)
    firsts = repeats.firsts
    given = [column for column in (means, shots, stderr) if column is not None]
    equal = all(np.array_equal(column, column[firsts][repeats.term]) for column in given)
    noisy = np.unique(repeats.term[pooling.largest_variance(means, ends[repeats.term]) > 0])
    if equal and np.count_nonzero(np.bincount(repeats.term)[noisy] > 1) >= _FEWEST_COPIES:
        # As in a whole symmetric matrix of correlations, which comes from one set of shots.
        shots, stderr = (None if column is None else column[firsts] for column in (shots, stderr))
        return means[firsts], shots, stderr, "all repeats are exact copies, and count once"
    by = "errors" if stderr is not None else "shots"
    action = f"they are pooled by their {by}, as independent runs"
    if len(given) == 1:
        action = "the means agree, and count once"
    return *pooling.pooled(table, repeats.term, means, shots, stderr, ends), action
