"""Random models with three spin operators on every site, and nine on every bond."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.simulation.elimination import Elimination

_MOST_NEIGHBOURS = 12  # of a quantum spin, whose field is tabulated for all their states


@dataclass(frozen=True)
class Model:
    """H = Σ coefficient · operator, with each operator as text."""

    labels: list[str]
    coefficients: Floats
    # For a model that is one of free fermions in another frame: its coefficients there, and the
    # map from that frame's means to these.
    free_form: tuple[Floats, Callable[[Floats], Floats]] | None = None


@dataclass(frozen=True)
class Chain:
    sites: int
    ring: bool


Graph = Chain | Lattice


def random_model(graph: Graph, rng: np.random.Generator) -> Model:
    """The paper's model: every coefficient uniform in [−1, 1]."""
    labels = _labels(graph)
    return Model(labels, rng.uniform(-1, 1, len(labels)))


def solvable_chain(sites: int, rng: np.random.Generator) -> Model:
    """A random XY chain in a Z field, with each spin's axes turned at random.

    The turning fills all coefficients, so nothing in the data betrays the free fermions. The
    ranges give a field and a bond the mean squared norm that they have in `random_model`.
    """
    from scipy.spatial.transform import Rotation

    fields, bonds = np.zeros((sites, 3)), np.zeros((sites - 1, 3, 3))
    fields[:, 2] = rng.uniform(-1, 1, sites) * np.sqrt(3)
    bonds[:, :2, :2] = rng.uniform(-1, 1, (sites - 1, 2, 2)) * 3 / 2
    axes = Rotation.from_quat(rng.normal(size=(sites, 4))).as_matrix()

    def turned(values: Floats) -> Floats:
        on_sites = axes @ values[: 3 * sites].reshape(-1, 3, 1)
        on_bonds = axes[:-1] @ values[3 * sites :].reshape(-1, 3, 3) @ axes[1:].swapaxes(1, 2)
        return np.concatenate([on_sites.ravel(), on_bonds.ravel()])

    free = np.concatenate([fields.ravel(), bonds.ravel()])
    return Model(_labels(Chain(sites, ring=False)), turned(free), (free, turned))


def solvable_lattice(lattice: Lattice, rng: np.random.Generator) -> Model:
    """Quantum spins on an independent set, among spins on which only one random axis acts.

    It is a random model projected onto those axes, which leaves all coefficients filled. A field
    and a bond keep the mean squared norm that they have in `random_model`.
    """
    count, edges = len(lattice.sites), np.searchsorted(lattice.sites, lattice.edges)
    neighbours = lattice.neighbours()
    quantum = _independent_set(neighbours)
    # Refuse a lattice that is too wide before its many terms are written out.
    classical_bonds = [(a, b) for a, b in edges.tolist() if not (quantum[a] or quantum[b])]
    Elimination(classical_bonds + [tuple(sorted(neighbours[q])) for q in np.flatnonzero(quantum)])

    axes = rng.normal(size=(count, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    kept = np.sqrt(3) * axes[:, :, None] * axes[:, None]
    kept[quantum] = np.eye(3)
    fields = kept @ rng.uniform(-1, 1, (count, 3, 1))
    bonds = kept[edges[:, 0]] @ rng.uniform(-1, 1, (len(edges), 3, 3)) @ kept[edges[:, 1]]
    return Model(_labels(lattice), np.concatenate([fields.ravel(), bonds.ravel()]))


def _labels(graph: Graph) -> list[str]:
    if isinstance(graph, Chain):
        sites = list(range(graph.sites))
        bonds = list(pairwise([*sites, 0] if graph.ring else sites))
    else:
        sites, bonds = graph.sites.tolist(), graph.edges.tolist()
    fields = [f"S{a}{site}" for site in sites for a in "xyz"]
    return fields + [f"S{a}{i} S{b}{j}" for i, j in bonds for a in "xyz" for b in "xyz"]


def _independent_set(neighbours: list[list[int]]) -> list[bool]:
    """Greedily, breadth first, which picks a whole sublattice of a bipartite graph."""
    chosen, seen = [False] * len(neighbours), set()
    for root in range(len(neighbours)):
        queue = [root]
        for site in queue:
            if site not in seen:
                seen.add(site)
                around = neighbours[site]
                chosen[site] = len(around) <= _MOST_NEIGHBOURS and not any(
                    chosen[k] for k in around
                )
                queue += around
    return chosen
