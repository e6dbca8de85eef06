"""Tables with named columns, from text as people and spreadsheets save it, or from arrays."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.errors import InputError, OperatorError
from hpc_mlehl.operators.text import plain_text, shown

_DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER = 1000
_LONGEST_HEADER = 100_000
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ',.])\d{3}(\1\d{3})*")

Layouts = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Table:
    source: str
    columns: dict[str, list[str]]
    lines: Ints  # of each row in the file
    delimiter: str = ","
    unit: str = "line"
    values: dict[str, Floats] = field(default_factory=dict)  # columns that never were text

    @classmethod
    def of_arrays(cls, source: str, labels: Sequence[str], arrays: Mapping[str, Any]) -> "Table":
        """A table of operators and numbers. A single number stands for a whole column."""
        if isinstance(labels, str) or not all(isinstance(label, str) for label in labels):
            raise InputError(f"{source}: the operators should be a list of texts such as 'X0 Z1'")
        if not len(labels):
            raise InputError(f"{source}: there are no operators")
        values = {}
        for name, array in arrays.items():
            if array is not None:
                array = np.asarray(array)
                if array.dtype.kind not in "iuf" or array.shape not in ((), (len(labels),)):
                    raise InputError(
                        f"{source}: the {name} should be {len(labels)} real numbers, one for each "
                        f"operator, but has the shape {array.shape} and the type {array.dtype}"
                    )
                values[name] = np.broadcast_to(array, len(labels)).astype(float)
        columns = {"operator": [" ".join(label.split()) for label in labels]}
        return cls(source, columns, np.arange(len(labels)), unit="entry", values=values)

    def __contains__(self, column: str) -> bool:
        return column in self.columns or column in self.values

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.source}, {self.unit} {self.lines[row]}: {cause}")

    def refuse(self, faulty: Mask, column: str, cause: str) -> None:
        if faulty.any():
            row = int(faulty.argmax())
            cell = self.values[column][row] if column in self.values else self.columns[column][row]
            raise self.error(row, f"the {column} {shown(str(cell))} {cause}")

    @contextmanager
    def locating(self, rows: Ints | None = None) -> Iterator[None]:
        """Give an operator's error its line; `rows` is each operator's row, if not its index."""
        try:
            yield
        except OperatorError as error:
            row = error.index if rows is None else int(rows[error.index])
            raise self.error(row, str(error)) from None

    def numbers(self, column: str, counting: bool = False) -> Floats:
        """A column of finite numbers. In a `counting` column, 1.000 may mean a thousand."""
        values = self.values.get(column)
        if values is None:
            values = self._plain_numbers(column, counting)
        if values is None:
            values = self._typed_numbers(column, counting)
        self.refuse(~np.isfinite(values), column, "is not a finite number")
        return values

    def _plain_numbers(self, column: str, counting: bool) -> Floats | None:
        text = "".join(self.columns[column])
        if "_" in text or ("." in text and (counting or self.delimiter == ";")):
            return None
        try:
            return np.array(self.columns[column], dtype=float)
        except ValueError:
            return None

    def _typed_numbers(self, column: str, counting: bool) -> Floats:
        cells = [plain_text(cell) for cell in self.columns[column]]
        grouped = [_GROUPED.fullmatch(cell) for cell in cells]
        clear = "".join(cell for cell, match in zip(cells, grouped, strict=True) if not match)
        decimal_marks = {mark for mark in ".," if mark in clear}
        if not decimal_marks and not counting and self.delimiter != ";":
            decimal_marks = {"."}
        values = np.empty(len(cells))
        for row, (cell, match) in enumerate(zip(cells, grouped, strict=True)):
            if match and (match[2] or match[1] in " '"):
                cell = cell.replace(match[1], "")
            elif match and decimal_marks != {match[1]}:
                raise self.error(
                    row,
                    f"in the {column} {shown(cell)}, '{match[1]}' may mark decimals or thousands; "
                    "write it without a thousands separator, or with another number of decimals",
                )
            cell = cell.replace(",", ".").lower().replace("d", "e")  # Fortran writes 1.0D-3
            values[row] = float(cell) if _NUMBER.fullmatch(cell) else np.nan
        return values


class NoHeader(InputError):
    """The text is not a table of any of the wanted layouts."""


def parse_table(
    source: str,
    lines: list[str],
    layouts: Layouts,
    optional: Sequence[str] = (),
    may_be_blank: Sequence[str] = (),
) -> Table:
    """The columns of the first of `layouts` that the header has, and any `optional` ones."""
    above, delimiter, names = _find_header(source, lines, layouts)
    layout = next(layout for layout in layouts if set(layout) <= set(names))
    wanted = [*layout, *(name for name in optional if name in names)]
    for name in wanted:
        if names.count(name) > 1:
            raise InputError(f"{source}, line {above}: the column '{name}' stands twice")
    cells, numbers = _split_rows(source, lines, above, delimiter, len(names))
    if not numbers:
        raise InputError(f"{source} has a header but no rows")
    columns = {n: list(map(str.strip, cells[names.index(n) :: len(names)])) for n in wanted}
    columns = {name: column for name, column in columns.items() if name in layout or any(column)}
    table = Table(source, columns, np.array(numbers), delimiter)
    for name, column in columns.items():
        if name not in may_be_blank and not all(column):
            raise table.error(column.index(""), f"the {name} is missing")
    return table


def is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith("#")


def _split_rows(
    source: str, lines: list[str], above: int, delimiter: str, width: int
) -> tuple[list[str], list[int]]:
    """All cells, row after row, and each row's line number."""
    cells: list[str] = []
    numbers = []
    rest = enumerate(lines[above:], above + 1)
    for number, line in rest:
        if "#" in line and is_comment(line):
            continue
        row = line.split(delimiter)
        if '"' in line:
            while line.count('"') % 2 and _opens_a_cell(row) and (more := next(rest, None)):
                line += " " + more[1]  # a quoted cell that holds a line break
            try:
                row = _quoted_cells(line, delimiter)
            except csv.Error as error:
                raise InputError(f"{source}, line {number}: {error}") from None
        if len(row) != width or not row[0].strip():
            if not "".join(row).strip():
                continue
            if "".join(row[width:]).strip():
                raise InputError(
                    f"{source}, line {number}: {len(row)} fields stand under a header of {width}; "
                    "with decimal commas, separate the columns by semicolons"
                )
            row = (row + [""] * width)[:width]
        cells += row
        numbers.append(number)
    return cells, numbers


def _opens_a_cell(pieces: list[str]) -> bool:
    return any(piece.lstrip().startswith('"') and piece.count('"') % 2 for piece in pieces)


def _quoted_cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _find_header(source: str, lines: list[str], layouts: Layouts) -> tuple[int, str, list[str]]:
    """The header's line number, delimiter and column names.

    A comment counts as a header, as NumPy writes one, only if no other line is.
    """
    top = list(enumerate(lines[:_LINES_ABOVE_HEADER], 1))
    for number, line in sorted(top, key=lambda numbered: is_comment(numbered[1])):
        text = plain_text(line[:_LONGEST_HEADER]).lower().lstrip("# ")
        if not any(layout[0] in text for layout in layouts):
            continue
        for delimiter in sorted(_DELIMITERS, key=text.count, reverse=True):
            names = [cell.strip(" \t'") for cell in _quoted_cells(text, delimiter)]
            while names and not names[-1]:
                names.pop()
            if any(set(layout) <= set(names) for layout in layouts):
                return number, delimiter, names
    if not any(map(str.strip, lines)):
        raise NoHeader(f"{source} is empty")
    expected = " or ".join(f"'{','.join(layout)}'" for layout in layouts)
    raise NoHeader(f"{source} has no header line with the columns {expected}")
