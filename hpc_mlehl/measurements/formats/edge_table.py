"""A lattice: by name, as a list of edges, or as a table with a row for each."""

from pathlib import Path

import numpy as np

from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.formats import unused
from hpc_mlehl.measurements.formats.decoding import read_lines
from hpc_mlehl.measurements.formats.tables import parse_table
from hpc_mlehl.operators import crystals
from hpc_mlehl.operators.lattice import Lattice

COLUMNS = ("a", "b")


def read_lattice(choice: str | list[tuple[int, int]]) -> tuple[Lattice, tuple[str, ...]]:
    """The lattice, and any warnings. An edge may stand in either direction, or in both."""
    if not isinstance(choice, str):
        return Lattice.of(np.array(choice)), ()
    if crystals.is_name(choice):
        return crystals.named(choice).lattice, ()
    if not Path(choice).exists():
        raise InputError(f"--lattice {choice} is neither a file nor a name: {crystals.NAMES}")
    table = parse_table(choice, read_lines(Path(choice)), [COLUMNS])
    pairs = np.column_stack([table.sites(column, counting=True) for column in COLUMNS])
    table.refuse(pairs[:, 0] == pairs[:, 1], "b", "is the same site as a; an edge joins two sites")
    return Lattice.of(pairs), unused.note_on(table.source, "column", table.unused)
