"""A few numbers on each segment: how far its fit has come, its error, and its seams."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.report.digest import Ruler
from hpc_mlehl.report.segments.piece import Piece
from hpc_mlehl.report.verdicts import is_noisy
from hpc_mlehl.segments import seams
from hpc_mlehl.segments.line import Line
from hpc_mlehl.segments.state import Outcome

NOT_BEGUN, IN_PROGRESS = "not begun", "in progress"
_MARKS = 6  # places in a core, from its first to its last, whose sites are kept for the axes


@dataclass(frozen=True)
class Entry:
    number: int
    places: Ints  # see `_MARKS`
    sites: Ints  # the user's at those places
    corners: Floats  # of the box around `Piece.plane`, if there is one
    measured: int  # operators
    noisy: bool
    status: str
    margin: int
    iterations: int
    error: float  # numerical and relative; NaN if unknown
    seam_error: float = math.nan  # at its far end, relative to its coefficients

    @classmethod
    def of(cls, piece: Piece) -> "Entry":
        core, fit, data = piece.core, piece.fit, piece.segment.data
        marks = np.linspace(core.start, core.stop - 1, _MARKS).round().astype(np.int64)
        plane = piece.plane
        status = NOT_BEGUN if fit is None else fit.outcome.status if fit.outcome else IN_PROGRESS
        return cls(
            number=piece.number,
            places=piece.places(marks),
            sites=data.operators.arrangement.sites(marks),
            corners=np.array([plane.min(axis=0), plane.max(axis=0)] if len(plane) else []),
            measured=len(piece.measured),
            noisy=is_noisy(data),
            status=status,
            margin=fit.round.margin if fit else 0,
            iterations=max(fit.state.iteration - 1, 0) if fit else 0,
            error=piece.own_error,
        )


class Register:
    """It takes the segments in order, and keeps only the outcomes that a seam still needs."""

    def __init__(self, line: Line) -> None:
        self.entries: list[Entry] = []
        self._line = line
        self._first: Outcome | None = None
        self._last: Outcome | None = None

    def add(self, entry: Entry, outcome: Outcome | None) -> None:
        if self.entries:
            self._join(entry, outcome)
        else:
            self._first = outcome
        self.entries.append(entry)
        self._last = outcome
        if self._line.ring and len(self.entries) == self._line.count:
            self._join(self.entries[0], self._first)

    @property
    def evaluated(self) -> list[int]:
        """The segments whose coefficients are shown: those with an estimate of their error."""
        return [entry.number for entry in self.entries if not math.isnan(entry.error)]

    def ruler(self) -> Ruler:
        places = np.concatenate([entry.places for entry in self.entries])
        return Ruler(self._line.length, places, np.concatenate([e.sites for e in self.entries]))

    def _join(self, entry: Entry, outcome: Outcome | None) -> None:
        """Note the seam between the last segment and this one."""
        before, last = self.entries[-1], self._last
        if last and outcome and before.margin == entry.margin:
            squares = seams.squared_error(
                [last, outcome], replace(self._line, ring=False), entry.margin
            )
            scale = (last.squares + outcome.squares) / 2 or 1.0
            self.entries[-1] = replace(before, seam_error=math.sqrt(squares / scale))
