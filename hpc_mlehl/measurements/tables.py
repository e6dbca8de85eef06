"""Text tables as people and spreadsheets save them. The one place that decodes users' files."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.errors import InputError, OperatorError
from hpc_mlehl.operators.text import plain_text, shown

_DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER = 1000
_MARKS = [  # UTF-32's marks begin with UTF-16's, so they come first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ',.])\d{3}(\1\d{3})*")


def read_text(path: Path) -> str:
    """The file's text with Unix line ends, whatever its encoding."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is a workbook or an archive; save or unpack it as CSV text")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # A legacy code page. Operators and numbers are ASCII in all of them.
        text = raw.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


@dataclass(frozen=True)
class Table:
    path: Path
    columns: dict[str, list[str]]
    lines: Ints  # of each row in the file
    delimiter: str

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")

    def refuse(self, faulty: Mask, column: str, cause: str) -> None:
        if faulty.any():
            row = int(faulty.argmax())
            raise self.error(row, f"the {column} {shown(self.columns[column][row])} {cause}")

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
        cells = self.columns[column]
        text = "".join(cells)
        values = None
        if "_" not in text and not ("." in text and (counting or self.delimiter == ";")):
            try:
                values = np.array(cells, dtype=float)
            except ValueError:
                values = None
        if values is None:
            values = self._typed_numbers(column, counting)
        self.refuse(~np.isfinite(values), column, "is not a finite number")
        return values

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


def read_table(path: Path, layouts: Sequence[Sequence[str]], optional: Sequence[str] = ()) -> Table:
    """Read the columns of the first of `layouts` that the header has, and any `optional` ones."""
    stream = io.StringIO(read_text(path))
    header_line, delimiter, names = _find_header(path, stream, layouts)
    layout = next(layout for layout in layouts if set(layout) <= set(names))
    wanted = [*layout, *(name for name in optional if name in names)]
    for name in wanted:
        if names.count(name) > 1:
            raise InputError(f"{path}, line {header_line}: the column '{name}' stands twice")
    width = len(names)
    cells: list[str] = []
    lines = []
    # Comments are blanked before the CSV reader can take a quote in one for an open field.
    uncommented = ("" if "#" in line and _is_comment(line) else line for line in stream)
    reader = csv.reader(uncommented, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if len(row) != width or not row[0].strip():
                if not "".join(row).strip():
                    continue
                if "".join(row[width:]).strip():
                    raise csv.Error(
                        f"{len(row)} fields stand under a header of {width}; "
                        "with decimal commas, separate the columns by semicolons"
                    )
                row = (row + [""] * width)[:width]
            cells += row
            lines.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"{path}, line {header_line + reader.line_num}: {error}") from None
    if not lines:
        raise InputError(f"{path} has a header but no rows")
    columns = {name: list(map(str.strip, cells[names.index(name) :: width])) for name in wanted}
    columns = {name: column for name, column in columns.items() if name in layout or any(column)}
    if reader.line_num > len(lines):  # a cell may then hold a line break
        columns = {k: [cell.replace("\n", " ") for cell in cells] for k, cells in columns.items()}
    table = Table(path, columns, np.array(lines) + header_line, delimiter)
    for name, column in columns.items():
        if "" in column:
            raise table.error(column.index(""), f"the {name} is missing")
    return table


def _is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith("#")


def _find_header(
    path: Path, stream: io.StringIO, layouts: Sequence[Sequence[str]]
) -> tuple[int, str, list[str]]:
    """The header's line number, delimiter and column names; the stream is left just below it."""
    for number, line in enumerate(islice(stream, _LINES_ABOVE_HEADER), 1):
        for delimiter in _DELIMITERS:
            cells = plain_text(line).lower().lstrip("# ").split(delimiter)
            if line.count('"') % 2 == 0 and len(line) < csv.field_size_limit():
                cells = next(csv.reader([delimiter.join(cells)], delimiter=delimiter), [])
            names = [cell.strip(" \t\n\"'") for cell in cells]
            while names and not names[-1]:
                names.pop()
            if any(set(layout) <= set(names) for layout in layouts):
                return number, delimiter, names
    expected = " or ".join(f"'{','.join(layout)}'" for layout in layouts)
    raise InputError(f"{path} has no header line with the columns {expected}")
