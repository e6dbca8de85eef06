"""The residuals that the page shows, summed piece by piece."""

from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.report.pieces import RunPiece
from hpc_mlehl.runs.views.bins import Bins

_MOST_POINTS = 1500  # any more are drawn as bands
_HISTOGRAM_BINS = 41


def shown_residuals(piece: RunPiece) -> Floats:
    """(residual, 2): its operator's first site, and its value."""
    data, shown = piece.data, np.isfinite(piece.residuals)
    if data.held_out is not None and (held_out := shown & data.held_out).any():
        others_matched = piece.fitted_terms + held_out.sum() == len(data)
        shown = held_out if others_matched else shown  # or they would only pile up at zero
    sites = data.operators.arrangement.sites(data.operators.start[shown])
    return np.column_stack([sites, piece.residuals[shown]])


@dataclass(frozen=True)
class ResidualSums:
    points: Floats  # the first few of `shown_residuals`
    bins: Bins
    histogram: Ints
    edges: Floats
    noisy: bool  # then they are in units of σ

    @classmethod
    def of(cls, piece: RunPiece, box: Floats) -> "ResidualSums":
        """`box` has the corners around all pieces' points."""
        points = shown_residuals(piece)
        sites, values = points.T
        bins = Bins.along(0, sites, box[:, 0], values, square=values**2)
        edges = np.histogram_bin_edges(box[:, 1], _HISTOGRAM_BINS)
        return cls(points[:_MOST_POINTS], bins, np.histogram(values, edges)[0], edges, piece.noisy)

    def __add__(self, other: "ResidualSums") -> "ResidualSums":
        points = np.concatenate([self.points, other.points])[:_MOST_POINTS]
        histogram = self.histogram + other.histogram
        return ResidualSums(points, self.bins + other.bins, histogram, self.edges, self.noisy)
