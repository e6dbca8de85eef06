"""The neighbours among the sites, for what the operators cannot tell by themselves."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints


@dataclass(frozen=True)
class Lattice:
    """All under the user's site numbers."""

    sites: Ints  # rising
    edges: Ints  # (edge, 2), the lower site first, in lexicographic order
    coordinates: Floats | None = None  # (site, dimension), where they are known
    name: str = ""  # such as square:10x10, if it is a named one

    @classmethod
    def of(cls, pairs: Ints, sites: Ints | None = None) -> "Lattice":
        """From pairs in any order and direction. By default the sites are those of the pairs."""
        base = int(pairs.max(initial=0)) + 1
        keys = np.unique(pairs.min(axis=1).astype(np.int64) * base + pairs.max(axis=1))
        edges = np.column_stack(np.divmod(keys, base))
        return cls(np.unique(edges) if sites is None else sites, edges)

    @cached_property
    def adjacency(self) -> csr_array:
        """The symmetric matrix of the edges, with rows in the order of `sites`."""
        a, b = np.searchsorted(self.sites, self.edges).T
        entries = np.ones(2 * len(a)), (np.append(a, b), np.append(b, a))
        return csr_array(entries, shape=(len(self.sites),) * 2)

    def neighbours(self) -> list[list[int]]:
        """Those of each site, rising, and all as places in `sites`."""
        places, offsets = self.adjacency.indices.tolist(), self.adjacency.indptr.tolist()
        return [places[first:end] for first, end in pairwise(offsets)]

    def induced(self, sites: Ints) -> "Lattice":
        """These sites and the edges among them. Only the whole lattice keeps its name."""
        if (kept := np.isin(self.sites, sites)).all():
            return self
        edges = self.edges[np.isin(self.edges, sites).all(axis=1)]
        coordinates = None if self.coordinates is None else self.coordinates[kept]
        return Lattice(self.sites[kept], edges, coordinates)


def for_dijkstra(graph: csr_array) -> csr_array:
    """The shortest paths of SciPy 1.13 take only indices of 32 bits."""
    parts = graph.data, graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    return csr_array(parts, shape=graph.shape)
