"""Passes of the expansion over a task's lattice, and the error of what they leave out."""

from dataclasses import replace
from time import perf_counter

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.clusters.expansion import series
from hpc_mlehl.methods.clusters.expansion.expansion import Expansion
from hpc_mlehl.methods.clusters.expansion.family import LARGEST_CLOSURE
from hpc_mlehl.methods.clusters.expansion.growth import Reach
from hpc_mlehl.methods.clusters.expansion.jobs import (
    RESPONSE_SITES,
    Expand,
    InvertResponse,
    Observe,
    added,
)
from hpc_mlehl.methods.clusters.expansion.loops import loop_error
from hpc_mlehl.methods.clusters.expansion.supports import Supports
from hpc_mlehl.methods.clusters.expansion.tile import KINDS
from hpc_mlehl.methods.clusters.state import FIRST_ORDER, ClusterAccuracy, Pass, Series
from hpc_mlehl.model.basis import Basis
from hpc_mlehl.model.error_norm import ErrorNorm
from hpc_mlehl.model.reach.sparse_fields import Anchors, far_polarisations, field_errors
from hpc_mlehl.model.reach.transmission import Transmissions
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.parallel.team import Team

_CHECKPOINT_SECONDS = 60.0  # of each rank's work, roughly
_SLOWER_THAN_FORECAST = 4.0
_UNPOLARISED = 1e-6  # a smaller ⟨σ⟩ vanishes by symmetry, and will at any order


class Passes:
    def __init__(self, team: Team, basis: Basis) -> None:
        self._basis, self.sites = basis, basis.operators.sites_in_use
        self.expansion = Expansion(team, Supports.of(basis.operators, self.sites))
        self._edges: tuple[Floats, Transmissions] | None = None  # the latest, with its means

    def begun(self, accuracy: ClusterAccuracy) -> Pass:
        sums = np.zeros((KINDS * (accuracy.order + 1) + 2, len(self._basis.operators)))
        return Pass(accuracy, 0, sums, np.zeros((accuracy.order + 1, LARGEST_CLOSURE + 2)))

    def carried_on(self, so_far: Pass, means: Floats) -> Pass:
        """With a further minute's tiles. Where a pass is broken off changes none of its bits."""
        expansion, reach, started = self.expansion, so_far.accuracy.reach, perf_counter()
        tiles, ranks, done = expansion.tiles(reach), expansion.team.size, so_far.tiles
        sums, census = so_far.sums.copy(), so_far.census.copy()
        # The forecast is for warm states and loose tolerances, so the clock soon takes its place.
        each = _SLOWER_THAN_FORECAST * expansion.forecast(reach).seconds / len(tiles)
        left = _CHECKPOINT_SECONDS
        while done == so_far.tiles or (done < len(tiles) and left > each):
            due = tiles[done:][: max(int(left / max(each, 1e-6)), 1) * ranks]
            for found in expansion.run(self.job(means, so_far.accuracy), due, reach.order):
                sums[:, found.rows] += found.values
                census += found.census
            done, spent = done + len(due), perf_counter() - started
            each, left = spent * ranks / (done - so_far.tiles), _CHECKPOINT_SECONDS - spent
        return Pass(so_far.accuracy, done, sums, census)

    def is_whole(self, so_far: Pass) -> bool:
        return so_far.tiles == len(self.expansion.tiles(so_far.accuracy.reach))

    def job(self, means: Floats, accuracy: ClusterAccuracy) -> Expand:
        return Expand(self.expansion.supports, means, accuracy.reach, accuracy.tolerance)

    def inverse_response(self, means: Floats, accuracy: ClusterAccuracy) -> csr_array:
        small = replace(accuracy, cap=min(accuracy.cap, self._response_sites))
        job, tiles = InvertResponse(self.job(means, small)), self.expansion.tiles(small.reach)
        return added(self.expansion.run(job, tiles, small.order))

    @property
    def _response_sites(self) -> int:
        """Enough for every term, and for a site beside it."""
        return max(RESPONSE_SITES, int(np.diff(self.expansion.supports.members.indptr).max()) + 1)

    def left_out(self, whole: Pass, means: Floats, norm: ErrorNorm) -> tuple[Series, float, float]:
        """What the pass shows of the series; the expansion's error; and that of distant fields."""
        reach, basis = whole.accuracy.reach, self._basis
        weights = whole.sums[:-2].reshape(reach.order + 1, KINDS, -1)
        sizes = np.array(
            [sum(norm.of(basis.term_coefficients(w)) for w in kinds) for kinds in weights]
        )
        rest = series.remainder(sizes, series.skipped_shares(whole.census, reach.cap))
        spins = self._spins(means, whole.accuracy)
        if spins is not None or self._edges is None or self._edges[0] is not means:
            self._edges = means, Transmissions.of(basis.operators, self.sites, means, spins)
        edges, per_theta = self._edges[1], 1 / basis.least_scale
        if edges.are_ordered:
            edges = edges.fitted_by(basis.operators, self.sites, weights.sum(axis=(0, 1)))
        loops = loop_error(self.expansion.team, self.expansion.supports, edges, reach)
        closable, too_large = (
            norm.of_length(per_theta * length, per_theta * largest)
            for length, largest in zip(
                (loops.closable, loops.beyond_cap), loops.largest, strict=True
            )
        )
        # The loops are among the clusters that the series foresees, so the larger estimate holds.
        beyond_cap = max(rest.skipped, too_large)
        in_all = max(rest.later + rest.skipped, closable + too_large)

        errors, steps = field_errors(Anchors.of(basis.operators, self.sites, means), edges)
        unheld, never_held = (
            norm.of_length(float(np.linalg.norm(far)), float(far.max(initial=0)))
            for far in (
                per_theta * errors[steps > most]
                for most in (min(reach.order, reach.cap - 1), reach.cap - 1)
            )
        )
        found = Series(sizes, whole.census, rest.ratio, beyond_cap + never_held, loops.sites)
        return found, beyond_cap if self._is_exhausted(whole) else in_all, unheld

    def attenuation(self, means: Floats, theta: Floats) -> float:
        """A site's, along a path of the strongest edges."""
        operators = self._basis.operators
        edges = Transmissions.of(operators, self.sites, means).fitted_by(
            operators, self.sites, theta
        )
        strengths = edges.persistent(edges.strengths, np.arange(len(edges.strengths)))
        return -float(np.log(np.sort(strengths)[-len(self.sites) :].clip(1e-300)).mean())

    def unseen_polarisations(self, means: Floats, order: int, strings: Operators) -> Floats:
        """From fields that no cluster of this order holds together with these short strings."""
        operators = self._basis.operators
        anchors = Anchors.of(operators, self.sites, means)
        edges = Transmissions.of(operators, self.sites, means)
        return far_polarisations(anchors, edges, max(order - 2, 1), strings, self.sites)

    def _spins(self, means: Floats, accuracy: ClusterAccuracy) -> Floats | None:
        """Each site's ⟨σ⟩ by small clusters; None if all are among the means."""
        measured = np.count_nonzero(self._basis.operators.strings.width == 1)
        if measured == 3 * len(self.sites):
            return None
        small = replace(accuracy, cap=min(accuracy.cap, self._response_sites))
        spins = self._observed_spins(means, replace(small, order=FIRST_ORDER))
        if small.order > FIRST_ORDER and np.count_nonzero(abs(spins) > _UNPOLARISED) > measured:
            return self._observed_spins(means, small)
        return spins

    def _observed_spins(self, means: Floats, accuracy: ClusterAccuracy) -> Floats:
        labels = [f"{letter}{site}" for site in self.sites.tolist() for letter in "XYZ"]
        spins = Supports.of(parse_operators(labels, self._basis.operators.arrangement), self.sites)
        job = Observe(self.job(means, accuracy), spins, with_slopes=False)
        seen = self.expansion.run(job, self.expansion.tiles(accuracy.reach), accuracy.order)
        return np.asarray(added([part.means for part in seen])[:-1].sum(axis=0).reshape(-1, 3))

    def _is_exhausted(self, whole: Pass) -> bool:
        """Whether there are no larger clusters, as in a small system."""
        reach = whole.accuracy.reach
        if self.expansion.supports.sites > reach.cap:
            return not whole.census[-1].any()
        return not self.expansion.forecast(Reach(reach.order + 1, reach.cap)).census[-1].any()
