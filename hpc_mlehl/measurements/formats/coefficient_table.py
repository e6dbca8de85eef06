"""A Hamiltonian as a table of operators and coefficients."""

from pathlib import Path

from hpc_mlehl.measurements.data import CoefficientTable
from hpc_mlehl.measurements.formats import unused
from hpc_mlehl.measurements.formats.decoding import read_lines
from hpc_mlehl.measurements.formats.tables import parse_table
from hpc_mlehl.measurements.formats.terms import independent_terms, without_identities
from hpc_mlehl.operators.arrangement import Arrangement


def read_coefficients(
    path: Path, arrangement: Arrangement | None = None, qiskit_labels: bool = False
) -> CoefficientTable:
    table = parse_table(str(path), read_lines(path), [("operator", "coefficient")])
    table, operators, _, notes = without_identities(table, arrangement, qiskit_labels)
    notes += unused.note_on(table.source, "column", table.unused)
    terms = independent_terms(table, operators, notes)
    return CoefficientTable(**vars(terms), coefficients=table.numbers("coefficient"))
