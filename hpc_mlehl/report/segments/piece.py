"""One segment as the report sees it: the terms that it owns, their families and their errors."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.report.chart import Chart, chart_for
from hpc_mlehl.report.families import Families, group_in_line
from hpc_mlehl.report.lattice_families import LatticeFamilies, group_on
from hpc_mlehl.report.residuals import shown_residuals
from hpc_mlehl.report.verdicts import is_noisy
from hpc_mlehl.segments.line import Line
from hpc_mlehl.segments.parts import SegmentFit
from hpc_mlehl.segments.publishing import OwnedResults
from hpc_mlehl.segments.segment import Segment

_MOST_DIRECTIONS = 6  # families for each set of letters, if a lattice's numbering is regular


class Grouping(Enum):
    """What makes a family. It must not depend on the segment, so no lattice is recognised."""

    CHAIN = auto()
    STEPS = auto()  # a lattice whose bonds repeat along the line
    SPACE = auto()  # one with coordinates
    LETTERS = auto()

    @classmethod
    def of(cls, segment: Segment) -> "Grouping":
        operators, lattice = segment.terms.operators, segment.data.lattice
        if (chart := chart_for(operators, lattice)) is None:
            return cls.CHAIN
        if chart.lattice is lattice and chart.lattice.coordinates is not None:
            return cls.SPACE
        regular = len(group_in_line(operators)) <= _MOST_DIRECTIONS * len(_by_letters(operators))
        return cls.STEPS if regular and operators.arrangement.along_chain else cls.LETTERS


def _by_letters(operators: Operators) -> LatticeFamilies:
    no_edges = np.empty((0, 2), np.int64)
    return group_on(Chart(Lattice(operators.sites_in_use, no_edges)), operators)


@dataclass(frozen=True)
class Outline:
    """What every segment needs to know of the whole run."""

    line: Line
    grouping: Grouping
    relative_error: float | None  # numerical; None if the run is not judged
    seam_error: float


@dataclass(frozen=True)
class Piece:
    """Vectors follow the owned terms. Without a `fit`, the share's zeros mean nothing."""

    number: int
    outline: Outline
    segment: Segment
    share: OwnedResults
    fit: SegmentFit | None

    @cached_property
    def operators(self) -> Operators:
        return self.segment.terms.operators.take(np.flatnonzero(self.segment.owned))

    @cached_property
    def core(self) -> range:
        return self.outline.line.core(self.number)

    def places(self, positions: Ints) -> Ints:
        """On the whole line."""
        return np.asarray(self.outline.line.places(self.number)[positions])

    @cached_property
    def families(self) -> Families:
        grouping, lattice = self.outline.grouping, self.segment.data.lattice
        if grouping is Grouping.SPACE and lattice is not None:
            return group_on(Chart(lattice), self.operators)
        if grouping is Grouping.LETTERS:
            return _by_letters(self.operators)
        return group_in_line(self.operators)

    @property
    def plane(self) -> Floats:
        """The first two coordinates of its lattice's sites; none unless they are known."""
        lattice = self.segment.data.lattice
        if lattice is None or lattice.coordinates is None:
            return np.empty((0, 2))
        return lattice.coordinates[:, :2]

    @property
    def own_error(self) -> float:
        """Numerical, relative to its coefficients; NaN before the fit has an estimate."""
        report = self.fit and self.fit.state.best_report
        return report.errors.total if report else np.nan

    @cached_property
    def errors(self) -> tuple[Floats, Floats] | None:
        """Each term's whole error and the numerical part of that, if the run knows them."""
        outline, stderr, operators = self.outline, self.share.stderr, self.operators
        known = not is_noisy(self.segment.data) if stderr is None else np.isfinite(stderr).all()
        if outline.relative_error is None or self.fit is None or not known:
            return None
        # One term may carry a whole site's part of the error, or next to a cut a whole seam's.
        relative = max(outline.relative_error, float(np.fmin(self.own_error, 1)))
        from_cut = np.minimum(operators.start - self.core.start, self.core.stop - operators.stop)
        of_seam = outline.seam_error * (from_cut < self.fit.round.margin)
        size = np.linalg.norm(self.share.coefficients * operators.norms) or 1
        of_site = relative / np.sqrt(len(self.segment.sites))
        numerical = size * np.hypot(of_site, of_seam) / operators.norms
        return numerical if stderr is None else np.hypot(stderr, numerical), numerical

    @property
    def long_ties(self) -> Ints:
        """Each term's tie among those that reach across segments, or −1."""
        assert self.fit is not None
        return self.fit.results.long_tie

    @cached_property
    def local_shares(self) -> Floats:
        """A family's tied terms are one estimate, and share its weight. Long ties get none here."""
        shares, families = 1.0 * (self.long_ties < 0), self.families
        if (ansatz := self.segment.ansatz) is None:
            return np.asarray(shares)
        pairs = ansatz.ties[self.segment.owned] * len(families) + families.family
        _, pair, counts = np.unique(pairs, return_inverse=True, return_counts=True)
        return np.asarray(shares / counts[pair])

    @cached_property
    def measured(self) -> Ints:
        """The rows of the measured operators that start in the core."""
        return np.flatnonzero(self.segment.data.operators.starts_in(self.core))

    @cached_property
    def residuals(self) -> tuple[Ints, Floats]:
        """Those to show, and before them their places."""
        data, values = self.segment.data, np.full(len(self.segment.data), np.nan)
        if self.share.residuals is not None:
            values[self.measured] = self.share.residuals  # a margin is wider than any operator
        shown = shown_residuals(np.isfinite(values), data, len(self.segment.terms))
        return self.places(data.operators.start[shown]), values[shown]
