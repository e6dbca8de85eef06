"""The shots and standard errors of a table of means, under whatever names they have."""

import numpy as np

from hpc_mlehl.arrays import Floats, Mask
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.formats import names, weights
from hpc_mlehl.measurements.formats.tables import Table

# A deviation is compared with that of single shots, which is √(1 − mean²) for a Pauli string.
_LIKE_SINGLE_SHOTS = (0.8, 1.25)
_LARGE = 0.3  # of the largest spread; the mean of a dozen shots has a smaller error
_SAME = 0.02
_LIKE_SHOT_NOISE = 3.0  # times the largest standard error that the shots can explain


def errors_of(
    table: Table, spread: Floats, is_string: Mask
) -> tuple[Table, Floats | None, Floats | None, tuple[str, ...]]:
    """The table with these columns in use, the shots, the standard errors, and notes.

    `spread` is the standard deviation of single shots where `is_string`, and elsewhere its bound.
    """
    table, shots, shot_notes = _with_shots(table)
    table, stderr, notes = _with_stderr(table, shots, spread, is_string)
    return table, shots, stderr, shot_notes + notes


def _with_shots(table: Table) -> tuple[Table, Floats | None, tuple[str, ...]]:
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
        ending = (
            "Without 'shots' it gives no errors, so the data count as exact"
            if shots is None
            else "The errors follow from the shots"
        )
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
