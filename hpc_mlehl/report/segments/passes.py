"""Two passes over the segments: one finds what is usual, and one holds every term to that."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.report.digest import LARGEST_LISTED
from hpc_mlehl.report.residuals import HISTOGRAM_BINS
from hpc_mlehl.report.segments.bins import BINS, Cells, Grid
from hpc_mlehl.report.segments.census import Census, Count, Yardstick
from hpc_mlehl.report.segments.piece import Piece
from hpc_mlehl.report.segments.reader import Reader
from hpc_mlehl.report.segments.register import Entry, Register
from hpc_mlehl.report.segments.tally import BinnedDigest, Score, Tally
from hpc_mlehl.segments.state import Outcome


@dataclass(frozen=True)
class Term:
    label: str
    key: int
    value: float
    stderr: float | None


@dataclass(frozen=True)
class Fitted:
    """Of the segments in `Register.evaluated`."""

    digest: BinnedDigest
    yardstick: Yardstick
    largest: list[Term]
    residuals: Grid  # one row
    histogram: tuple[Ints, Floats]  # of the residuals: counts and edges


def gathered(team: Team, reader: Reader) -> tuple[Register, Fitted | None]:
    line = reader.outline.line
    register, census, residuals = Register(line), Census(), Grid(1, BINS)
    for entry, outcome, count, cells in reader.each(team, _first_look, range(line.count)):
        register.add(entry, outcome)
        residuals.add(cells)
        if count is not None:
            census.add(count)
    if not register.evaluated:
        return register, None
    shapes, yardstick = census.closed()
    tally, largest = Tally(shapes, yardstick), list[Term]()
    extremes = np.append(residuals.low, residuals.high)
    edges = np.histogram_bin_edges(extremes[np.isfinite(extremes)], HISTOGRAM_BINS)
    histogram, look = np.zeros(HISTOGRAM_BINS, np.int64), partial(_second_look, yardstick, edges)
    for score, terms, counts in reader.each(team, look, register.evaluated):
        tally.add(score)
        largest = sorted(largest + terms, key=lambda term: (-abs(term.value), term.key))
        del largest[LARGEST_LISTED:]
        histogram += counts
    digest = tally.closed(register.ruler())
    return register, Fitted(digest, yardstick, largest, residuals, (histogram, edges))


def _first_look(piece: Piece) -> tuple[Entry, Outcome | None, Count | None, Cells]:
    (places, values), fit = piece.residuals, piece.fit
    cells = Cells.along(0, places, piece.outline.line.length, values, square=values**2)
    count = None if np.isnan(piece.own_error) else Count.of(piece)
    return Entry.of(piece), fit.outcome if fit else None, count, cells


def _second_look(
    yardstick: Yardstick, edges: Floats, piece: Piece
) -> tuple[Score, list[Term], Ints]:
    owned, values, stderr = piece.share.owned, piece.share.coefficients, piece.share.stderr
    largest = [
        Term(owned.labels[k], int(owned.keys[k]), values[k], None if stderr is None else stderr[k])
        for k in np.lexsort((owned.keys, -abs(values)))[:LARGEST_LISTED].tolist()
    ]
    return Score.of(piece, yardstick), largest, np.histogram(piece.residuals[1], edges)[0]
