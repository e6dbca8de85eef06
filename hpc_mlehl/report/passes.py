"""Two passes over the pieces: one finds what is usual, and one holds every term to that."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.report.baseline import Baseline, pooled
from hpc_mlehl.report.pieces import PieceOutline, RunPiece, RunReader
from hpc_mlehl.report.residuals import ResidualSums, shown_residuals
from hpc_mlehl.report.source import note_seams
from hpc_mlehl.report.verdicts import JudgedFamilies, TermTable, notable, tested
from hpc_mlehl.runs.views.bins import Bins, Ruler, corners

MOST_FAMILIES = 1000  # across pieces. All 5-local ones fit; odd factors could make each term one


@dataclass(frozen=True)
class Analysis:
    outlines: list[PieceOutline]
    plane: Floats  # the corners around the lattice's first two coordinates, if it has any
    families: JudgedFamilies | None = None  # unless no piece is shown
    residuals: ResidualSums | None = None

    @property
    def ruler(self) -> Ruler:
        places = np.concatenate([outline.ruler.places for outline in self.outlines])
        sites = np.concatenate([outline.ruler.sites for outline in self.outlines])
        return Ruler(self.outlines[0].ruler.length, places, sites)


def analysed(team: Team, run: RunReader) -> Analysis:
    most_families = MOST_FAMILIES if run.whole is None else run.terms
    outlines, planes, boxes = [], [], []

    def first_pass() -> Iterator[Baseline]:
        look = partial(_first_look, most_families)
        for outline, plane, box, baseline in run.each(team, look, range(run.pieces)):
            outlines.append(outline)
            note_seams(outlines)
            planes.append(plane)
            if baseline is not None:
                boxes.append(box)
                yield baseline

    baseline = pooled(first_pass(), most_families)
    plane = corners(np.concatenate(planes))
    if baseline is None:
        return Analysis(outlines, plane)
    look = partial(_second_look, baseline, corners(np.concatenate(boxes)))
    second_pass = run.each(team, look, shown_pieces(outlines))
    terms, bins, residuals = next(second_pass)
    for more_terms, more_bins, more_residuals in second_pass:
        terms, bins = np.concatenate([terms, more_terms]), bins + more_bins
        terms = terms[notable(terms, baseline)]
        if residuals and more_residuals:
            residuals += more_residuals
    return Analysis(outlines, plane, JudgedFamilies(baseline, terms, bins), residuals)


def shown_pieces(outlines: list[PieceOutline]) -> list[int]:
    return [number for number, outline in enumerate(outlines) if outline.shown]


def _first_look(
    most_families: int, piece: RunPiece
) -> tuple[PieceOutline, Floats, Floats, Baseline | None]:
    """With the corners around its lattice, and around its residuals."""
    baseline = Baseline.of(piece, most_families) if piece.outline.shown else None
    return piece.outline, corners(piece.plane), corners(shown_residuals(piece)), baseline


def _second_look(
    baseline: Baseline, box: Floats, piece: RunPiece
) -> tuple[TermTable, Bins, ResidualSums | None]:
    terms, bins = tested(piece, baseline)
    kept = notable(terms, baseline)
    for row in np.flatnonzero(kept & terms["beyond"].any(axis=1)).tolist():
        terms["where"][row] = piece.families.where(row)
    return terms[kept], bins, ResidualSums.of(piece, box) if len(box) else None
