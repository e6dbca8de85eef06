"""One tile's part of the expansion: the piece of work that a rank is given.

    θ ≈ Σ_R w_R = Σ_R c_R θ_R,       c_S = Σ_R μ(S, R)

θ_R is the fit of the cluster R alone to the means inside it. This is the gradient of Kikuchi's
entropy, which Cocco and Monasson (arXiv:1110.5416) use for classical spins. The same counting
numbers c combine anything else that the clusters' fits give, such as the inverse response.

A tile owns the clusters that grow from its sites. It fits the smaller clusters inside those for
itself, since that costs little and makes every tile independent of the others.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, offsets_of
from hpc_mlehl.engines.dense.fit import BatchFit, fit
from hpc_mlehl.interruption import poll
from hpc_mlehl.methods.clusters.expansion.contents import Contents, Part, Shape, parts_of
from hpc_mlehl.methods.clusters.expansion.family import LARGEST_CLOSURE
from hpc_mlehl.methods.clusters.expansion.growth import Alike, Reach

KINDS = 3  # of clusters within an order

_INNER_ACCURACY = 0.1  # of the tolerance, for clusters that count many times over in larger ones


class NoState(Exception):
    """No Gibbs state of one cluster has its means."""

    def __init__(self, rows: list[int]) -> None:
        super().__init__(rows)
        self.rows = rows  # its operators, those with the largest coefficients first


@dataclass(frozen=True)
class Group(Alike):
    """All of a tile's clusters of one shape."""

    owned: Ints  # which of them
    parts: list[tuple[Part, Ints]]  # and for each cluster, which that is in the group of its shape


class Tile:
    """The `owned` clusters and all inside them, in `groups` with the smaller clusters first."""

    def __init__(self, contents: Contents, owned: list[Alike], reach: Reach) -> None:
        self.contents, self._reach = contents, reach
        # By shape: the clusters that are needed, and where a larger group wants their numbers.
        wanted: dict[Shape, list[tuple[Alike, Ints | None]]] = defaultdict(list)
        for alike in owned:
            wanted[alike.shape].append((alike, None))
        self.groups: list[Group] = []
        for size in range(max((shape.sites for shape in wanted), default=0), 0, -1):
            for shape in sorted(shape for shape in wanted if shape.sites == size):
                poll()
                self.groups.append(group := _distinct(shape, wanted.pop(shape)))
                for part, numbers in group.parts:
                    inside = Alike(part.shape, group.sites[:, part.sites], group.rows[:, part.rows])
                    wanted[part.shape].append((inside, numbers))
        self.groups.reverse()

    def counting_numbers(self, cap: int = LARGEST_CLOSURE) -> dict[Shape, Floats]:
        """For each cluster, what the owned ones of each order, up to a `cap`, add to its c.

        The axes are (cluster, order, kind). The kinds are trees, and even and odd clusters with
        loops: their weights may cancel by accident, and are therefore kept apart.
        """
        counts = {
            g.shape: np.zeros((len(g.sites), self._reach.order + 1, KINDS)) for g in self.groups
        }
        for group in self.groups:
            if (sites := group.shape.sites) <= cap and len(group.owned):
                order = group.shape.anatomy.order
                kind = 0 if sites <= order + 1 else 1 + sites % 2
                counts[group.shape][group.owned, order, kind] += 1
                for part, numbers in group.parts:
                    np.add.at(
                        counts[part.shape][:, order, kind], numbers[group.owned], part.moebius
                    )
        return counts

    def fits(self, means: Floats, tolerance: float) -> dict[Shape, BatchFit]:
        """Each starts from the sum of the weights inside it, which is wrong only by its own."""
        found: dict[Shape, BatchFit] = {}
        for group in self.groups:
            shape, start = group.shape, np.zeros(group.rows.shape)
            for part, numbers in group.parts:
                start[:, part.rows] -= part.moebius * found[part.shape].thetas[numbers]
            fitted = BatchFit(
                start, start, start, np.zeros(1, dtype=bool)
            )  # for sites with no term
            if shape.supports:
                finer = 1 if shape.anatomy.order == self._reach.order else _INNER_ACCURACY
                operators = self.contents.observables(shape)
                fitted = fit(operators, means[group.rows], start, finer * tolerance)
            for worst in np.flatnonzero(fitted.failed):
                raise NoState(group.rows[worst, np.argsort(-abs(fitted.thetas[worst]))].tolist())
            found[shape] = fitted
        return found


def _distinct(shape: Shape, wanted: list[tuple[Alike, Ints | None]]) -> Group:
    """Fills in the numbers that are asked for. Clusters that come without any are owned."""
    sites = np.concatenate([alike.sites for alike, _ in wanted])
    # As bytes with the highest first, rows sort far faster than as numbers, and in the same order.
    keys = np.ascontiguousarray(sites, ">u4").view(f"V{4 * shape.sites}").ravel()
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    owned, ends = [first[:0]], offsets_of(np.array([len(alike.sites) for alike, _ in wanted]))
    for (_, asked), own in zip(wanted, np.split(numbers, ends[1:-1]), strict=True):
        if asked is None:
            owned.append(own)
        else:
            asked[:] = own
    rows = np.concatenate([alike.rows for alike, _ in wanted])[first]
    parts = [(part, np.empty(len(first), dtype=np.int64)) for part in parts_of(shape)]
    return Group(shape, sites[first], rows, np.concatenate(owned), parts)
