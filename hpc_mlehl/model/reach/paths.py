"""The strongest paths along which correlations travel, as shortest paths in −log(transmission)."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.operators.lattice import for_dijkstra

_LEAST_COST = 1e-9  # a sparse graph takes 0 for no edge


def graph_of(ends: Ints, strengths: Floats, nodes: int) -> csr_array:
    """The costs of the edges between these (edge, 2) `ends`, each in one direction."""
    costs = np.maximum(-np.log(np.maximum(strengths, 1e-100)), _LEAST_COST)
    return for_dijkstra(csr_array((costs, (ends[:, 0], ends[:, 1])), shape=(nodes, nodes)))


def summed_to_roots(parents: Ints, values: Tensor) -> Tensor:
    """Over each node of a forest and its ancestors. A root is its own parent, of value 0."""
    while (parents[parents] != parents).any():
        values, parents = values + values[parents], parents[parents]
    return values


@dataclass(frozen=True)
class Nearest:
    """For each node, its strongest path from any source. Without one its source is −1."""

    sources: Ints
    strengths: Floats
    steps: Ints

    @classmethod
    def of(cls, graph: csr_array, sources: Ints) -> "Nearest":
        nodes = np.arange(graph.shape[0])
        if not len(sources):
            return cls(nodes * 0 - 1, nodes * 0.0, nodes * 0)
        costs, before, origins = dijkstra(
            graph, directed=False, indices=sources, return_predecessors=True, min_only=True
        )
        steps = summed_to_roots(np.where(before < 0, nodes, before), 1 * (before >= 0))
        return cls(np.maximum(origins, -1).astype(np.int64), np.exp(-costs), steps)


@dataclass(frozen=True)
class Bridges:
    """The strongest path between each two sources that no third one comes between."""

    ends: Ints  # (bridge, 2)
    strengths: Floats
    steps: Ints
    middles: Ints  # a node halfway

    @classmethod
    def of(cls, graph: csr_array, sources: Ints) -> "Bridges":
        nearest, edges = Nearest.of(graph, sources), graph.tocoo()
        nodes = np.column_stack([edges.row, edges.col])
        ends = np.sort(nearest.sources[nodes], axis=1)
        strengths = nearest.strengths[nodes].prod(axis=1) * np.exp(-edges.data)
        between = np.flatnonzero((ends[:, 0] >= 0) & (ends[:, 0] != ends[:, 1]))
        between = between[np.argsort(-strengths[between], kind="stable")]
        best = between[np.unique(ends[between] @ [graph.shape[0], 1], return_index=True)[1]]
        steps = nearest.steps[nodes[best]].sum(axis=1) + 1
        return cls(ends[best], strengths[best], steps, nodes[best, 0].astype(np.int64))
