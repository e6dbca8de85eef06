"""The inverse curvature among very many local parameters, segment by segment on the ranks.

    sites        ───────────────────────────────────────────
    segment 1          [ margin │ core │ margin ]

A segment inverts the curvature among the parameters on its sites, and gives the rows of those in
its core (a restricted additive Schwarz method). The means come from the whole system's parameters,
so the cuts do not move the optimum. They only blur the steps and the error bars, and the margin
grows until a trial shows that they hardly do.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array

from hpc_mlehl.arrays import Floats, Ints, Mask, take_rows
from hpc_mlehl.methods.gauss_newton.curvature import ROUNDING, FitCurvature, LocalInverse
from hpc_mlehl.methods.gauss_newton.products import gram
from hpc_mlehl.model.prior import WILD_SCATTER
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.neighbourhoods import bisected, is_a_line, within
from hpc_mlehl.parallel.team import Team

MOST_TOGETHER = 4000  # parameters, whose curvature is a dense matrix
_MOST_UNCUT, _CORE_PARAMETERS = 2000, 400
_MARGIN_ON_A_LINE, _MARGIN_ON_A_LATTICE = 8, 3  # steps
_TRUSTED_ERROR = 0.03
_NEGLIGIBLE_CORRELATION = 1e-5
_OPEN_SHARE = 1e-2
_SEGMENTS_A_RANK = 8  # at a time, since each has a copy of its slopes


@dataclass(frozen=True)
class Segments:
    team: Team
    graph: Lattice
    homes: Ints  # each parameter's site, or −1 for a shared one
    cores: list[Ints]

    @classmethod
    def of(cls, team: Team, graph: Lattice, homes: Ints, size: int | str) -> "Segments | None":
        """`size` is the value of --segment-size."""
        local = int(np.count_nonzero(homes >= 0))
        count = local / _CORE_PARAMETERS if size == "auto" and len(homes) > _MOST_UNCUT else 1.0
        count = len(graph.sites) / size if isinstance(size, int) else count
        if count <= 1:
            return None
        return cls(team, graph, homes, bisected(graph.adjacency, math.ceil(math.log2(count))))

    def inverse(self, curvature: FitCurvature, varied: Mask) -> LocalInverse:
        members = varied & (self.homes >= 0)
        margin = _MARGIN_ON_A_LINE if is_a_line(self.graph) else _MARGIN_ON_A_LATTICE
        if not members.any():
            return LocalInverse(csr_array((len(members),) * 2), members, members, 0.0, margin)
        pieces = self._pieces(members, margin)
        while True:
            found = self._inverse(curvature, members, pieces, margin)
            if found.error <= _TRUSTED_ERROR or margin > len(self.graph.sites):
                return found
            pieces = self._pieces(members, margin := 2 * margin)
            if max(len(own) for own, _ in pieces) > MOST_TOGETHER:
                return found

    def _pieces(self, members: Mask, margin: int) -> list[tuple[Ints, Mask]]:
        """Each segment's parameters, and which of them are in its core."""
        by_site = np.flatnonzero(members)[np.argsort(self.homes[members], kind="stable")]
        offsets = np.searchsorted(self.homes[by_site], np.arange(len(self.graph.sites) + 1))
        adjacency, pieces = self.graph.adjacency, []
        for core in self.cores:
            sites = within(adjacency, core, margin)
            numbers = by_site[take_rows(offsets, sites)[1]]
            if (owned := np.isin(self.homes[numbers], core)).any():
                pieces.append((numbers, owned))
        return pieces

    def _inverse(
        self, curvature: FitCurvature, members: Mask, pieces: list[tuple[Ints, Mask]], margin: int
    ) -> LocalInverse:
        lengths, count = curvature.lengths, len(members)
        by_parameter = [csr_array((own @ diags_array(1 / lengths)).T) for own in curvature.slopes]
        least = curvature.doubt @ curvature.moves.power(2) / lengths**2
        least = np.maximum(least, curvature.noisy / WILD_SCATTER**2)
        entries, is_open = [], np.zeros(count, bool)
        for first in range(0, len(pieces), batch := _SEGMENTS_A_RANK * self.team.size):
            some = pieces[first : first + batch]
            items = [
                _SegmentSystem(
                    [
                        _cut(rows[own], w)
                        for rows, w in zip(by_parameter, curvature.weights, strict=True)
                    ],
                    curvature.precision[own] / lengths[own] ** 2,
                    float(least[own].max()),
                    owned,
                )
                for own, owned in some
            ]
            costs = np.array([len(own) ** 3.0 for own, _ in some])
            results = self.team.map("preconditioner", _SegmentSystem.inverted, items, costs)
            for (own, owned), (block, unfixed) in zip(some, results, strict=True):
                entries.append((own[owned][block.row], own[block.col], block.data))
                is_open[own[owned]] = unfixed
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        values /= lengths[rows] * lengths[columns]
        matrix = coo_array((values, (rows, columns)), (count, count)).tocsr()
        matrix = csr_array((matrix + matrix.T) / 2)
        # A draw that is as soft as the errors are, to see what of it comes back.
        trial = matrix @ (np.random.default_rng(0).normal(size=count) * lengths)
        missed = (trial - matrix @ curvature.times(trial)) * lengths
        error = float(np.linalg.norm(missed) / (np.linalg.norm(trial * lengths) or 1))
        return LocalInverse(matrix, members, is_open, error, margin)


def _cut(rows: csr_array, weights: csr_array) -> tuple[csr_array, csr_array]:
    """The slopes of just the means that these parameters move, and their information."""
    means, places = np.unique(rows.indices, return_inverse=True)
    slopes = csr_array((rows.data, places, rows.indptr), (rows.shape[0], len(means)))
    return csr_array(slopes.T), csr_array(weights[means][:, means])


@dataclass(frozen=True)
class _SegmentSystem:
    data_sets: list[tuple[csr_array, csr_array]]  # J and W
    precision: Floats
    least: float  # curvature of a mode that counts as fixed
    owned: Mask

    def inverted(self) -> tuple[coo_array, Mask]:
        """The owned rows, and which of those parameters are open."""
        matrix = np.diag(self.precision) + gram(*zip(*self.data_sets, strict=True))
        values, modes = np.linalg.eigh(matrix)
        fixed = values > max(ROUNDING * values[-1], self.least)
        root = modes[:, fixed] / np.sqrt(values[fixed])
        rows, errors = root[self.owned] @ root.T, np.linalg.norm(root, axis=1)
        rows[abs(rows) < _NEGLIGIBLE_CORRELATION * np.outer(errors[self.owned], errors)] = 0
        return coo_array(rows), np.linalg.norm(modes[self.owned][:, ~fixed], axis=1) > _OPEN_SHARE
