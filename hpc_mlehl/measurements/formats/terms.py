"""A table's operators, with identities skipped and repeats found."""

from dataclasses import dataclass, replace

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, first_rows
from hpc_mlehl.errors import InputError, first_few, more
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.measurements.formats import unused
from hpc_mlehl.measurements.formats.request import ParsedLabels
from hpc_mlehl.measurements.formats.tables import Table
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.dependence import dependent_operators
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import parse_with_identities, shown

_MOST_NAMED = 4
_IDENTITY_ROUNDING = 1e-6


@dataclass(frozen=True)
class Repeats:
    """Row k holds `scale[k]` times the term `term[k]`, plus `shift[k]`."""

    term: Ints
    scale: Floats
    shift: Floats

    @property
    def firsts(self) -> Ints:
        return first_rows(self.term)

    def take(self, rows: Ints) -> "Repeats":
        return Repeats(self.term[rows], self.scale[rows], self.shift[rows])


def without_identities(
    table: Table, arrangement: Arrangement | None, qiskit_labels: bool, parsed: ParsedLabels
) -> tuple[Table, Operators, Ints, tuple[str, ...]]:
    """The rows that are no multiple of the identity: as a table, operators and indices; notes."""
    labels = table.columns["operator"]
    if (known := parsed.get(key := (qiskit_labels, tuple(labels)))) is None:
        with table.locating():
            known = parsed[key] = labels, *parse_with_identities(labels, arrangement, qiskit_labels)
    labels, operators, identities = known
    table = replace(table, columns=table.columns | {"operator": labels})
    kept, skipped = np.flatnonzero(~identities), np.flatnonzero(identities)
    if not len(skipped):
        return table, operators, kept, ()
    if not len(kept):
        raise InputError(
            f"{table.source} lists only the identity, which has no coefficient to learn"
        )
    rest = more(len(skipped), ", as are {} more")
    notes = [
        f"{table.place(skipped[0])}: the identity {shown(labels[skipped[0]])} is skipped{rest}, "
        "since a constant does not change the state."
    ]
    if "mean" in table:
        means, constants = table.take(skipped).numbers("mean"), operators.constants[skipped]
        notes += [
            f"{table.place(skipped[k])}: the identity {shown(labels[skipped[k]])} has the mean "
            f"{means[k]:.6g} instead of {constants[k]:.6g}. The other means are used as they "
            "stand; check that they are normalised."
            for k in np.flatnonzero(~np.isclose(means, constants, _IDENTITY_ROUNDING))[:1]
        ]
    return table.take(kept), operators.take(kept), kept, tuple(notes)


def independent_terms(
    table: Table, arrangement: Arrangement | None, qiskit_labels: bool
) -> tuple[Table, Terms]:
    """A Hamiltonian's terms and their rows. No term may be a linear combination of the others."""
    table, operators, _, notes = without_identities(table, arrangement, qiskit_labels, {})
    for row, weights in dependent_operators(operators).items():
        raise _dependence(table, row, weights)
    notes += unused.note_on(table.source, "column", table.unused)
    return table, _terms(table, operators, notes)


def measured_terms(table: Table, operators: Operators) -> tuple[Terms, Repeats]:
    """For measurements, where an operator may come again: also reworded, scaled or shifted."""
    original, scale = np.arange(len(table)), np.ones(len(table))
    dependent = dependent_operators(operators)
    if not dependent:
        return _terms(table, operators), Repeats(original, scale, np.zeros(len(table)))
    for row, weights in dependent.items():
        if len(weights) > 1:
            raise _dependence(table, row, weights)
        ((original[row], scale[row]),) = weights.items()
    firsts, term = np.unique(original, return_inverse=True)
    shift = operators.constants - scale * operators.constants[original]
    return _terms(table.take(firsts), operators.take(firsts)), Repeats(term, scale, shift)


def _terms(table: Table, operators: Operators, notes: tuple[str, ...] = ()) -> Terms:
    labels, origin = table.columns["operator"], f"{table.source}, {table.unit}"
    return Terms(labels, operators, origin=origin, lines=table.lines, notes=notes)


def _dependence(table: Table, row: int, weights: dict[int, float]) -> InputError:
    labels = table.columns["operator"]
    others = [f"{shown(labels[k])} ({table.unit} {table.lines[k]})" for k in sorted(weights)]
    cause = f"is linearly dependent on {first_few(others, _MOST_NAMED)}"
    if len(others) == 1:
        cause = f"is a duplicate of {others[0]}, up to a factor"
    return table.error(
        row,
        f"the operator {shown(labels[row])} {cause}, so their coefficients cannot be told apart; "
        "leave one out",
    )
