"""From tables of operators to checked measurements and coefficients."""

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Mask, owners_of, take_rows
from hpc_mlehl.errors import OperatorError
from hpc_mlehl.measurements.data import Measurements, Outcomes, Terms
from hpc_mlehl.measurements.formats.tables import Table
from hpc_mlehl.operators import spectra
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.dependence import dependent_operators
from hpc_mlehl.operators.text import parse_operators, shown

_ROUNDING = 1e-12  # how far past its spectrum's end a mean may lie, relative to that spectrum
_TYPED_EIGENVALUE = 1e-3  # how far an outcome may be from an eigenvalue, likewise


def means_of(table: Table) -> Measurements:
    terms, means = independent_terms(table), table.numbers("mean")
    low, high = spectra.extremes(terms.operators).T
    outside = np.maximum(low - means, means - high) > _ROUNDING * (high - low)
    if outside.any():
        row = int(outside.argmax())
        raise table.error(
            row,
            f"the mean {means[row]} lies outside the spectrum of {shown(terms.labels[row])}, "
            f"{low[row]:.6g} to {high[row]:.6g} (X, Y, Z have eigenvalues ±1; Sx, Sy, Sz ±1/2)",
        )
    shots = stderr = None
    if "shots" in table:
        shots = table.numbers("shots", counting=True)
        table.refuse((shots < 1) | (shots % 1 != 0), "shots", "is not a positive whole number")
    if "stderr" in table:
        stderr = table.numbers("stderr")
        table.refuse(stderr < 0, "stderr", "is negative")
    return Measurements(**vars(terms), means=np.clip(means, low, high), shots=shots, stderr=stderr)


def counts_of(table: Table) -> Measurements:
    cells = [" ".join(cell.upper().split()) for cell in table.columns["operator"]]
    numbers = {label: number for number, label in enumerate(dict.fromkeys(cells))}
    operator_of = np.fromiter(map(numbers.__getitem__, cells), np.int64, len(cells))
    first_rows = np.unique(operator_of, return_index=True)[1]
    terms = independent_terms(table, rows=first_rows)
    with table.locating(first_rows):
        offsets, values = spectra.eigenvalues(terms.operators)
    seen = table.numbers("count", counting=True)
    table.refuse(seen < 0, "count", "is negative")
    outcome_of = _match_outcomes(table, operator_of, offsets, values)
    table.refuse(_repeats(outcome_of), "outcome", "stands twice for this operator; add the counts")

    counts = np.bincount(outcome_of, seen, len(values)).astype(float)
    totals = np.add.reduceat(counts, offsets[:-1])
    table.refuse(totals[operator_of] == 0, "operator", "has no counts at all")
    means = np.add.reduceat(counts * values, offsets[:-1]) / totals
    # Fractional counts are frequencies or probabilities: they tell nothing about the noise.
    shots = None if (seen % 1).any() else totals
    outcomes = Outcomes(offsets, values, counts)
    return Measurements(**vars(terms), means=means, shots=shots, outcomes=outcomes)


def independent_terms(
    table: Table, arrangement: Arrangement | None = None, rows: Ints | None = None
) -> Terms:
    """The table's operators, or those in some `rows`; refused unless they are independent."""
    labels, lines = table.columns["operator"], table.lines
    if rows is not None:
        labels, lines = [labels[row] for row in rows.tolist()], lines[rows]
    with table.locating(rows):
        operators = parse_operators(labels, arrangement)
        for index, weights in dependent_operators(operators).items():
            others = [f"{shown(labels[k])} ({table.unit} {lines[k]})" for k in sorted(weights)]
            if len(others) == 1:
                cause = f"is a duplicate of {others[0]}, up to a factor"
            else:
                more = f" and {len(others) - 4} more" if len(others) > 4 else ""
                cause = f"is linearly dependent on {', '.join(others[:4])}{more}"
            raise OperatorError(
                f"the operator {shown(labels[index])} {cause}, so their coefficients cannot be "
                "told apart; leave one out",
                index,
            )
    return Terms(labels, operators, origin=f"{table.source}, {table.unit}", lines=lines)


def _match_outcomes(table: Table, operator_of: Ints, offsets: Ints, values: Floats) -> Ints:
    """For each row, the eigenvalue that its outcome names."""
    typed = table.numbers("outcome")
    row_offsets, candidates = take_rows(offsets, operator_of)
    row_of = owners_of(row_offsets)
    distances = abs(values[candidates] - typed[row_of])
    by_distance = np.lexsort((distances, row_of))
    nearest, runner_up = by_distance[row_offsets[:-1]], by_distance[row_offsets[:-1] + 1]
    spread = (values[offsets[1:] - 1] - values[offsets[:-1]])[operator_of]
    unclear = distances[nearest] > np.minimum(_TYPED_EIGENVALUE * spread, distances[runner_up] / 4)
    if unclear.any():
        row = int(unclear.argmax())
        own = values[offsets[operator_of[row]] : offsets[operator_of[row] + 1]]
        listed = ", ".join(f"{value:.6g}" for value in own.round(14) + 0)
        label = shown(table.columns["operator"][row])
        raise table.error(row, f"the outcome {typed[row]} is no eigenvalue of {label}: {listed}")
    return np.asarray(candidates[nearest])


def _repeats(values: Ints) -> Mask:
    repeated = np.ones(len(values), dtype=bool)
    repeated[np.unique(values, return_index=True)[1]] = False
    return repeated
