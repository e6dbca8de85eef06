"""All ranks read chunks of the tables, and send each row to the segments that need it.

A row's place on the line is the number of its first site, so its label need not be parsed yet.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Ints, offsets_of
from hpc_mlehl.errors import InputError, OperatorError
from hpc_mlehl.measurements.formats.chunks import ChunkedTable, Indivisible, Rows
from hpc_mlehl.operators.arrangement import unrolled
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.text import MAX_SITES, named_sites
from hpc_mlehl.parallel.mailbox import Mailbox
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.segments.line import FEWEST_SITES, Line
from hpc_mlehl.segments.reading.intake import NotSegmentable

DATA, ANSATZ, TRUTH, LATTICE = "data", "ansatz", "truth", "lattice"
_MOST_CHUNKS_READ_WHOLE = 32
_PART = "io"


@dataclass(frozen=True)
class _Chunk:
    """As it waits in a mailbox."""

    rows: Rows
    sites: Ints  # of all its labels
    counts: Ints


def _spans(sites: Ints, counts: Ints, first: int, ring: int) -> tuple[Ints, Ints]:
    """Of each group of sites, its first place and the end of its places; 0 and 1 if it is empty."""
    named, places = counts > 0, sites.astype(np.int64) - first
    start, stop = np.zeros((2, len(named)), np.int64)
    if named.any():
        places = unrolled(places, counts[named], ring) if ring else places
        firsts = offsets_of(counts[named])[:-1]
        start[named] = np.minimum.reduceat(places, firsts)
        stop[named] = np.maximum.reduceat(places, firsts)
    return start, stop + 1


@dataclass(frozen=True)
class _Census:
    table: str
    number: int
    lines: int | None  # None if the table is indivisible
    rows: int = 0
    sites: tuple[int, ...] = ()  # the lowest and the highest
    reach: int = 1


@dataclass(frozen=True)
class TableSurvey:
    """What the master knows once every chunk lies parsed in some mailbox."""

    tables: dict[str, ChunkedTable]
    first: int  # the site at the line's start
    line: Line
    lines_before: dict[tuple[str, int], int]  # each chunk, after its table's header
    rows: int  # of the data


def surveyed(
    team: Team, tables: dict[str, ChunkedTable], qiskit_labels: bool, size: int | None, reach: int
) -> TableSurvey | None:
    """None if the sites' numbers give no line to cut. The terms have at least this `reach`."""
    census = team.everywhere(_PART, partial(_scan, tables, qiskit_labels))
    if whole := {entry.table for entry in census if entry.lines is None}:
        tables = {name: t.undivided() if name in whole else t for name, t in tables.items()}
        return surveyed(team, tables, qiskit_labels, size, reach)
    sites = [site for entry in census if entry.table == DATA for site in entry.sites]
    rows = sum(entry.rows for entry in census if entry.table == DATA)
    empty = set(tables) - {entry.table for entry in census if entry.rows}
    if empty or not sites or max(sites) >= MAX_SITES:
        return None
    first, length = min(sites), max(sites) - min(sites) + 1
    if rows < length or (size is None and length < FEWEST_SITES):
        return None
    widest = max(reach, *(entry.reach for entry in census if entry.table != TRUTH))
    if ring := widest > length // 2:
        widest = max(reach, *team.everywhere(_PART, partial(_reach_on_ring, first, length)))
    if (line := Line.of(length, ring, widest, size)) is None:
        return None
    lines_before, so_far = {}, dict.fromkeys(tables, 0)
    for entry in sorted(census, key=lambda entry: entry.number):
        lines_before[entry.table, entry.number] = so_far[entry.table]
        so_far[entry.table] += entry.lines or 0
    return TableSurvey(tables, first, line, lines_before, rows)


def route(team: Team, survey: TableSurvey, only: int | None = None) -> None:
    """The next step finds letters (segment, (table, rows)) in its inbox, or `only` one's."""
    team.everywhere(_PART, partial(_route, survey, only))


def mail_lattice(
    team: Team, survey: TableSurvey, lattice: Lattice, only: int | None = None
) -> None:
    """The master posts each segment its part, as (segment, (LATTICE, part)). Follows `route`."""
    line, pairs = survey.line, np.full(len(lattice.edges), 2)
    start, stop = _spans(lattice.edges.ravel(), pairs, survey.first, line.ring * line.length)
    numbered_alike = np.array_equal(lattice.sites, survey.first + np.arange(line.length))
    if not numbered_alike or (stop - start).max(initial=0) > line.reach:
        raise NotSegmentable("the lattice is not that of the data")
    for segment, rows in line.members(start, stop):
        if only in (None, segment):
            own = np.sort(line.places(segment))
            coordinates = None if lattice.coordinates is None else lattice.coordinates[own]
            part = Lattice(lattice.sites[own], lattice.edges[rows], coordinates, lattice.name)
            team.mailbox.send(segment, line.count, (segment, (LATTICE, part)))


def clear_mailboxes(team: Team) -> None:
    team.mailbox.outbox.clear()
    team.everywhere(_PART, _clear)


def looks_short(table: ChunkedTable, qiskit_labels: bool) -> bool:
    """Judged by its two ends. The master can read so small a file, and cut it if it is not."""
    if not 1 < len(table) <= _MOST_CHUNKS_READ_WHOLE:
        return False
    try:
        labels = [label for end in table.ends() for label in end.columns["operator"]]
        sites = named_sites(labels, qiskit_labels)[0] if labels else np.zeros(0)
    except (Indivisible, InputError, OperatorError):  # left to the full reading
        return False
    return len(sites) > 0 and np.ptp(sites) + 1 < FEWEST_SITES


def _scan(tables: dict[str, ChunkedTable], qiskit_labels: bool, mailbox: Mailbox) -> list[_Census]:
    mailbox.clear()
    chunks = [(name, number) for name, table in tables.items() for number in range(len(table))]
    census = []
    for name, number in (chunks[k] for k in mailbox.own(len(chunks))):
        if not tables[name].path.is_file():
            raise NotSegmentable(f"rank {mailbox.rank} cannot see {tables[name].source}")
        try:
            table, lines = tables[name].chunk(number)
        except Indivisible:
            return [_Census(name, number, None)]
        if table is None:
            census.append(_Census(name, number, lines))
            continue
        try:
            sites, counts = named_sites(table.columns["operator"], qiskit_labels)
        except OperatorError as error:
            numbered = replace(table, lines=table.lines + tables[name].lines_before(number))
            raise numbered.error(error.index, str(error)) from None
        chunk = _Chunk(Rows.of(table), sites.astype(np.int32), counts.astype(np.int32))
        mailbox.kept[name, number] = chunk
        start, stop = _spans(sites, counts, 0, ring=0)
        ends = (int(sites.min()), int(sites.max())) if len(sites) else ()
        census.append(_Census(name, number, lines, len(table), ends, int((stop - start).max())))
    return census


def _reach_on_ring(first: int, length: int, mailbox: Mailbox) -> list[int]:
    chunks = (chunk for (name, _), chunk in mailbox.kept.items() if name != TRUTH)
    spans = (_spans(chunk.sites, chunk.counts, first, length) for chunk in chunks)
    return [int((stop - start).max()) for start, stop in spans]


def _route(survey: TableSurvey, only: int | None, mailbox: Mailbox) -> list[Any]:
    line = survey.line
    while mailbox.kept:
        (name, number), chunk = mailbox.kept.popitem()
        members = line.members(
            *_spans(chunk.sites, chunk.counts, survey.first, line.ring * line.length)
        )
        if not (
            wanted := [(segment, rows) for segment, rows in members if only in (None, segment)]
        ):
            continue
        lines = chunk.rows.lines + survey.lines_before[name, number]
        pieces = replace(chunk.rows, lines=lines).split([rows for _, rows in wanted])
        for (segment, _), piece in zip(wanted, pieces, strict=True):
            mailbox.send(segment, line.count, (segment, (name, piece)))
    return []


def _clear(mailbox: Mailbox) -> list[Any]:
    mailbox.clear()
    return []
