"""A long text table in chunks of whole lines, so that many ranks can each parse a few."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpc_mlehl.arrays import Ints
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.formats.decoding import decoded_lines
from hpc_mlehl.measurements.formats.series import meaning_of
from hpc_mlehl.measurements.formats.tables import (
    Layouts,
    NoRows,
    Table,
    find_header,
    parse_table,
)

CHUNK_BYTES = 1 << 20
_HEAD_BYTES = 1 << 16  # in which the header is looked for
_END_BYTES = 1 << 14


class Indivisible(Exception):
    """A quoted cell may run over several lines, so a chunk cannot be parsed on its own."""


@dataclass(frozen=True)
class Rows:
    """Some rows of a table, with each column as one text: a tenth of the memory of its cells."""

    columns: dict[str, str]
    unused: dict[str, str]
    lines: Ints
    delimiter: str

    @classmethod
    def of(cls, table: Table) -> "Rows":
        columns, unused = (
            {name: "\n".join(cells) for name, cells in named.items()}
            for named in (table.columns, table.unused)
        )
        return cls(columns, unused, table.lines, table.delimiter)

    def split(self, choices: Sequence[Ints]) -> list["Rows"]:
        """For each choice of rising rows. Runs of neighbours are cut out whole."""
        texts = [text.encode() for text in (*self.columns.values(), *self.unused.values())]
        ends = [
            np.flatnonzero(np.frombuffer(b"\n" + text + b"\n", np.uint8) == ord("\n"))
            for text in texts
        ]
        pieces = []
        for rows in choices:
            breaks = np.flatnonzero(np.diff(rows) > 1)
            firsts, lasts = rows[np.append(0, breaks + 1)], rows[np.append(breaks, -1)]
            cut = (
                b"\n".join(
                    map(
                        text.__getitem__,
                        map(slice, own[firsts].tolist(), (own[lasts + 1] - 1).tolist()),
                    )
                ).decode()
                for text, own in zip(texts, ends, strict=True)
            )
            columns, unused = (
                dict(zip(named, cut, strict=False)) for named in (self.columns, self.unused)
            )
            pieces.append(Rows(columns, unused, self.lines[rows], self.delimiter))
        return pieces


def joined(source: str, pieces: Sequence[Rows]) -> Table:
    """In the order of their lines. A piece lacks the columns that are blank in its chunk."""
    pieces = sorted(pieces, key=lambda piece: int(piece.lines[0]))

    def cells(named: list[dict[str, str]]) -> dict[str, list[str]]:
        blanks = ["\n" * (len(piece.lines) - 1) for piece in pieces]
        names = dict.fromkeys(name for own in named for name in own)
        pairs = list(zip(named, blanks, strict=True))
        return {n: "\n".join(own.get(n, blank) for own, blank in pairs).split("\n") for n in names}

    columns, unused = cells([p.columns for p in pieces]), cells([p.unused for p in pieces])
    filled = {name: column for name, column in unused.items() if any(map(str.strip, column))}
    lines = np.concatenate([piece.lines for piece in pieces])
    return Table(source, columns, lines, pieces[0].delimiter, unused=dict(filled))


@dataclass(frozen=True)
class ChunkedTable:
    source: str  # as the user named it
    path: Path
    layouts: Layouts
    optional: Sequence[str]  # columns, which may have blank cells
    size: int
    head: bytes | None  # up to the end of the header's line; None if the file is one chunk

    @classmethod
    def of(
        cls, source: str, layouts: Layouts, optional: Sequence[str] = ()
    ) -> "ChunkedTable | None":
        """None unless the file begins as a table of operators."""
        path = Path(source).absolute()
        try:
            if not path.is_file():  # a pipe can be read only once
                return None
            with path.open("rb") as file:
                top, size = file.read(_HEAD_BYTES), path.stat().st_size
            above, _, names = find_header(source, decoded_lines(source, top), layouts)
        except (OSError, InputError):
            return None
        lower = set(map(str.lower, names))
        if "operator" not in next(layout for layout in layouts if set(layout) <= lower):
            return None
        if any(map(meaning_of, names)):  # only all its rows tell whether they are of one state
            return None
        *lines, _ = top.split(b"\n", above)
        head = b"\n".join([*lines, b""])
        plain = len(lines) == above == _line_ends(head) and b"\0" not in top
        return cls(source, path, layouts, optional, size, head if plain else None)

    def __len__(self) -> int:
        if self.head is None:
            return 1
        return max(-(-(self.size - len(self.head)) // CHUNK_BYTES), 1)

    def undivided(self) -> "ChunkedTable":
        return replace(self, head=None)

    def chunk(self, number: int) -> tuple[Table | None, int]:
        """Its rows, if any, numbered as if it followed the header; and how many lines it has."""
        raw = self._bytes(number)
        try:
            return self._parsed(raw, 0), _line_ends(raw)
        except InputError:
            self._parsed(raw, self.lines_before(number))  # now with the right line in the message
            raise

    def ends(self) -> list[Table]:
        """The first and the last few rows of a table of several chunks."""
        assert self.head is not None
        firsts = len(self.head), max(self.size - _END_BYTES, len(self.head))
        tables = (self._parsed(self._lines_within(first, _END_BYTES), 0) for first in firsts)
        return [table for table in tables if table]

    def lines_before(self, number: int) -> int:
        return sum(_line_ends(self._bytes(earlier)) for earlier in range(number))

    def _parsed(self, raw: bytes, skipped: int) -> Table | None:
        lines = decoded_lines(self.source, (self.head or b"") + raw)
        if self.head and b'"' in raw and any(line.count('"') % 2 for line in lines):
            raise Indivisible
        try:
            return parse_table(
                self.source, lines, self.layouts, self.optional, self.optional, skipped
            )
        except NoRows:
            return None

    def _bytes(self, number: int) -> bytes:
        return self._lines_within(len(self.head or b"") + number * CHUNK_BYTES, CHUNK_BYTES)

    def _lines_within(self, first: int, length: int) -> bytes:
        """Those that begin within these bytes."""
        try:
            with self.path.open("rb") as file:
                if self.head is None:
                    return file.read()
                file.seek(first - 1)
                file.readline()
                raw = file.read(max(first + length - file.tell(), 0))
                return raw + file.readline() if raw and not raw.endswith(b"\n") else raw
        except OSError as error:
            raise InputError(f"cannot read {self.source}: {error.strerror}") from None


def _line_ends(raw: bytes) -> int:
    return raw.count(b"\n") + raw.count(b"\r") - raw.count(b"\r\n")
