"""A table of operators and their expectation values, with shots or standard errors if known."""

from dataclasses import replace

import numpy as np

from hpc_mlehl.arrays import Floats, Mask
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.measurements.formats import names, pooling, unused, weights
from hpc_mlehl.measurements.formats.request import ReadRequest
from hpc_mlehl.measurements.formats.tables import Table
from hpc_mlehl.measurements.formats.terms import Repeats, measured_terms, without_identities
from hpc_mlehl.measurements.noise import largest_variance
from hpc_mlehl.operators import spectra
from hpc_mlehl.operators.text import shown

COLUMNS = ("operator", "mean")

_MOST_ERRORS_OUTSIDE = 4  # standard errors by which mitigation may push a mean out of the spectrum
_FEWEST_COPIES = 3  # this many repeats do not all come out equal by chance
_EXACT = ", and the data count as exact; errors are read from 'stderr' or 'shots'"

# A deviation is compared with that of single shots, which is √(1 − mean²) for a Pauli string.
_LIKE_SINGLE_SHOTS = (0.8, 1.25)
_LARGE = 0.3  # of the largest spread; the mean of a dozen shots has a smaller error
_SAME = 0.02  # a ratio this close to 1 is no coincidence
_LIKE_SHOT_NOISE = 3.0  # times the largest standard error that the shots can explain


def read(request: ReadRequest, table: Table) -> Measurements:
    """One mean an operator: repeated rows are pooled, and means are clipped to the spectrum."""
    table, operators, _, notes = without_identities(
        table, request.arrangement, request.qiskit_labels, request.parsed
    )
    terms, repeats = measured_terms(table, operators)
    means, ends = table.numbers("mean"), spectra.extremes(operators)
    spread = np.sqrt(largest_variance(means, ends))
    is_string = np.diff(operators.factors.indptr) == 1
    table, shots, shot_notes = _with_shots(table)
    table, stderr, error_notes = _with_stderr(table, shots, spread, is_string)
    _refuse_outside(table, means, shots, stderr, ends)
    notes += shot_notes + error_notes
    notes += unused.notes_on(table, _EXACT * (shots is None and stderr is None))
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
    noisy = np.unique(repeats.term[largest_variance(means, ends[repeats.term]) > 0])
    if equal and np.count_nonzero(np.bincount(repeats.term)[noisy] > 1) >= _FEWEST_COPIES:
        # As in a whole symmetric matrix of correlations, which comes from one set of shots.
        shots, stderr = (None if column is None else column[firsts] for column in (shots, stderr))
        return means[firsts], shots, stderr, "all repeats are exact copies, and count once"
    by = "errors" if stderr is not None else "shots"
    action = f"they are pooled by their {by}, as independent runs"
    if len(given) == 1:
        action = "the means agree, and count once"
    return *pooling.pooled(table, repeats.term, means, shots, stderr, ends), action


def _with_shots(table: Table) -> tuple[Table, Floats | None, tuple[str, ...]]:
    """The table with its column of shots in use, under whatever name; the shots; notes."""
    claimed, name = table, "shots"
    if "shots" not in table:
        claimed, name = names.claim(table, "shots", names.SHOTS, names.COUNT)
    if not name:
        return table, None, ()
    if "shot" in name.lower():
        return claimed, weights.shots_of(claimed), ()
    note = f"{table.source}: the {table.column_word} '{name}' is taken for the number of shots."
    try:
        return claimed, weights.shots_of(claimed), (note,)
    except InputError:
        return table, None, ()  # it counts something else


def _with_stderr(
    table: Table, shots: Floats | None, spread: Floats, is_string: Mask
) -> tuple[Table, Floats | None, tuple[str, ...]]:
    """Likewise for the standard errors, which may be given as deviations or variances.

    `spread` is the standard deviation of single shots where `is_string`, and elsewhere its bound.
    """
    claimed, name = table, "stderr"
    if "stderr" not in table:
        patterns = names.STANDARD_ERROR, f"{names.ERROR}|{names.DEVIATION}", names.VARIANCE
        claimed, name = names.claim(table, "stderr", *patterns)
    if not name:
        return table, None, ()
    stderr = claimed.numbers("stderr")
    if names.matching(names.ERROR, [name]) and (stderr < 0).any():
        return table, None, ()  # signed differences from some reference
    claimed.refuse(stderr < 0, "stderr", "is negative")
    subject = f"{table.source}: the {table.column_word} '{name}'"
    is_variance = bool(names.matching(names.VARIANCE, [name]))
    if not (is_variance or names.matching(names.DEVIATION, [name])):
        overrules_shots = shots is not None and bool(names.matching(names.ERROR, [name]))
        note = f"{subject} is taken for the standard error, which wins over the shots."
        return claimed, stderr, (note,) if overrules_shots else ()

    # Deviations and variances may be those of the mean or those of single shots.
    deviations = np.sqrt(stderr) if is_variance else stderr
    telling = is_string & (spread > 0)
    ratio = np.median(deviations[telling] / spread[telling]) if telling.any() else np.nan
    of_single_shots = _LIKE_SINGLE_SHOTS[0] < ratio < _LIKE_SINGLE_SHOTS[1]
    like_shot_noise = False
    if shots is not None:
        like_shot_noise = bool((deviations * shots**0.5 <= _LIKE_SHOT_NOISE * spread).all())
        if not (telling.any() or like_shot_noise):
            of_single_shots = bool((deviations >= _LARGE * spread).all())
    elif not is_variance:
        # Near ±1, an error of the mean may have that size by chance, but not to two digits.
        of_single_shots &= deviations.max() > _LARGE or abs(ratio - 1) < _SAME
    if of_single_shots:
        ending = "The errors follow from the shots"
        if shots is None:
            ending = "Without 'shots' it gives no errors, so the data count as exact"
        return claimed, None, (f"{subject} holds the spread of single shots. {ending}.",)
    if shots is None and not is_variance:
        return claimed, deviations, ()
    if not (ratio < _LARGE or like_shot_noise):
        raise InputError(
            f"{subject} may describe the mean or single shots. Give the standard error of the "
            "mean under the name 'stderr', or only the 'shots'"
        )
    meaning = "variance" if is_variance else "standard error"
    note = f"{subject} is too small for single shots, and is taken for the {meaning} of the mean."
    return claimed, deviations, (note,)
