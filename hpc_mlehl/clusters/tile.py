"""One tile's part of the expansion: the piece of work that a rank is given.

    θ ≈ Σ_R w_R = Σ_R c_R θ_R,       c_S = Σ_R μ(S, R)

θ_R is the fit of the cluster R alone to the means inside it. This is the gradient of Kikuchi's
entropy, which Cocco and Monasson (arXiv:1110.5416) use for classical spins. The same counting
numbers c combine anything else that the clusters' fits give, such as the inverse response.

A tile owns the clusters that grow from its sites. It fits the smaller clusters inside those for
itself, since that costs little and makes every tile independent of the others.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.clusters.contents import Contents, Shape
from hpc_mlehl.clusters.family import LARGEST_CLOSURE, Closure, Cluster
from hpc_mlehl.clusters.supports import Supports
from hpc_mlehl.engines.dense.fit import Fitted, fit
from hpc_mlehl.interruption import poll

KINDS = 3  # of clusters within an order

_BATCH_ENTRIES, _LARGEST_BATCH = 1 << 15, 128  # a batch of states stays in the cache
_INNER_ACCURACY = 0.1  # of the tolerance, for clusters that count many times over in larger ones


@dataclass(frozen=True)
class Reach:
    """Which clusters take part."""

    order: int
    cap: int  # on their sites


class NoState(Exception):
    """No Gibbs state of one cluster has its means."""

    def __init__(self, rows: list[int]) -> None:
        super().__init__(rows)
        self.rows = rows  # its operators, those with the largest coefficients first


class Tile:
    def __init__(self, supports: Supports, sites: Ints, reach: Reach) -> None:
        self.contents = Contents(supports)
        self.owned: list[Cluster] = []
        # (order, sites): the clusters of each size, also above the cap. See `_share`.
        self.census = np.zeros((reach.order + 1, LARGEST_CLOSURE + 2))
        self._reach, own = reach, set(sites.tolist())
        generations = Closure(self.contents.terms_on).generations(own, reach.order, reach.cap)
        for steps, generation in enumerate(generations):
            poll()
            for cluster in sorted(generation, key=sorted):
                order, share = self._share(cluster, steps, own)
                if share and order <= reach.order:
                    self.census[order, min(len(cluster), LARGEST_CLOSURE + 1)] += share
                    self.owned += [cluster] if len(cluster) <= reach.cap else []

    def _share(self, cluster: Cluster, steps: int, own: set[int]) -> tuple[int, float]:
        """Its order, and how far this tile owns it; roughly, if it is too large to look into."""
        if len(cluster) > self._reach.cap:
            return steps, len(cluster & own) / len(cluster)
        content = self.contents.of(cluster)
        anatomy = content.shape.anatomy
        return anatomy.order, content.sites[anatomy.seed] in own

    def parts(self, cluster: Cluster) -> Iterator[tuple[Cluster, int]]:
        content = self.contents.of(cluster)
        for places, moebius in content.shape.anatomy.parts:
            yield Cluster(map(content.sites.__getitem__, places)), moebius

    def counting_numbers(self, cap: int = LARGEST_CLOSURE) -> dict[Cluster, Floats]:
        """For each cluster, what the owned ones of each order, up to a `cap`, add to its c.

        The axes are (order, kind). The kinds are trees, and even and odd clusters with loops: their
        weights may cancel by accident, and are therefore kept apart.
        """
        counts: dict[Cluster, Floats] = defaultdict(
            lambda: np.zeros((self._reach.order + 1, KINDS))
        )
        for cluster in (cluster for cluster in self.owned if len(cluster) <= cap):
            order = self.contents.of(cluster).shape.anatomy.order
            kind = 0 if len(cluster) <= order + 1 else 1 + len(cluster) % 2
            for part, moebius in [(cluster, 1), *self.parts(cluster)]:
                counts[part][order, kind] += moebius
        return counts

    def fits(self, means: Floats, tolerance: float) -> dict[Cluster, Floats]:
        """For the owned clusters and all inside them: θ, its error and its rounding, as rows.

        Each starts from the sum of the weights inside it, which is wrong only by its own.
        """
        found: dict[Cluster, Floats] = {}
        scratch = np.zeros(len(means))
        for shape, clusters in self._by_shape():
            rows = np.array([self.contents.of(cluster).rows for cluster in clusters])
            start = np.empty(rows.shape)
            for cluster, own, theta in zip(clusters, rows, start, strict=True):
                for part, moebius in self.parts(cluster):
                    scratch[self.contents.of(part).rows] -= moebius * found[part][0]
                theta[:], scratch[own] = scratch[own], 0
            fitted = Fitted(start, start, start, np.zeros(1, dtype=bool))  # of a site without terms
            if shape.supports:
                finer = 1 if shape.anatomy.order == self._reach.order else _INNER_ACCURACY
                fitted = fit(
                    self.contents.observables(shape), means[rows], start, finer * tolerance
                )
            for worst in np.flatnonzero(fitted.failed):
                raise NoState(rows[worst, np.argsort(-abs(fitted.thetas[worst]))].tolist())
            results = np.stack([fitted.thetas, fitted.errors, fitted.rounding], axis=1)
            found.update(zip(clusters, results, strict=True))
        return found

    def _by_shape(self) -> Iterator[tuple[Shape, list[Cluster]]]:
        """Batches of all the clusters that are needed, the smaller ones first."""
        needed, waiting = set(self.owned), list(self.owned)
        while waiting:
            parts = {part for part, _ in self.parts(waiting.pop())} - needed
            needed |= parts
            waiting += parts
        groups = defaultdict(list)
        for cluster in sorted(needed, key=lambda cluster: (len(cluster), sorted(cluster))):
            groups[self.contents.of(cluster).shape].append(cluster)
        for shape, clusters in groups.items():
            size = min(max(_BATCH_ENTRIES >> 2 * shape.sites, 1), _LARGEST_BATCH)
            for first in range(0, len(clusters), size):
                yield shape, clusters[first : first + size]
