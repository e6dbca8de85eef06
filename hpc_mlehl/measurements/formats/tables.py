"""Tables with named columns, from text as people and spreadsheets save it, or from arrays."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Mask, Tensor
from hpc_mlehl.errors import InputError, OperatorError
from hpc_mlehl.operators.notations import IMAGINARY_ROUNDING
from hpc_mlehl.operators.text import MAX_SITES, plain_text, shown

Column = list[str] | Tensor
Layouts = Sequence[Sequence[str]]  # each lists the columns that one kind of table must have

_DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER = 1000
_LONGEST_HEADER = 100_000
_SPREADSHEET_ERROR = re.compile(r'\s*"?(#(?:N/A|[A-Z/0]{3,}[!?]))"?\s*([,;\t|]|$)')

_REAL = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?{_REAL}")
_COMPLEX = re.compile(rf"([+-]?{_REAL}(?=\s*[+-]))?\s*([+-]?)\s*([+-]?)({_REAL})\s*\*?(?:j|im?)")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ',.])\d{3}(\1\d{3})*")  # thousands, as in 12,000
# Python's brackets around a complex number, and the reprs of NumPy's and PennyLane's scalars.
_WRAPPED = re.compile(r"(?:np\.\w+|array|tensor)?\((.*?)(?:, (?:requires_grad|dtype)=[\w.]+)?\)")


@dataclass(frozen=True)
class Table:
    """Columns of equal length, with the place of each row in its file for messages.

    A reader takes its columns out of `unused`, and what stays there is named to the user.
    """

    source: str
    columns: dict[str, list[str]]
    lines: Ints  # of each row in the file
    delimiter: str = ","
    unit: str = "line"
    values: dict[str, Tensor] = field(default_factory=dict)  # columns that never were text
    unused: dict[str, Column] = field(default_factory=dict)  # under their names as written
    column_word: str = "column"  # what the format calls one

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
                if array.dtype.kind not in "iufc" or array.shape not in ((), (len(labels),)):
                    raise InputError(
                        f"{source}: the {name} should be {len(labels)} real numbers, one for each "
                        f"operator, but has the shape {array.shape} and the type {array.dtype}"
                    )
                values[name] = np.broadcast_to(array, len(labels))
        columns = {"operator": [" ".join(label.split()) for label in labels]}
        return cls(source, columns, np.arange(len(labels)), unit="entry", values=values)

    def __contains__(self, column: str) -> bool:
        return column in self.columns or column in self.values

    def __len__(self) -> int:
        return len(self.lines)

    def using(self, name: str, column: str) -> "Table":
        """With the unused column `name` in use as `column`."""
        unused = dict(self.unused)
        cells = unused.pop(name)
        if isinstance(cells, list):
            columns = self.columns | {column: list(map(str.strip, cells))}
            return replace(self, columns=columns, unused=unused)
        return replace(self, values=self.values | {column: cells}, unused=unused)

    def texts(self, name: str) -> list[str]:
        """An unused column's cells as text, also if they never were."""
        cells = self.unused[name]
        return list(map(str.strip, cells if isinstance(cells, list) else cells.astype(str)))

    def with_values(self, **columns: Tensor) -> "Table":
        return replace(self, values=self.values | columns)

    def take(self, rows: Ints) -> "Table":
        def chosen(cells: list[str]) -> list[str]:
            return [cells[row] for row in rows.tolist()]

        return replace(
            self,
            columns={name: chosen(cells) for name, cells in self.columns.items()},
            lines=self.lines[rows],
            values={name: values[rows] for name, values in self.values.items()},
            unused={
                name: chosen(cells) if isinstance(cells, list) else cells[rows]
                for name, cells in self.unused.items()
            },
        )

    def place(self, row: int) -> str:
        """The file and line of a row, for messages."""
        return f"{self.source}, {self.unit} {self.lines[row]}"

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.place(row)}: {cause}")

    def refuse(self, faulty: Mask, column: str, cause: str) -> None:
        """Raise `InputError` for the first `faulty` row, quoting its cell in `column`."""
        if faulty.any():
            row = int(faulty.argmax())
            cell = self.values[column][row] if column in self.values else self.columns[column][row]
            fault = "is missing" if cell == "" else f"{shown(str(cell))} {cause}"
            raise self.error(row, f"the {column} {fault}")

    @contextmanager
    def locating(self, rows: Ints | None = None) -> Iterator[None]:
        """Give an operator's error its line; `rows` is each operator's row, if not its index."""
        try:
            yield
        except OperatorError as error:
            row = error.index if rows is None else int(rows[error.index])
            raise self.error(row, str(error)) from None

    def numbers(self, column: str, counting: bool = False) -> Floats:
        """A column of finite real numbers. In a `counting` column, 1.000 may mean a thousand."""
        values = self.values.get(column)
        if values is None:
            values = self._parsed(column, counting)
        self.refuse(~np.isfinite(values), column, "is not a finite number")
        if np.iscomplexobj(values):
            # Means may all vanish, but their rounding is that of numbers near 1.
            scale = max(abs(values.real).max(), float(column == "mean"))
            unreal = abs(values.imag) > IMAGINARY_ROUNDING * scale
            self.refuse(unreal, column, "is not real: its imaginary part is more than rounding")
        return np.array(values.real, dtype=float)

    def sites(self, column: str, counting: bool = False) -> Ints:
        """A column of site numbers."""
        sites = self.numbers(column, counting)
        self.refuse((sites < 0) | (sites >= MAX_SITES) | (sites % 1 != 0), column, "is no site")
        return sites.astype(np.int64)

    def _parsed(self, column: str, counting: bool) -> Tensor:
        """Numbers as people, spreadsheets and programs write them; NaN where a cell is none."""
        written = self.columns[column]
        text, point_may_group = "".join(written), counting or self.delimiter == ";"
        # NumPy is fast, but would accept 1_0 and take every point for a decimal mark.
        if not ("_" in text or ("." in text and point_may_group)):
            with suppress(ValueError):
                return np.array(written, dtype=float)
        cells = [plain_text(cell) for cell in written]
        grouped = [_GROUPED.fullmatch(cell) for cell in cells]
        clear = "".join(cell for cell, match in zip(cells, grouped, strict=True) if not match)
        decimal_marks = {mark for mark in ".," if mark in clear}
        if not (decimal_marks or point_may_group):
            decimal_marks = {"."}
        values = []
        for row, (cell, match) in enumerate(zip(cells, grouped, strict=True)):
            if match and (match[2] or match[1] in " '"):
                cell = cell.replace(match[1], "")
            elif match and decimal_marks != {match[1]}:
                raise self.error(
                    row,
                    f"in the {column} {shown(written[row])}, '{match[1]}' may mark decimals or "
                    "thousands; write it without a thousands separator, or with another number of "
                    "decimals",
                )
            values.append(_number(cell.lower()))
        return np.array(values)


def parse_table(
    source: str,
    lines: list[str],
    layouts: Layouts,
    optional: Sequence[str] = (),
    may_be_blank: Sequence[str] = (),
    skipped: int = 0,
) -> Table:
    """The columns of the first of `layouts` that the header has, and any `optional` ones.

    So many lines of the file after the header may be `skipped`.
    """
    above, delimiter, written = find_header(source, lines, layouts)
    names = [name.lower() for name in written]
    layout = next(layout for layout in layouts if set(layout) <= set(names))
    wanted = [*layout, *(name for name in optional if name in names)]
    for name in wanted:
        if names.count(name) > 1:
            raise InputError(f"{source}, line {above}: the column '{name}' stands twice")
    refuse_spreadsheet_errors(source, lines, skipped)
    cells, numbers = _split_rows(source, lines[above:], above + skipped, delimiter, len(names))
    if not numbers:
        raise NoRows(f"{source} has a header but no rows")
    columns = {n: list(map(str.strip, cells[names.index(n) :: len(names)])) for n in wanted}
    columns = {name: column for name, column in columns.items() if name in layout or any(column)}
    unused: dict[str, Column] = {}
    for place, name in enumerate(written):
        if names[place] not in wanted and any(map(str.strip, column := cells[place :: len(names)])):
            name = name or f"Unnamed: {place}"
            while name in unused:
                name += "."
            unused[name] = column
    table = Table(
        source, columns, np.fromiter(numbers, int, len(numbers)), delimiter, unused=unused
    )
    for name, column in columns.items():
        if name not in may_be_blank and not all(column):
            raise table.error(column.index(""), f"the {name} is missing")
    return table


class NoHeader(InputError):
    """The text is not a table of any of the wanted layouts."""


class NoRows(InputError):
    """The table has only its header."""


def is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith("#")


def refuse_spreadsheet_errors(source: str, lines: list[str], skipped: int = 0) -> None:
    """A row that begins with one, such as #REF!, would pass for a comment."""
    for number, line in enumerate(lines, skipped + 1):
        if "#" in line and (error := _SPREADSHEET_ERROR.match(line)):
            raise InputError(f"{source}, line {number}: {error[1]} is a spreadsheet's error")


def _split_rows(
    source: str, lines: list[str], above: int, delimiter: str, width: int
) -> tuple[list[str], Sequence[int]]:
    """All cells, row after row, and each row's line number."""
    if cells := _plain_cells(lines, delimiter, width):
        return cells, range(above + 1, above + 1 + len(cells) // width)
    numbers = []
    rest = enumerate(lines, above + 1)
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
                row = _rejoined(row, delimiter)
            if "".join(row[width:]).strip():
                raise InputError(
                    f"{source}, line {number}: {len(row)} fields stand under a header of {width}; "
                    + _remedy_for_surplus(line, delimiter)
                )
            row = (row + [""] * width)[:width]
        cells += row
        numbers.append(number)
    return cells, numbers


def _plain_cells(lines: list[str], delimiter: str, width: int) -> list[str]:
    """All at once, if every line is a full row without quotes, as programs write them; or none."""
    lines = lines[:-1] if lines and not lines[-1] else lines
    text = delimiter.join(lines)
    if '"' in text or "#" in text or set(map(str.count, lines, repeat(delimiter))) != {width - 1}:
        return []
    cells = text.split(delimiter)
    return cells if all(map(str.strip, cells[::width])) else []


def _rejoined(pieces: list[str], delimiter: str) -> list[str]:
    """Mend unquoted cells that were split inside brackets, such as I([0, 1])."""
    cells: list[str] = []
    depth = 0
    for piece in pieces:
        cells.append(cells.pop() + delimiter + piece if depth > 0 else piece)
        depth += sum(map(piece.count, "([")) - sum(map(piece.count, ")]"))
    return pieces if depth else cells


def _remedy_for_surplus(line: str, delimiter: str) -> str:
    if delimiter == "," and re.search(r"(^|,)\s*[-+−]?\d+,\d+([eE][-+]?\d+)?\s*(,|$)", line):
        return "if these are decimal commas, separate the columns by semicolons"
    return f"name every column, and quote any cell that holds {delimiter!r}"


def _opens_a_cell(pieces: list[str]) -> bool:
    return any(piece.lstrip().startswith('"') and piece.count('"') % 2 for piece in pieces)


def _quoted_cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def find_header(source: str, lines: list[str], layouts: Layouts) -> tuple[int, str, list[str]]:
    """The header's line number, delimiter and column names as they are written.

    A comment counts as a header, as NumPy writes one, only if no other line is.
    """
    top = list(enumerate(lines[:_LINES_ABOVE_HEADER], 1))
    for number, line in sorted(top, key=lambda numbered: is_comment(numbered[1])):
        text = plain_text(line[:_LONGEST_HEADER]).lstrip("# ")
        lower = text.lower()
        if not any(layout[0] in lower for layout in layouts):
            continue
        for delimiter in sorted(_DELIMITERS, key=text.count, reverse=True):
            names = [cell.strip(" \t'") for cell in _quoted_cells(text, delimiter)]
            while names and not names[-1]:
                names.pop()
            if any(set(layout) <= set(map(str.lower, names)) for layout in layouts):
                return number, delimiter, names
    if not any(map(str.strip, lines)):
        raise NoHeader(f"{source} is empty")
    fullest = [a for a in layouts if not any(set(a) < set(b) for b in layouts)]
    expected = " or ".join(f"'{','.join(layout)}'" for layout in fullest)
    raise NoHeader(f"{source} has no header line with the columns {expected}")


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
