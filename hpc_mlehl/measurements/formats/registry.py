"""The formats of measurement files. A new format is one file and one line here.

A reader of bytes or of lines returns None for a file that is not in its format.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from hpc_mlehl.measurements.formats import (
    counts_table,
    hdf5,
    json_counts,
    means_table,
    npz,
    series,
    shadow_text,
    shots_table,
)
from hpc_mlehl.measurements.formats.decoding import decoded_lines, read_bytes
from hpc_mlehl.measurements.formats.request import Content, OneState, ReadRequest
from hpc_mlehl.measurements.formats.tables import NoHeader, Table, parse_table

_OF_BYTES: list[Callable[[ReadRequest, bytes], Content | None]] = [
    hdf5.read,
    npz.read,
    shots_table.read_clean,
]
# By the columns that mark them. The first that a header has is taken.
_OF_TABLES: dict[tuple[str, ...], Callable[[ReadRequest, Table], OneState]] = {
    (*counts_table.COLUMNS, "count"): counts_table.read,
    means_table.COLUMNS: means_table.read,
    (*shots_table.COLUMNS, "count"): shots_table.read,
    shots_table.COLUMNS: shots_table.read,
    counts_table.COLUMNS: counts_table.read,
}
_OF_LINES: list[Callable[[ReadRequest, list[str]], Content | None]] = [
    json_counts.read,
    shadow_text.read,
]
TABLE_LAYOUTS = list(_OF_TABLES)


def read_file(request: ReadRequest) -> Content:
    """Try the binary formats, then the tables by their header, then other text."""
    raw = read_bytes(Path(request.source))
    for read_binary in _OF_BYTES:
        if (content := read_binary(request, raw)) is not None:
            return content
    lines = decoded_lines(request.source, raw)
    del raw
    try:
        table = parse_table(request.source, lines, TABLE_LAYOUTS)
    except NoHeader:
        for read_text in _OF_LINES:
            if (content := read_text(request, lines)) is not None:
                return content
        raise
    del lines
    return read_table(request, table)


def read_table(request: ReadRequest, table: Table) -> Content:
    return series.split(request, table, partial(_OF_TABLES[tuple(table.columns)], request))
