"""CSV tables at full precision."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter

from hpc_mlehl.arrays import Tensor
from hpc_mlehl.storage.atomic import replacing

_ROWS_AT_ONCE = 65536
_WITHOUT_EXPONENT = 1e-4, 1e15
_SPECIAL = ',"\r\n'


def write_table(path: Path, columns: Mapping[str, Sequence[str] | Tensor]) -> None:
    """One line a row. Text that holds a comma or a quote is quoted."""
    lines = lines_of(columns.values())
    with replacing(path) as file:
        file.write(f"{','.join(_quoted(list(columns)))}\n".encode())
        while batch := list(islice(lines, _ROWS_AT_ONCE)):
            file.write(("\n".join(batch) + "\n").encode())


def lines_of(columns: Iterable[Sequence[str] | Tensor]) -> Iterator[str]:
    cells: list[Iterable[str]] = [
        _numerals(column) if isinstance(column, np.ndarray) else _quoted(column)
        for column in columns
    ]
    return map(",".join, zip(*cells, strict=True))


def _numerals(column: Tensor) -> list[str]:
    """As by `repr`. pydantic is ten times faster, and differs only where there is an exponent."""
    numbers = column.tolist()
    if column.dtype != float or not numbers:
        return list(map(repr, numbers))
    cells = TypeAdapter(list[float]).dump_json(numbers)[1:-1].decode().split(",")
    smallest, largest = _WITHOUT_EXPONENT
    for row in np.flatnonzero(~((smallest <= abs(column)) & (abs(column) < largest))).tolist():
        cells[row] = repr(numbers[row])
    return cells


def _quoted(cells: Sequence[str]) -> Sequence[str]:
    text = "".join(cells)
    if not any(character in text for character in _SPECIAL):
        return cells
    flat = [re.sub(r"\s*[\r\n]\s*", " ", cell).replace('"', '""') for cell in cells]
    return [f'"{cell}"' if "," in cell or '"' in cell else cell for cell in flat]
