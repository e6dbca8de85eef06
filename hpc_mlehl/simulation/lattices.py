"""Models with three spin operators on every site of a lattice, and nine on every edge."""

import numpy as np

from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.simulation.chains import Model
from hpc_mlehl.simulation.elimination import Elimination

_MOST_NEIGHBOURS = 12  # of a quantum spin, whose field is tabulated for all their states


def random_lattice(lattice: Lattice, rng: np.random.Generator) -> Model:
    """As the paper's chain: every coefficient uniform in [−1, 1]."""
    labels = _labels(lattice)
    return Model(labels, rng.uniform(-1, 1, len(labels)))


def solvable_lattice(lattice: Lattice, rng: np.random.Generator) -> Model:
    """Quantum spins on an independent set, among spins on which only one random axis acts.

    It is a random model projected onto those axes, which leaves all coefficients filled. A field
    and a bond keep the mean squared norm that they have in `random_lattice`.
    """
    count, edges = len(lattice.sites), np.searchsorted(lattice.sites, lattice.edges)
    neighbours: list[list[int]] = [[] for _ in range(count)]
    for a, b in edges.tolist():
        neighbours[a].append(b)
        neighbours[b].append(a)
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


def _labels(lattice: Lattice) -> list[str]:
    fields = [f"S{a}{site}" for site in lattice.sites.tolist() for a in "xyz"]
    pairs = [(a, b) for a in "xyz" for b in "xyz"]
    return fields + [f"S{a}{i} S{b}{j}" for i, j in lattice.edges.tolist() for a, b in pairs]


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
