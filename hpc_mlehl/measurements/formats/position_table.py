"""Where the sites are: a table with a row for each."""

import re
from pathlib import Path

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, first_rows
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.formats import unused
from hpc_mlehl.measurements.formats.decoding import read_lines
from hpc_mlehl.measurements.formats.tables import parse_table
from hpc_mlehl.operators.text import shown

_LIKE_AN_AXIS = re.compile(r"([yz])(?![a-z])", re.IGNORECASE)  # such as y_um or z (µm)


def read_positions(path: Path) -> tuple[Ints, Floats, tuple[str, ...]]:
    """The rising sites, their x, y and z, and any warnings."""
    table = parse_table(str(path), read_lines(path), [("site", "x")], optional=["y", "z"])
    for name in table.unused:
        if (axis := _LIKE_AN_AXIS.match(name)) and axis[1].lower() not in table:
            raise InputError(
                f"{path}: if the column {shown(name)} is a coordinate, name it {axis[1].lower()} "
                "and give it in the unit of x; if not, remove it"
            )
    sites = table.sites("site")
    first = first_rows(sites)
    table.refuse(~np.isin(np.arange(len(sites)), first), "site", "stands twice")
    axes = [table.numbers(axis) if axis in table else 0.0 * sites for axis in "xyz"]
    notes = unused.note_on(table.source, "column", table.unused)
    return sites[first], np.column_stack(axes)[first], notes
