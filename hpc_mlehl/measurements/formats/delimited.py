"""The header and the rows of delimited text."""

import csv
import re
from collections.abc import Sequence

from hpc_mlehl.errors import InputError
from hpc_mlehl.operators.text import plain_text

_DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER = 1000
_LONGEST_HEADER = 100_000

Layouts = Sequence[Sequence[str]]


class NoHeader(InputError):
    """The text is not a table of any of the wanted layouts."""


def is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith("#")


def split_rows(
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
