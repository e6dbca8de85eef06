"""A target's quenches, as every engine takes them: strings on a graph, and starts to evolve."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints, numbered
from hpc_mlehl.engines.evolution.course import Course
from hpc_mlehl.methods.quench.strings import SiteStrings
from hpc_mlehl.model.forward import Target
from hpc_mlehl.operators.graphs import are_edges
from hpc_mlehl.operators.pauli import PauliStrings
from hpc_mlehl.operators.table import Operators

_TURN_OF_A_UNIT = 0.5  # θ·t; a spin turns by twice that


@dataclass(frozen=True)
class Drive:
    """The starts that evolve under one H(t). Each does so once, through all the `times`."""

    course: Course
    span: slice  # of θ
    initial: Ints  # (start, site)
    times: Floats  # rising
    data_sets: Ints  # (data set, 3): its number, its start and its time


class QuenchedSystem:
    def __init__(self, target: Target) -> None:
        self.target, self.graph, self.sites = target, target.graph, len(target.graph.sites)
        self.terms = SiteStrings.of(target.strings, self.graph.sites)
        self.unit = _TURN_OF_A_UNIT / (max(own.time for own in target.quenches) or 1.0)
        self.drives, first = [], 0
        for number, course in enumerate(target.courses):
            sets = [k for k, own in enumerate(target.quenches) if own.course == number]
            own = [target.quenches[k] for k in sets]
            starts = numbered([quench.initial.tobytes() for quench in own])
            initial = np.array([own[k].initial for k in np.unique(starts, return_index=True)[1]])
            times, stops = np.unique([quench.time for quench in own], return_inverse=True)
            span = slice(first, first := first + course.nodes * len(self.terms))
            places = np.column_stack([sets, starts, stops])
            self.drives.append(Drive(course, span, initial, times, places))
        self._with_factors()

    def _with_factors(self) -> None:
        """Beside each observed pair that is no edge, its two sites are observed alone."""
        wanted, sites = self.target.observed, self.graph.sites
        letters, positions = wanted.strings.compact()
        pairs = np.flatnonzero(np.count_nonzero(letters, axis=1) == 2)
        ends = positions[pairs, :2].reshape(-1, 2)
        is_far = ~are_edges(self.graph, wanted.arrangement.sites(ends))
        pairs, count = pairs[is_far], 2 * int(is_far.sum())
        singles = PauliStrings(ends[is_far].ravel(), letters[pairs, :2].ravel())
        parts = np.arange(count), singles, np.ones(count), np.zeros(count)
        both = wanted.followed_by(Operators.from_terms(*parts, wanted.arrangement))
        self.observed, places = SiteStrings.of(both, sites), both.factors.indices
        self.wanted = places[: len(wanted)]  # among the observed
        self.factors = np.full((len(self.observed), 2), -1)
        self.factors[self.wanted[pairs]] = places[len(wanted) :].reshape(-1, 2)

    @cached_property
    def terms_at(self) -> csr_array:
        """(site, term)."""
        return csr_array(self.terms.incidence(self.sites).T)

    @cached_property
    def observed_at(self) -> csr_array:
        return csr_array(self.observed.incidence(self.sites).T)

    def values(self, drive: Drive, theta: Floats) -> Floats:
        """(node, term)."""
        return theta[drive.span].reshape(-1, len(self.terms))

    def strength(self, drive: Drive, theta: Floats) -> float:
        """How fast the fastest site turns, roughly."""
        return float(np.sqrt((self.terms_at @ self.values(drive, theta).T ** 2).max()))
