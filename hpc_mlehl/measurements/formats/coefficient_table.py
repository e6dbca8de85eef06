"""A Hamiltonian as a table of operators and coefficients."""

from pathlib import Path

from hpc_mlehl.measurements.data import CoefficientTable, Terms
from hpc_mlehl.measurements.formats.decoding import read_lines
from hpc_mlehl.measurements.formats.tables import Table, parse_table
from hpc_mlehl.measurements.formats.terms import independent_terms
from hpc_mlehl.operators.arrangement import Arrangement

LAYOUTS = [("operator", "coefficient")]


def read_coefficients(
    path: Path, arrangement: Arrangement | None = None, qiskit_labels: bool = False
) -> CoefficientTable:
    """From a file with the columns operator and coefficient."""
    return of_table(_table_in(path), arrangement, qiskit_labels)


def read_beside(path: Path, terms: Terms) -> CoefficientTable:
    """On the sites of `terms`. If the labels are just theirs, they are not parsed again."""
    table = _table_in(path)
    if table.columns["operator"] != terms.labels or table.unused:
        return of_table(table, terms.operators.arrangement)
    return CoefficientTable(
        terms.labels, terms.operators, coefficients=table.numbers("coefficient")
    )


def _table_in(path: Path) -> Table:
    return parse_table(str(path), read_lines(path), LAYOUTS)


def of_table(
    table: Table, arrangement: Arrangement | None, qiskit_labels: bool = False
) -> CoefficientTable:
    table, terms = independent_terms(table, arrangement, qiskit_labels)
    return CoefficientTable(**vars(terms), coefficients=table.numbers("coefficient"))
