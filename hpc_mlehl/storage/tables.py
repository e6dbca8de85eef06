"""CSV tables at full precision."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from hpc_mlehl.arrays import Tensor
from hpc_mlehl.storage.atomic import replacing

_ROWS_AT_ONCE = 65536


def write_table(path: Path, columns: Mapping[str, Sequence[str] | Tensor]) -> None:
    """Text is written as it is: no operator that parses holds a comma, a quote or a line end."""
    cells: list[Iterable[str]] = [
        map(repr, column.tolist()) if isinstance(column, np.ndarray) else column
        for column in columns.values()
    ]
    lines = map(",".join, zip(*cells, strict=True))
    with replacing(path) as file:
        file.write(f"{','.join(columns)}\n".encode())
        while batch := list(islice(lines, _ROWS_AT_ONCE)):
            file.write(("\n".join(batch) + "\n").encode())
