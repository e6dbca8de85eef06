"""The pieces whose state vectors add up to the means of a large system.

They are the clusters of `clusters.expansion.family`, with its Möbius weights. An order holds every
way in which so many terms can reach an operator, so its error begins at a higher power of the time.
On a chain, that leaves all patches of one length, less their overlaps:

    + o─o─o─o─o
    −   o─o─o─o
    +   o─o─o─o─o
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints, offsets_of, row_labels
from hpc_mlehl.methods.clusters.expansion.contents import Contents
from hpc_mlehl.methods.clusters.expansion.growth import Reach, grown_from
from hpc_mlehl.methods.clusters.expansion.supports import Supports
from hpc_mlehl.methods.quench.strings import SiteStrings

ORDERS_COMPARED = 4  # the last, and those before it whose changes tell its error
_GATE_OVERHEAD = 128  # in amplitudes: what it costs to make a gate
_MOST_CLUSTERS_A_SITE = 1000
_SAMPLED_SITES = 4


@dataclass(frozen=True)
class Pieces:
    members: csr_array  # (piece, site), with neighbours close to each other
    weights: Floats  # (piece, order): in the sum of the last order, of the one before it, and so on

    @classmethod
    def whole(cls, sites: int) -> "Pieces":
        return cls(csr_array(np.ones((1, sites))), np.ones((1, 1)))

    @cached_property
    def sizes(self) -> Ints:
        return np.asarray(np.diff(self.members.indptr), np.int64)

    @property
    def costs(self) -> Floats:
        return np.asarray(self.sizes * (2.0**self.sizes + _GATE_OVERHEAD))

    @cached_property
    def last(self) -> "Pieces":
        """Without the orders before."""
        kept = np.flatnonzero(self.weights[:, 0])
        return Pieces(self.members[kept], self.weights[kept, :1])

    def through(self, sites: Ints) -> "Pieces":
        """All that the strings on these sites need."""
        kept = np.flatnonzero(self.members[:, sites].sum(axis=1))
        return Pieces(self.members[kept], self.weights[kept])

    def counts(self, strings: SiteStrings) -> Floats:
        """(string, order): 1 if the pieces hold it whole, and else 0."""
        inside = csr_array(strings.incidence(self.members.shape[1]) @ self.members.T)
        inside.data = 1.0 * (inside.data == np.repeat(strings.lengths, np.diff(inside.indptr)))
        return np.asarray(inside @ self.weights)


def pieces_of(supports: Supports, order: int, cap: int) -> Pieces | None:
    """None if this order has clusters of more than `cap` sites, or far too many."""
    contents, reach = Contents(supports), Reach(order, cap)
    sample = np.random.default_rng(0).permutation(supports.sites)[:_SAMPLED_SITES]
    for seeds in (sample, np.arange(supports.sites)):
        owned, census = grown_from(contents, seeds, reach)
        if census[:, cap + 1 :].any() or census.sum() > _MOST_CLUSTERS_A_SITE * len(seeds):
            return None
    widest = max(alike.shape.sites for alike in owned)
    tables, weights = [], []
    for alike in owned:
        anatomy, count = alike.shape.anatomy, alike.shape.sites
        counted = anatomy.order <= order - np.arange(ORDERS_COMPARED)
        for places, moebius in ((tuple(range(count)), 1), *anatomy.parts):
            padding = (0, 0), (0, widest - len(places))
            tables.append(np.pad(alike.sites[:, places], padding, constant_values=-1))
            weights.append(np.tile(moebius * counted, (len(alike.sites), 1)))
    table = np.vstack(tables)
    labels = row_labels(offsets_of((table >= 0).sum(axis=1)), table[table >= 0])
    _, firsts, which = np.unique(labels, return_index=True, return_inverse=True)
    summed = np.column_stack([np.bincount(which, column) for column in np.vstack(weights).T])
    table, summed = table[firsts][needed := summed.any(axis=1)], summed[needed]
    sites, offsets = table[table >= 0], offsets_of((table >= 0).sum(axis=1))
    members = csr_array((np.ones(len(sites)), sites, offsets), (len(table), supports.sites))
    return Pieces(members, summed.astype(float))
