"""How often each eigenvalue of each operator came out."""

from dataclasses import replace

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, first_rows, numbered, owners_of, take_rows
from hpc_mlehl.measurements.data import Measurements, Outcomes
from hpc_mlehl.measurements.formats import pooling, unused, weights
from hpc_mlehl.measurements.formats.request import ReadRequest
from hpc_mlehl.measurements.formats.tables import Table
from hpc_mlehl.measurements.formats.terms import Repeats, measured_terms, without_identities
from hpc_mlehl.operators import spectra
from hpc_mlehl.operators.text import refuse_phases, shown

COLUMNS = ("operator", "outcome")

_TYPED_EIGENVALUE = 1e-3  # how far an outcome may be from an eigenvalue, relative to their range
_MARGIN = 4  # and the next nearest eigenvalue must be this many times as far


def read(request: ReadRequest, table: Table) -> Measurements:
    """The counts on every operator's eigenvalues, and the means that follow from them."""
    with table.locating():
        refuse_phases(table.columns["operator"])  # before iZX is taken for a repeat of IZX
    cells = [" ".join(cell.upper().split()) for cell in table.columns["operator"]]
    label_of = numbered(cells)
    labels = replace(table, unused={}).take(first_rows(label_of))
    labels, operators, kept, notes = without_identities(
        labels, request.arrangement, request.qiskit_labels, request.parsed
    )
    if len(kept) <= label_of.max():
        rows = np.flatnonzero(np.isin(label_of, kept))
        table, label_of = table.take(rows), np.searchsorted(kept, label_of[rows])
    terms, spellings = measured_terms(labels, operators)
    repeats = spellings.take(label_of)
    operator_of = repeats.term
    with labels.locating(spellings.firsts):
        offsets, values = spectra.eigenvalues(terms.operators)
    outcome_of = _match_outcomes(table, repeats, offsets, values)

    table = weights.with_counts(table, lambda: label_of, lambda: outcome_of)
    if "count" not in table:
        weights.refuse_unknown_counts(table, lambda: outcome_of)
    unused.refuse_sweeps(table, lambda: operator_of, rows_are_outcomes=True)
    seen = weights.of_outcomes(table, label_of)
    counts = np.bincount(outcome_of, seen.values, len(values)).astype(float)
    totals = np.add.reduceat(counts, offsets[:-1])
    table.refuse(totals[operator_of] == 0, "operator", "has no counts at all")
    means = np.add.reduceat(counts * values, offsets[:-1]) / totals
    ends = values[np.column_stack([offsets[:-1], offsets[1:] - 1])]
    if "count" in table and np.bincount(outcome_of).max() > 1:
        notes += _repeated_outcomes(table, operator_of, outcome_of, seen, values, ends)
    elif len(terms) < len(labels):
        notes += (pooling.note_on(labels, spellings.term, "their counts are added"),)
    # Negative quasi-counts are no distribution of outcomes, so only their means are fitted.
    outcomes = None if (counts < 0).any() else Outcomes(offsets, values, counts)
    if outcomes is None:
        means, clipped = pooling.clipped(labels.take(spellings.firsts), means, ends)
        notes += clipped
    terms = replace(terms, notes=(*notes, *seen.notes, *unused.notes_on(table)))
    shots = totals.round() if seen.counted else None
    return Measurements(**vars(terms), means=means, shots=shots, outcomes=outcomes)


def _repeated_outcomes(
    table: Table,
    operator_of: Ints,
    outcome_of: Ints,
    seen: weights.Weights,
    values: Floats,
    ends: Floats,
) -> tuple[str, ...]:
    """Where all of an operator's outcomes stand k times, they are k runs, which should agree."""
    times = np.bincount(outcome_of)[outcome_of]
    order = np.argsort(outcome_of, kind="stable")
    run = np.empty_like(order)
    run[order] = np.arange(len(order)) - np.searchsorted(outcome_of[order], outcome_of[order])
    uneven = np.bincount(operator_of, times != times[first_rows(operator_of)][operator_of])
    run[uneven[operator_of] > 0] = 0
    _, firsts, run_of = np.unique(run * len(ends) + operator_of, True, True)
    shots = np.bincount(run_of, seen.values).astype(float)
    sums = np.bincount(run_of, seen.values * values[outcome_of])
    used = np.flatnonzero(shots > 0)
    runs, means = table.take(firsts[used]), sums[used] / shots[used]
    noise = shots[used] if seen.counted else None
    pooling.pooled(runs, operator_of[firsts[used]], means, noise, None, ends)
    return (pooling.note_on(table, outcome_of, "the counts of equal outcomes are added"),)


def _match_outcomes(table: Table, repeats: Repeats, offsets: Ints, values: Floats) -> Ints:
    """For each row, the eigenvalue that its outcome names."""
    written, operator_of = table.numbers("outcome"), repeats.term
    typed = (written - repeats.shift) / repeats.scale
    row_offsets, candidates = take_rows(offsets, operator_of)
    row_of = owners_of(row_offsets)
    distances = abs(values[candidates] - typed[row_of])
    by_distance = np.lexsort((distances, row_of))
    nearest, runner_up = by_distance[row_offsets[:-1]], by_distance[row_offsets[:-1] + 1]
    spread = (values[offsets[1:] - 1] - values[offsets[:-1]])[operator_of]
    allowed = np.minimum(_TYPED_EIGENVALUE * spread, distances[runner_up] / _MARGIN)
    unclear = distances[nearest] > allowed
    if unclear.any():
        row = int(unclear.argmax())
        own = values[offsets[operator_of[row]] : offsets[operator_of[row] + 1]]
        own = np.sort(own * repeats.scale[row] + repeats.shift[row])
        listed = ", ".join(f"{value:.6g}" for value in own.round(14) + 0)
        label = shown(table.columns["operator"][row])
        raise table.error(row, f"the outcome {written[row]} is no eigenvalue of {label}: {listed}")
    return np.asarray(candidates[nearest])
