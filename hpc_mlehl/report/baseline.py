"""The first pass over the pieces: which families there are, and what is usual in each.

A median cannot be added up, so a family's level is the median of its pieces' medians. Its scatter
joins that within the pieces with that among them.
"""

from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.report.pieces import RunPiece
from hpc_mlehl.runs.views.bins import Bins
from hpc_mlehl.runs.views.families import FamilyShape

_SIGMAS_PER_MAD = 1.4826  # a Gaussian's σ over its median absolute deviation


@dataclass(frozen=True)
class Baseline:
    """Of one piece, or of all: then the terms are held to it. Vectors follow the families."""

    shapes: dict[int, FamilyShape]  # by their hashes, the narrowest first
    sizes: Floats
    level: Floats  # the median, which one weak bond does not move
    scatter: Floats
    typical_error: Floats
    first: Floats  # place, as is the next
    last: Floats
    terms: int  # also those of families that are not followed
    estimates: float  # independent ones, apart from the long ties
    long_estimates: Counter[tuple[int, int]]  # their terms; see `RunPiece.long_estimates`

    @classmethod
    def of(cls, piece: RunPiece, most_families: int) -> "Baseline":
        """Of a piece's largest families."""
        families, family = piece.families, piece.families.family
        kept = np.sort(np.argsort(-families.sizes, kind="stable")[:most_families])
        level, ends = _medians(piece.values, family), Bins.of(family, piece.places, piece.places)
        return cls(
            shapes=families.shapes(kept, piece.labels),
            sizes=families.sizes[kept].astype(np.float64),
            level=level[kept],
            scatter=_SIGMAS_PER_MAD * _medians(abs(piece.values - level[family]), family)[kept],
            typical_error=_medians(piece.errors[0], family)[kept],
            first=ends.low[kept],
            last=ends.high[kept],
            terms=len(family),
            estimates=piece.weights.sum(),
            long_estimates=Counter(piece.long_estimates()),
        )

    def families_of(self, piece: RunPiece) -> Ints:
        """Each term's family among these, or −1."""
        numbers, own = {word: number for number, word in enumerate(self.shapes)}, piece.families
        return np.array([numbers.get(w, -1) for w in own.hashes[own.examples].tolist()])[own.family]


def pooled(pieces: Iterable[Baseline], most_families: int) -> Baseline | None:
    """Of pieces along the axis, for the first so many families that it meets. None of no pieces."""
    met: dict[int, _MetFamily] = {}
    terms, estimates, long_estimates = 0, 0.0, Counter[tuple[int, int]]()
    for own in pieces:
        figures = np.column_stack([own.sizes, own.level, own.scatter, own.typical_error])
        for k, (word, shape) in enumerate(own.shapes.items()):
            if word in met or len(met) < most_families:
                family = met.setdefault(word, _MetFamily(shape, own.first[k], 0, array("d")))
                family.last = own.last[k]
                family.figures.extend(figures[k])
        terms, estimates = terms + own.terms, estimates + own.estimates
        long_estimates.update({k: n for k, n in own.long_estimates.items() if k[0] in met})
    if not met:
        return None
    met = dict(sorted(met.items(), key=lambda item: item[1].shape.width))
    shapes = {word: family.shape for word, family in met.items()}
    sizes, level, scatter, error, first, last = np.transpose([f.pooled() for f in met.values()])
    return Baseline(
        shapes, sizes, level, scatter, error, first, last, terms, estimates, long_estimates
    )


@dataclass
class _MetFamily:
    shape: FamilyShape
    first: float
    last: float
    figures: "array[float]"  # each piece's size, level, scatter and typical error, packed tightly

    def pooled(self) -> list[float]:
        sizes, levels, scatters, errors = np.reshape(self.figures, (-1, 4)).T
        if len(sizes) == 1:
            return [*self.figures, self.first, self.last]

        def median(values: Floats) -> float:
            return float(_medians(values, np.zeros(len(sizes), np.int64), sizes)[0])

        level = median(levels)
        scatter = np.hypot(median(scatters), _SIGMAS_PER_MAD * median(abs(levels - level)))
        return [sizes.sum(), level, scatter, median(errors), self.first, self.last]


def _medians(values: Floats, groups: Ints, weights: Floats | None = None) -> Floats:
    """The weighted median of each group."""
    weights = np.ones(len(values)) if weights is None else weights
    order, totals = np.lexsort((values, groups)), np.bincount(groups, weights)
    below, halfway = np.cumsum(weights[order]), np.cumsum(totals) - totals / 2
    lower, upper = np.searchsorted(below, halfway), np.searchsorted(below, halfway, "right")
    return np.asarray((values[order[lower]] + values[order[upper]]) / 2)
