"""Tables with the columns of a quench: `time` and `initial` tell apart the states in one file."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, first_rows, labels_of, numbered
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.formats import bitstrings, clocks, unused
from hpc_mlehl.measurements.formats.request import (
    Content,
    Moment,
    OneState,
    ReadRequest,
    TimeSeries,
)
from hpc_mlehl.measurements.formats.tables import Table
from hpc_mlehl.operators.text import plain_text, shown

TIME, INITIAL = "time", "initial"
TIME_DIGITS = 12  # times that agree so far are one, as 0.3 and 0.1 + 0.2 are

_KIND = "evol|evolve|evolution|quench|hold|wait|interaction|pulse|sim|simulation|elapsed"
_SPAN = "times?|durations?|elapsed|delay|tau|τ"
_UNIT = "[mμunpf]?(?:s|secs?)|(?:milli|micro|nano|pico)?seconds?|dt"
# For a name's words in lower case. A bare t needs its space, since `ts` is a timestamp.
_NAMES = {
    TIME: re.compile(
        rf"(?:(?:{_KIND}) ?)?(?:(?:{_SPAN}) ?|t )(?:(?:{_KIND}) )?(?:(?:in )?(?:{_UNIT}) )?"
    ),
    INITIAL: re.compile("(?:initial|init) ?(?:state |bitstring )?|start(?:ing)? ?state |psi ?0 "),
}


def meaning_of(name: str) -> str | None:
    """`TIME` or `INITIAL`, if a column of this name may be that."""
    bare = re.split(r"[(\[/]", plain_text(name))[0]  # a unit may follow in brackets
    words = re.findall(r"[^\W_]+", re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", bare).lower())
    spaced = " ".join(words) + " "
    return next((meaning for meaning, names in _NAMES.items() if names.fullmatch(spaced)), None)


def split(request: ReadRequest, table: Table, read: Callable[[Table], OneState]) -> Content:
    """The moments of a quench, or else the one state that `read` makes of all rows."""
    found: dict[str, list[str]] = {TIME: [], INITIAL: []}
    for name in table.unused:
        meaning = meaning_of(name)
        if meaning and not (meaning == TIME and clocks.is_clock(table, name)):
            found[meaning].append(name)
    is_quench = all(found.values()) if request.is_quench is None else request.is_quench
    if is_quench and any(found.values()):
        return _series(request, table, found, read)
    for name in (*found[TIME], *found[INITIAL]):
        _refuse_pooling(table, name, found, read)
    return read(table)


def _refuse_pooling(
    table: Table, name: str, found: dict[str, list[str]], read: Callable[[Table], OneState]
) -> None:
    cells, values = table.texts(name), unused.numbered_values(table.unused[name])
    filled = np.flatnonzero(list(map(bool, cells)))
    others = filled[values[filled] != values[filled[:1]]]
    if not len(others) or clocks.times_one_state(table, name, read):
        return
    advice = "give the file to learn, without --beta or --state"
    if not found[INITIAL]:
        advice = "give learn the state at the time 0, as in --initial 10, and no --beta"
    elif not found[TIME]:
        advice = "give learn its time, as in --time 1.5, and no --beta"
    raise table.error(
        others[0],
        f"the {table.column_word} {shown(name)} is {shown(cells[others[0]])} here and "
        f"{shown(cells[filled[0]])} in {table.unit} {table.lines[filled[0]]}, and different states "
        f"cannot be pooled. For a quench, {advice}; if the state is the same, remove the "
        f"{table.column_word}",
    )


def _series(
    request: ReadRequest,
    table: Table,
    found: dict[str, list[str]],
    read: Callable[[Table], OneState],
) -> TimeSeries:
    notes, claimed = [], table
    for meaning, names in found.items():
        if len(names) > 1:
            raise InputError(
                f"{table.source}: either of the {table.column_word}s {shown(names[0])} and "
                f"{shown(names[1])} could be the quench's {meaning}; remove or rename the other"
            )
        for name in names:
            claimed = replace(claimed, columns=claimed.columns | {meaning: table.texts(name)})
            if name.lower() != meaning:
                notes.append(
                    f"{table.source}: the {table.column_word} {shown(name)} is taken for the "
                    + ("time since the quench." if meaning == TIME else "initial state.")
                )
    initials = _initials(claimed) if found[INITIAL] else [""] * len(table)
    times = _times(claimed) if found[TIME] else np.zeros(len(table))
    taken = found[TIME] + found[INITIAL]
    rest = replace(table, unused={k: v for k, v in table.unused.items() if k not in taken})

    def read_rows(rows: Ints) -> OneState:
        return read(rest.take(rows))

    moments = [
        Moment(
            initial=initials[rows[0]] if found[INITIAL] else None,
            time=float(times[rows[0]]) if found[TIME] else None,
            place=table.place(rows[0]),
            read=partial(read_rows, rows),
        )
        for rows in _groups(numbered(initials), times)
    ]
    return TimeSeries(request, moments, tuple(notes))


def _groups(starts: Ints, times: Floats) -> list[Ints]:
    """The rows of each start and time, in that order."""
    distinct, time_of = np.unique(times, return_inverse=True)
    rounded = np.array([float(f"{time:.{TIME_DIGITS}g}") for time in distinct.tolist()])
    group_of = labels_of(starts, rounded[time_of])
    order = np.argsort(group_of, kind="stable")
    return np.split(order, first_rows(group_of[order])[1:])


def _times(table: Table) -> Floats:
    times = table.numbers(TIME)
    table.refuse(times < 0, TIME, "is negative, but should count from the quench")
    return times + 0.0


def _initials(table: Table) -> list[str]:
    """Without the quotes or kets around them. Their letters are for the experiment to check."""
    cells = table.columns[INITIAL]
    bare = {cell: bitstrings.bare(cell).lower() for cell in set(cells)}
    numbers = [cell for cell in bare if cell.isdigit()]
    longest = max(map(len, numbers), default=0)
    # One leading zero shows that all were kept, and 0 is the same state at any length.
    if not any(cell[0] == "0" and len(cell) > 1 for cell in numbers):
        short = {cell for cell in numbers if len(cell) < longest and cell != "0"}
        table.refuse(
            np.array([cell in short for cell in cells]),
            INITIAL,
            f"may have lost leading zeros in a spreadsheet, since others have {longest} digits; "
            "export this column as text, with as many digits in every row",
        )
    table.refuse(np.array([not bare[cell] for cell in cells]), INITIAL, "has no letters")
    return [bare[cell] for cell in cells]
