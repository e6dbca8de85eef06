"""Numbers from the cells of a table, as people, spreadsheets and programs write them."""

import re

import numpy as np

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.operators.text import plain_text

_REAL = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?{_REAL}")
_COMPLEX = re.compile(rf"([+-]?{_REAL}(?=\s*[+-]))?\s*([+-]?)\s*([+-]?)({_REAL})\s*\*?(?:j|im?)")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ',.])\d{3}(\1\d{3})*")
# Python's brackets around a complex number, and the reprs of NumPy's and PennyLane's scalars.
_WRAPPED = re.compile(r"(?:np\.\w+|array|tensor)?\((.*?)(?:, (?:requires_grad|dtype)=[\w.]+)?\)")


class AmbiguousMark(ValueError):
    """A point or a comma may mark decimals as well as thousands."""

    def __init__(self, row: int, mark: str) -> None:
        self.row, self.mark = row, mark


def numbers_in(cells: list[str], delimiter: str, counting: bool) -> Tensor:
    """NaN where a cell is no number. In a `counting` column, 1.000 may mean a thousand."""
    values = _plain_numbers(cells, delimiter, counting)
    return _typed_numbers(cells, delimiter, counting) if values is None else values


def _plain_numbers(cells: list[str], delimiter: str, counting: bool) -> Floats | None:
    text = "".join(cells)
    if "_" in text or ("." in text and (counting or delimiter == ";")):
        return None
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        return None


def _typed_numbers(cells: list[str], delimiter: str, counting: bool) -> Tensor:
    cells = [plain_text(cell) for cell in cells]
    grouped = [_GROUPED.fullmatch(cell) for cell in cells]
    clear = "".join(cell for cell, match in zip(cells, grouped, strict=True) if not match)
    decimal_marks = {mark for mark in ".," if mark in clear}
    if not decimal_marks and not counting and delimiter != ";":
        decimal_marks = {"."}
    values = []
    for row, (cell, match) in enumerate(zip(cells, grouped, strict=True)):
        if match and (match[2] or match[1] in " '"):
            cell = cell.replace(match[1], "")
        elif match and decimal_marks != {match[1]}:
            raise AmbiguousMark(row, match[1])
        values.append(_number(cell.lower()))
    return np.array(values)


def _number(cell: str) -> complex:
    if cell.endswith(")") and (wrapped := _WRAPPED.fullmatch(cell)):
        # An accountant's (0.5) is negative, so bare brackets pass around complex numbers only.
        cell = cell if cell[0] == "(" and "j" not in cell else wrapped[1]
    cell = cell.replace(",", ".").replace("d", "e")  # Fortran writes 1.0D-3
    if _NUMBER.fullmatch(cell):
        return float(cell)
    if parts := _COMPLEX.fullmatch(cell):
        sign = (-1) ** (parts[2] + parts[3]).count("-")
        return complex(float(parts[1] or 0), sign * float(parts[4]))
    return np.nan
