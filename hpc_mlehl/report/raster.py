"""A coarse map of some families on a lattice that is larger than a piece, from one more pass."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.report.baseline import Baseline
from hpc_mlehl.report.lattice_families import LatticeFamilies
from hpc_mlehl.report.passes import Analysis, shown_pieces
from hpc_mlehl.report.pieces import RunPiece, RunReader
from hpc_mlehl.runs.views.bins import Bins

MOST_RASTERS = 9
_MOST_CELLS = 120  # along either side
_SMALLEST_CELL = 2.0  # in bonds, off a square grid: a smaller one may hold no term of a family


@dataclass(frozen=True)
class Raster:
    """Cells over the plane of the first two coordinates."""

    corner: Floats
    size: Floats
    names: list[str]  # of the families
    values: Floats  # (family, x, y): the term farthest from the family's level, or NaN
    outliers: Floats  # (outlier, 3): its family's place among these, x and y


def rastered(team: Team, run: RunReader, found: Analysis) -> Raster:
    judged = found.families
    assert judged is not None
    shown = np.sort(judged.foremost(MOST_RASTERS))
    corner, size = found.plane[0] - 0.5, found.plane[1] - found.plane[0] + 1
    smallest = 1.0 if (found.plane == found.plane.round()).all() else _SMALLEST_CELL
    cell = np.maximum(np.ceil(size / _MOST_CELLS), smallest)
    shape = np.ceil(size / cell).astype(np.int64)
    ringed = np.concatenate([judged.outliers(family)["key"] for family in shown.tolist()])
    look = partial(_look, judged.baseline, shown, ringed, corner, cell, shape)
    low, high = np.full((2, len(shown), *shape), np.nan)
    outliers = []
    for bins, rings in run.each(team, look, shown_pieces(found.outlines)):
        low.flat[bins.numbers] = np.fmin(low.flat[bins.numbers], bins.low)
        high.flat[bins.numbers] = np.fmax(high.flat[bins.numbers], bins.high)
        outliers.append(rings)
    level, names = judged.level[shown, None, None], [judged.shapes[k].name for k in shown]
    farthest = np.where(high - level > level - low, high, low)
    return Raster(corner, cell * shape, names, farthest, np.concatenate(outliers))


def _look(
    baseline: Baseline,
    shown: Ints,
    ringed: Ints,
    corner: Floats,
    cell: Floats,
    shape: Ints,
    piece: RunPiece,
) -> tuple[Bins, Floats]:
    families, family = piece.families, baseline.families_of(piece)
    assert isinstance(families, LatticeFamilies)
    rows = np.flatnonzero(np.isin(family, shown))
    panel, values = np.searchsorted(shown, family[rows]), piece.values[rows]
    points = piece.plane[families.support[rows, 0]]
    x, y = ((points - corner) // cell).astype(np.int64).T
    cells = np.asarray(np.ravel_multi_index((panel, x, y), (len(shown), *shape)))
    rings = np.column_stack([panel, points])[np.isin(piece.keys[rows], ringed)]
    return Bins.of(cells, values, values), rings
