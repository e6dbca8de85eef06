"""Segments from data that the master has read whole, as it must for most kinds of file."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.runs.summary import about_input
from hpc_mlehl.segments.line import Line
from hpc_mlehl.segments.reading.intake import NotSegmentable, SegmentWriter, StoredInput

T = TypeVar("T", Measurements, Ansatz)


def line_of(data: Measurements, ansatz: Ansatz | None, settings: Settings) -> Line | None:
    """Along the positions of the operators. None if one master should fit them."""
    operators, size = data.operators, settings.forced_segment_size
    reach = max(operators.reach, ansatz.operators.reach if ansatz else 0)
    if size is not None:
        Line.require_room(reach, size)
    return Line.of(operators.extent[1], bool(operators.arrangement.ring), reach, size)


class Cutter:
    def __init__(self, line: Line, data: Measurements, ansatz: Ansatz | None) -> None:
        self._line, self._data, self._ansatz = line, data, ansatz
        self._first = data.operators.extent[0]
        self._measured = self._members(data.operators)
        self.rows = self._measured if ansatz is None else self._members(ansatz.operators)
        self.fills_the_line = len(self.rows) == len(self._measured) == line.count

    def segment(self, number: int) -> tuple[Measurements, Ansatz | None]:
        data, ansatz, whole = self._data, self._ansatz, self._data.operators.arrangement
        sites = whole.sites(self._first + self._line.places(number))
        arrangement = Arrangement(order=sites, qiskit_labels=whole.qiskit_labels)
        own = _moved(data, self._measured[number], arrangement)
        own = replace(own, lattice=data.lattice and data.lattice.induced(sites))
        return own, None if ansatz is None else _moved(ansatz, self.rows[number], arrangement)

    def _members(self, operators: Operators) -> dict[int, Ints]:
        return dict(self._line.members(operators.start - self._first, operators.stop - self._first))


def stored(
    team: Team,
    store: SegmentWriter,
    data: Measurements,
    ansatz: Ansatz | None,
    truth: Floats | None,
) -> StoredInput:
    if not (cutter := Cutter(store.line, data, ansatz)).fills_the_line:
        raise NotSegmentable("a long stretch of sites has no terms")
    is_tied = None if ansatz is None else np.bincount(ansatz.ties) > 1
    terms, receipts = len(ansatz or data), []
    for number, rows in cutter.rows.items():
        names = []
        if ansatz is not None and is_tied is not None:
            names = [str(tie) * bool(is_tied[tie]) for tie in np.unique(ansatz.ties[rows]).tolist()]
        lacking = slice(terms, None if number == 0 else terms)
        own_truth = None if truth is None else np.append(truth[rows], truth[lacking])
        receipts.append(
            store.put(team.mailbox, number, *cutter.segment(number), names, rows, own_truth)
        )
    intake = store.finished(team, receipts)
    about = {"notes": list(data.notes), "input": about_input(store.settings.sites, data)}
    return replace(intake, about=intake.about | about)


def _moved(terms: T, rows: Ints, arrangement: Arrangement) -> T:
    own = terms.take(rows)
    return replace(own, operators=parse_operators(own.labels, arrangement), notes=())
