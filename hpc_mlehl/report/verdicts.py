"""Which families are present, and which are uneven, by more than chance among so many terms.

A family's deviations from zero, and then from its median, are tested in units of their errors:
each term against a Bonferroni-corrected normal threshold, their squares together by a χ² test, and
their sums over stretches of the family, which find a step or a drift. The verdict is known only
after the last piece, so each term is tested against all three, and the farthest from each are kept.
"""

from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri, ndtri

from hpc_mlehl.arrays import Floats, Ints, Mask, Tensor
from hpc_mlehl.report.baseline import Baseline
from hpc_mlehl.report.pieces import RunPiece
from hpc_mlehl.runs.views.bins import BINS, Bins
from hpc_mlehl.runs.views.drawing import MOST_MARKERS

_MOST_LISTED, _LARGEST_LISTED = 150, 20  # coefficients: all of so many, or else the largest
_MOST_OUTLIERS_LISTED = 40
_MOST_OUTLIERS = 50  # that are marked in one family
_FALSE_ALARM = 0.003  # the chance that one kind of test flags anything in a whole run
# Error bars are approximate, and neighbours' errors correlated, which a long chain would detect.
_POOLING_SLACK = 1.25
_BIAS = 0.1  # in standard errors: the part of an error that no averaging is trusted to remove
_STRETCHES = (1, 2, 8, 32)  # the parts that a family is cut into, to find a step or a drift
_EXCEPTIONAL_SHARE = 0.25  # any more are no exceptions
_FEWEST_FOR_SCATTER = 20  # terms, to tell how far a disordered family usually strays


class Verdict(IntEnum):
    """Of a family, apart from its outliers."""

    UNJUDGED = 0
    ZERO = 1
    UNIFORM = 2
    VARYING = 3


TermTable = NDArray[np.void]  # a structured array with these columns:
_COLUMNS: list[Any] = [
    ("label", object),
    ("where", object),  # its sites, if it may be an outlier
    ("key", int),
    ("family", int),
    ("place", int),
    ("value", float),
    ("distance", float),  # from its family's median
    ("stderr", float),  # NaN if unknown, as is the next
    ("error", float),  # statistical and numerical together
    ("beyond", bool, len(Verdict)),  # whether it is an outlier, should its family get that verdict
]


def chance_limit(trials: float) -> float:
    """The number of standard errors that none of so many is likely to exceed by chance."""
    return float(-ndtri(_FALSE_ALARM / (2 * trials)))


def _threshold(baseline: Baseline) -> float:
    return chance_limit(baseline.estimates + len(baseline.long_estimates))


def tested(piece: RunPiece, baseline: Baseline) -> tuple[TermTable, Bins]:
    """A piece's terms, and its part in the sums that decide on their families."""
    family, values, weights = baseline.families_of(piece), piece.values, piece.weights.copy()
    counts = baseline.long_estimates
    weights[piece.long_ties >= 0] = [1 / max(counts[pair], 1) for pair in piece.long_estimates()]
    (errors, numerical), deviations = piece.errors, values - baseline.level[family]
    # The term that sets the scale has no error of its own, but the level that it is held to has.
    noise = np.maximum(errors, baseline.typical_error[family])
    threshold, beyond = _threshold(baseline), np.zeros((len(values), len(Verdict)), bool)
    # The scatter is itself an estimate, so a disordered family gets the slack too.
    scatter = _POOLING_SLACK * np.maximum(baseline.scatter[family], noise)
    beyond[:, Verdict.VARYING] = abs(deviations) > threshold * scatter
    sums: dict[str, Tensor] = {"weight": weights, "square": deviations**2}
    hypotheses = {Verdict.ZERO: (values, errors), Verdict.UNIFORM: (deviations, noise)}
    for verdict, (misses, unit) in hypotheses.items():
        sigmas = misses / unit
        beyond[:, verdict] = abs(sigmas) > threshold
        usual = weights * ~beyond[:, verdict]
        sums[f"{verdict.name} weight"] = usual
        sums[f"{verdict.name} sigmas"] = usual * sigmas
        sums[f"{verdict.name} squares"] = usual * sigmas**2
        sums[f"{verdict.name} systematic"] = usual * (_BIAS + numerical / unit)
    sums |= {f"{verdict.name} outliers": beyond[:, verdict] for verdict in Verdict}
    sums["usual value"] = values * ~beyond[:, Verdict.UNIFORM]
    stderr = np.full(len(values), np.nan) if piece.stderr is None else piece.stderr
    sums |= {"held": stderr == 0, "open": np.isinf(stderr)}

    followed = family >= 0
    terms = np.zeros(len(values), _COLUMNS)
    terms["label"], terms["key"], terms["family"] = piece.labels, piece.keys, family
    terms["place"], terms["value"], terms["distance"] = piece.places, values, abs(deviations)
    terms["stderr"] = stderr
    terms["error"], terms["beyond"] = errors, beyond & followed[:, None]
    rows, sums = family[followed], {name: summand[followed] for name, summand in sums.items()}
    ends = np.array([baseline.first[rows], baseline.last[rows]])
    return terms, Bins.along(rows, piece.places[followed], ends, values[followed], **sums)


def notable(terms: TermTable, baseline: Baseline) -> Mask:
    """Those that the page may name or draw singly. Their number does not grow with the system."""
    family, kept = terms["family"], np.zeros(len(terms), bool)
    kept[_largest(terms)[:_MOST_LISTED]] = True
    small = (baseline.sizes[family] <= MOST_MARKERS) & (family >= 0)
    kept[_farthest(terms, small, MOST_MARKERS)] = True
    for verdict in Verdict:
        kept[_farthest(terms, terms["beyond"][:, verdict], _MOST_OUTLIERS)] = True
    return kept


def _largest(terms: TermTable) -> Ints:
    return np.lexsort((terms["key"], -abs(terms["value"])))


def _along_axis(terms: TermTable) -> TermTable:
    return np.asarray(terms[np.argsort(terms["place"], kind="stable")])


def _farthest(terms: TermTable, which: Mask, most: int) -> Ints:
    """Up to so many of these terms from each family, the farthest from its median first."""
    rows, family = np.flatnonzero(which), terms["family"]
    rows = rows[np.lexsort((terms["place"][rows], -terms["distance"][rows], family[rows]))]
    ranks = np.arange(len(rows)) - np.searchsorted(family[rows], family[rows])
    return np.asarray(rows[ranks < most])


class JudgedFamilies:
    """All that the page says of the families. Vectors follow them."""

    def __init__(self, baseline: Baseline, terms: TermTable, bins: Bins) -> None:
        """From the `notable` terms, and the sum of all pieces' bins."""
        self.baseline, self.terms, self.bins = baseline, terms, bins
        self.shapes, self.level = list(baseline.shapes.values()), baseline.level
        self.threshold = _threshold(baseline)  # in errors, for a term to stand out
        self.sizes = bins.totals("count").astype(np.int64)
        self.mean = bins.totals("value") / self.sizes
        variance = bins.totals("square") / self.sizes - (self.mean - self.level) ** 2
        self.spread = np.sqrt(variance.clip(0))
        self.tied = (self.sizes > 1) & np.isclose(bins.totals("weight"), 1)
        self.held = bins.totals("held") == self.sizes
        self.open_counts = bins.totals("open").astype(np.int64)
        self.typical_error: Floats | None = None  # unless every term's error is known
        self.verdicts = np.full(len(self), Verdict.UNJUDGED)
        if not np.isnan(bins.totals("ZERO systematic")).any():
            self.typical_error, tried = baseline.typical_error, [Verdict.ZERO, Verdict.UNIFORM]
            self.verdicts = np.select([self._holds(v) for v in tried], tried, Verdict.VARYING)
        counts = np.choose(self.verdicts, [bins.totals(f"{v.name} outliers") for v in Verdict])
        scatter_unknown = (self.verdicts == Verdict.VARYING) & (self.sizes < _FEWEST_FOR_SCATTER)
        counts[scatter_unknown | self.held | (counts > _EXCEPTIONAL_SHARE * self.sizes)] = 0
        self.outlier_counts = counts.astype(np.int64)
        self.present = (self.verdicts > Verdict.ZERO) | (self.outlier_counts > 0)

    def __len__(self) -> int:
        return len(self.shapes)

    @cached_property
    def ranked(self) -> Ints:
        """The families that matter first: those present, by their largest term."""
        extremes = Bins.of(self.bins.numbers // BINS, self.bins.low, self.bins.high)
        norms = np.array([shape.norm for shape in self.shapes])
        return np.lexsort((-np.maximum(-extremes.low, extremes.high) * norms, ~self.present))

    def foremost(self, most: int) -> Ints:
        """Up to so many of those present, or of all if none is."""
        return self.ranked[: min(self.present.sum() or most, most)]

    def word(self, family: int) -> str:
        """A family's verdict as the report prints it."""
        verdict = Verdict(self.verdicts[family])
        if count := self.open_counts[family]:
            return "open" if count == self.sizes[family] else "partly open"
        if self.held[family]:
            return "held"
        if verdict is Verdict.UNIFORM and self.sizes[family] == 1:
            return "present"
        if verdict is Verdict.UNIFORM and self.tied[family]:
            return "tied"
        return ("not judged", "zero", "uniform", "varies")[verdict]

    def usual(self, family: int) -> float:
        """The mean of a uniform family without its outliers."""
        count = self.sizes[family] - self.outlier_counts[family]
        return float(self.bins.totals("usual value")[family] / count)

    def are_outliers(self, terms: TermTable) -> Mask:
        beyond = terms["beyond"][np.arange(len(terms)), self.verdicts[terms["family"]]]
        return np.asarray(beyond & (self.outlier_counts[terms["family"]] > 0))

    def members(self, family: int) -> TermTable:
        """Its notable terms along the axis, which are all if it has up to `MOST_MARKERS`."""
        return _along_axis(self.terms[self.terms["family"] == family])

    def outliers(self, family: int) -> TermTable:
        """The farthest first, and not all if they are many."""
        terms = self.members(family)
        return terms[_farthest(terms, self.are_outliers(terms), _MOST_OUTLIERS)]

    def listed_outliers(self) -> TermTable:
        """Along the axis. If they are many, every family's farthest goes before any's second."""
        uneven = self.ranked[self.outlier_counts[self.ranked] > 0][:_MOST_OUTLIERS_LISTED]
        found = [self.outliers(family) for family in uneven.tolist()]
        ranks = np.concatenate([np.arange(len(own)) for own in found])
        terms = np.concatenate(found)[np.argsort(ranks, kind="stable")[:_MOST_OUTLIERS_LISTED]]
        return _along_axis(terms)

    def listed_terms(self, total: int) -> TermTable:
        """All `total` of the run in the order of its results, or the largest if they are many."""
        if len(self.terms) == total <= _MOST_LISTED:
            return self.terms[np.argsort(self.terms["key"])]
        return self.terms[_largest(self.terms)[:_LARGEST_LISTED]]

    def _holds(self, verdict: Verdict) -> Mask:
        """Whether noise accounts for all but a few of each family's deviations from the verdict."""

        def total(name: str, parts: int = 1) -> Floats:
            return self.bins.totals(f"{verdict.name} {name}", parts)

        chi_squared = chdtri(np.maximum(total("weight"), 1), _FALSE_ALARM / len(self))
        holds = total("squares") <= _POOLING_SLACK**2 * chi_squared
        holds &= total("outliers") <= _EXCEPTIONAL_SHARE * self.sizes
        chance = _POOLING_SLACK * chance_limit(len(self) * sum(_STRETCHES))
        for parts in _STRETCHES:
            allowed = chance * np.sqrt(total("weight", parts)) + total("systematic", parts)
            holds &= (abs(total("sigmas", parts)) <= allowed).reshape(-1, parts).all(axis=1)
        return np.asarray(holds)
