"""What a rank does with a tile. Each job returns sums over the tile's clusters."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.clusters.contents import Contents
from hpc_mlehl.clusters.supports import Supports
from hpc_mlehl.clusters.tile import Reach, Tile
from hpc_mlehl.engines.dense.packed import gibbs_states

RESPONSE_SITES = 6  # larger clusters change an error bar by less than 1%, at ten times the cost


@dataclass(frozen=True)
class Sums:
    rows: Ints  # the operators that the tile touches
    values: Floats  # over those: the weights by order and kind, their error, their rounding²
    census: Floats  # see `Tile`


@dataclass(frozen=True)
class Expand:
    """The coefficients for given means."""

    supports: Supports
    means: Floats
    reach: Reach
    tolerance: float

    def __call__(self, sites: Ints) -> Sums:
        tile = Tile(self.supports, sites, self.reach)
        fits, rows, blocks = tile.fits(self.means, self.tolerance), [], []
        for cluster, counts in tile.counting_numbers().items():
            (theta, error, rounding), total = fits[cluster], counts.sum()
            rows.append(tile.contents.of(cluster).rows)
            blocks.append(
                np.vstack([np.outer(counts, theta), total * error, (total * rounding) ** 2])
            )
        touched, places = np.unique(np.concatenate(rows), return_inverse=True)
        values = [np.bincount(places, row) for row in np.hstack(blocks)]
        return Sums(touched, np.array(values), tile.census)


@dataclass(frozen=True)
class InvertResponse:
    """K = −∂θ/∂(means) = Σ c_R C_R⁻¹, where C_R is a cluster's Kubo-Mori covariance."""

    expansion: Expand

    def __call__(self, sites: Ints) -> coo_array:
        base = self.expansion
        tile = Tile(base.supports, sites, base.reach)
        fits, blocks = tile.fits(base.means, base.tolerance), []
        for cluster, counts in tile.counting_numbers().items():
            content = tile.contents.of(cluster)
            if counts.sum() and len(content.rows):
                response = tile.contents.observables(content.shape).kubo_mori(fits[cluster][0])
                blocks.append((content.rows, content.rows, counts.sum() * _inverse(response)))
        return _assembled(blocks, len(base.means), len(base.means))


@dataclass(frozen=True)
class Observations:
    """Sparse over the further operators."""

    means: coo_array  # by order; and in a last row, 1 for those that some cluster holds
    slopes: coo_array  # ∂(their means)/∂(the fitted means)


@dataclass(frozen=True)
class Observe:
    """The means of further operators: Σ c_R ⟨A⟩_R over the clusters that hold A."""

    expansion: Expand
    others: Supports
    with_slopes: bool

    def __call__(self, sites: Ints) -> Observations:
        base, others = self.expansion, Contents(self.others)
        tile = Tile(base.supports, sites, base.reach)
        tile.owned = [cluster for cluster in tile.owned if len(others.of(cluster).rows)]
        fits, means, slopes = tile.fits(base.means, base.tolerance), [], []
        small = tile.counting_numbers(RESPONSE_SITES)
        for cluster, counts in tile.counting_numbers().items():
            own, wanted, theta = tile.contents.of(cluster), others.of(cluster), fits[cluster][0]
            if not len(wanted.rows):
                continue
            found, observed = np.zeros(len(wanted.rows)), others.observables(wanted.shape)
            if len(own.rows):
                terms = tile.contents.observables(own.shape)
                state, _ = gibbs_states(terms.hamiltonians(theta[None], np.float64), terms.real)
                found = observed.means(state)[0]
                if self.with_slopes and (count := small[cluster].sum()):
                    response, mixed = np.split(terms.kubo_mori(theta, observed), [len(theta)])
                    slopes.append((wanted.rows, own.rows, count * mixed @ _inverse(response)))
            block = np.vstack(
                [np.outer(counts.sum(axis=1), found), np.full(len(found), counts.sum())]
            )
            means.append((np.arange(len(block)), wanted.rows, block))
        count = len(self.others.rows)
        return Observations(
            _assembled(means, base.reach.order + 2, count),
            _assembled(slopes, count, len(base.means)),
        )


def added(parts: list[coo_array]) -> csr_array:
    """Their sum, in an order that does not depend on which ranks made them."""
    rows, columns, values = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("row", "col", "data")
    )
    return coo_array((values, (rows, columns)), shape=parts[0].shape).tocsr()


def _inverse(response: Floats) -> Floats:
    return np.asarray(np.linalg.inv(response + 1e-15 * np.eye(len(response))), dtype=float)


def _assembled(blocks: list[tuple[Ints, Ints, Floats]], height: int, width: int) -> coo_array:
    """The sum of dense blocks, each with its rows and columns."""
    if not blocks:
        return coo_array((height, width))
    rows = np.concatenate([np.repeat(r, len(c)) for r, c, _ in blocks]).astype(np.int32)
    columns = np.concatenate([np.tile(c, len(r)) for r, c, _ in blocks]).astype(np.int32)
    values = np.concatenate([block.ravel() for _, _, block in blocks])
    return coo_array((values, (rows, columns)), shape=(height, width)).tocsr().tocoo()
