"""What a rank does with a tile. Each job returns sums over the tile's clusters."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.engines.dense.packed import gibbs_states
from hpc_mlehl.methods.clusters.expansion.contents import Contents
from hpc_mlehl.methods.clusters.expansion.family import Cluster
from hpc_mlehl.methods.clusters.expansion.growth import Alike, Reach, grown_from
from hpc_mlehl.methods.clusters.expansion.supports import Supports
from hpc_mlehl.methods.clusters.expansion.tile import KINDS, Tile

RESPONSE_SITES = 6  # larger clusters change an error bar by less than 1%, at ten times the cost


@dataclass(frozen=True)
class Sums:
    rows: Ints  # the operators that the tile touches
    values: Floats  # over those: the weights by order and kind, their error, their rounding²
    census: Floats  # see `grown_from`


@dataclass(frozen=True)
class Expand:
    """The coefficients for given means."""

    supports: Supports
    means: Floats
    reach: Reach
    tolerance: float

    def __call__(self, sites: Ints) -> Sums:
        contents = Contents(self.supports)
        owned, census = grown_from(contents, sites, self.reach)
        tile = Tile(contents, owned, self.reach)
        fits, counting_numbers = tile.fits(self.means, self.tolerance), tile.counting_numbers()
        touched = np.flatnonzero(
            np.bincount(np.concatenate([g.rows for g in tile.groups], axis=None))
        )
        values = np.zeros((KINDS * (self.reach.order + 1) + 2, len(touched)))
        for group in tile.groups:
            fitted, places = fits[group.shape], np.searchsorted(touched, group.rows.ravel())
            counts = counting_numbers[group.shape].reshape(len(group.rows), -1)
            total = counts.sum(axis=1, keepdims=True)
            weights = {
                k: counts[:, [k]] * fitted.thetas
                for k in np.flatnonzero(counts.any(axis=0)).tolist()
            }
            weights |= {-2: total * fitted.errors, -1: (total * fitted.rounding) ** 2}
            for row, weight in weights.items():
                np.add.at(values[row], places, weight.ravel())
        return Sums(touched, values, census)


@dataclass(frozen=True)
class InvertResponse:
    """K = −∂θ/∂(means) = Σ c_R C_R⁻¹, where C_R is a cluster's Kubo-Mori covariance."""

    expansion: Expand

    def __call__(self, sites: Ints) -> coo_array:
        base = self.expansion
        contents, blocks = Contents(base.supports), []
        tile = Tile(contents, grown_from(contents, sites, base.reach)[0], base.reach)
        fits, counting_numbers = tile.fits(base.means, base.tolerance), tile.counting_numbers()
        for group in tile.groups:
            counts = counting_numbers[group.shape].sum(axis=(1, 2))
            for rows, theta, count in zip(
                group.rows, fits[group.shape].thetas, counts, strict=True
            ):
                if count and len(rows):
                    response = contents.observables(group.shape).kubo_mori(theta)
                    blocks.append((rows, rows, count * _inverse(response)))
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
        contents, means, slopes = Contents(base.supports), [], []
        owned = [_holding(others, alike) for alike in grown_from(contents, sites, base.reach)[0]]
        tile = Tile(contents, [alike for alike in owned if len(alike.sites)], base.reach)
        fits = tile.fits(base.means, base.tolerance)
        every, small = tile.counting_numbers(), tile.counting_numbers(RESPONSE_SITES)
        for group, k in ((g, k) for g in tile.groups for k in range(len(g.sites))):
            counts, count = every[group.shape][k], small[group.shape][k].sum()
            wanted, theta = others.of(Cluster(group.sites[k].tolist())), fits[group.shape].thetas[k]
            if not len(wanted.rows) or not (count or counts.any()):
                continue
            found, observed = np.zeros(len(wanted.rows)), others.observables(wanted.shape)
            if len(theta):
                terms = contents.observables(group.shape)
                state, _ = gibbs_states(terms.hamiltonians(theta[None], np.float64), terms.real)
                found = observed.means(state)[0]
                if self.with_slopes and count:
                    response, mixed = np.split(terms.kubo_mori(theta, observed), [len(theta)])
                    slopes.append((wanted.rows, group.rows[k], count * mixed @ _inverse(response)))
            block = np.vstack(
                [np.outer(counts.sum(axis=1), found), np.full(len(found), counts.sum())]
            )
            means.append((np.arange(len(block)), wanted.rows, block))
        count = len(self.others.rows)
        return Observations(
            _assembled(means, base.reach.order + 2, count),
            _assembled(slopes, count, len(base.means)),
        )


def _holding(others: Contents, alike: Alike) -> Alike:
    """The clusters that hold any of the further operators."""
    holds = [len(others.of(Cluster(sites)).rows) > 0 for sites in alike.sites.tolist()]
    return Alike(alike.shape, alike.sites[holds], alike.rows[holds])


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
