"""Readout rates: one for all, or a table with a row for each site."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, first_rows
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.formats import unused, weights
from hpc_mlehl.measurements.formats.decoding import read_lines
from hpc_mlehl.measurements.formats.tables import Table, parse_table
from hpc_mlehl.measurements.readout import Readout

COLUMNS = ("site", "flip_0_to_1", "flip_1_to_0")


def read_readout(
    given: float | Path | Mapping[str, Any], sites: Ints
) -> tuple[Readout, tuple[str, ...]]:
    """The rates, and any warnings. Rates that name no sites are for these `sites`."""
    if isinstance(given, float):
        return Readout.uniform(given, sites), ()
    if isinstance(given, Path):
        if not given.exists():
            raise InputError(f"--readout {given} is neither a rate such as 0.02 nor a file")
        table = parse_table(str(given), read_lines(given), [COLUMNS], optional=["shots"])
    else:
        table = _of_columns({"site": sites, **given})
    listed = table.sites("site")
    first = first_rows(listed)
    table.refuse(~np.isin(np.arange(len(listed)), first), "site", "stands twice")
    shots = weights.shots_of(table)[first] if "shots" in table else None
    up, down = (_rates(table, column)[first] for column in COLUMNS[1:])
    notes = unused.note_on(table.source, "column", table.unused)
    return Readout(listed[first], up, down, shots), notes


def _rates(table: Table, column: str) -> Floats:
    cells = table.columns.get(column, [])
    bare = replace(table, columns={column: [cell.rstrip("% ") for cell in cells]})
    rates = bare.numbers(column) / np.where([c.endswith("%") for c in cells] or False, 100, 1)
    table.refuse(
        (rates < 0) | (rates >= 0.5),
        column,
        "should be the chance of a wrong bit, from 0 to below 0.5: write 0.02 or 2% for a bit "
        "that is read correctly 98 times in 100",
    )
    return np.asarray(rates)


def _of_columns(columns: Mapping[str, Any]) -> Table:
    try:
        arrays = np.broadcast_arrays(*(np.asarray(c, dtype=float) for c in columns.values()))
    except (TypeError, ValueError):
        arrays = ()
    if not arrays or arrays[0].ndim != 1 or columns.keys() - {"shots"} != set(COLUMNS):
        raise InputError(
            "readout should hold flip_0_to_1 and flip_1_to_0, and may hold site and shots: each "
            "one number, or one for each site"
        )
    values = dict(zip(columns, arrays, strict=True))
    return Table("readout", {}, np.arange(len(arrays[0])), unit="entry", values=values)
