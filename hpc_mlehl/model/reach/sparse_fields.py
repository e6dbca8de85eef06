"""Fields that lie too far apart for one cluster, window or segment to hold two of them.

A field polarises the spins around it. Where those are not measured, nothing shows that until the
polarisation meets the next field, whose fit then takes it for its own:

    Z ── · ── · ── · ── · ── Z        measured are the bonds, and Z at the ends

Each component of each spin is a node here, and an anchor if a fitted term acts as a field on it.
The error from two anchors is the product of the `Transmissions` on the way between them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.model.reach import paths
from hpc_mlehl.model.reach.transmission import Transmissions
from hpc_mlehl.operators.table import Operators

_SAFETY = 2.0
_RARE_SHARE = 0.5  # of the sites: terms on fewer that break a symmetry act as fields
_COMPONENT, _ENTRY = 0.3, 0.05  # of a singular vector and of its value: less does not join two axes
_STEPS_IN_WINDOWS, _FELT_BY_RESPONSE = 3, 0.02
_BRANCHING = 0.5  # of the detours round an edge, the share that adds to it
_MOST_POLARISED = 0.999


@dataclass(frozen=True)
class Anchors:
    """Over the nodes 3·site + axis."""

    present: Mask
    polarisations: Floats  # in size

    @classmethod
    def of(cls, operators: Operators, sites: Ints, means: Floats) -> "Anchors":
        """For operators of norm 1 and their means, as in `Transmissions`."""
        letters, where = operators.letters_and_sites()
        where, values = np.searchsorted(sites, where), abs(means @ operators.factors)
        present, polarisations = np.zeros((len(sites), 3), dtype=bool), np.zeros((len(sites), 3))
        single = np.count_nonzero(letters, axis=1) == 1
        present[where[single, 0], letters[single, 0] - 1] = True
        polarisations[where[single, 0], letters[single, 0] - 1] = values[single]
        for axis in range(3 * (not present.all())):
            # The strings that a turn of all spins by π about this axis reverses.
            odd = np.count_nonzero((letters > 0) & (letters != axis + 1), axis=1) % 2 == 1
            if len(np.unique(where[odd, 0])) < _RARE_SHARE * len(sites):
                strings, places = np.nonzero(letters * (odd & ~single)[:, None])
                for other in {0, 1, 2} - {axis}:
                    present[where[strings, places], other] = True
                    np.maximum.at(polarisations[:, other], where[strings, places], values[strings])
        return cls(present.ravel(), polarisations.ravel().clip(max=_MOST_POLARISED))

    @property
    def are_sparse(self) -> bool:
        """Whether some axis has anchors on some sites and not on others."""
        by_site = self.present.reshape(-1, 3)
        return bool((by_site.any(axis=0) & ~by_site.all(axis=0)).any())


def channels(edges: Transmissions, sites: int) -> csr_array:
    """The graph of the nodes. Any two axes that an edge's mode joins get all its strength."""
    left, values, right = np.linalg.svd(edges.matrices)
    modes = (abs(left) > _COMPONENT)[:, :, None] & (abs(right) > _COMPONENT).swapaxes(1, 2)[:, None]
    modes &= abs(edges.matrices)[..., None] > _ENTRY * values[:, None, None]
    strengths = (modes * values[:, None, None]).max(axis=3)
    edge, first, second = np.nonzero(strengths)
    neighbours = np.bincount(edges.edges.ravel(), minlength=sites)[edges.edges].mean(axis=1)
    strengths = strengths[edge, first, second]
    detours = _BRANCHING * np.maximum(neighbours[edge] - 2, 0) * strengths
    strengths = np.minimum(edges.persistent(strengths, edge) * (1 + detours), 1)
    ends = 3 * edges.edges[edge] + np.column_stack([first, second])
    return paths.graph_of(ends, strengths, 3 * sites)


def field_errors(anchors: Anchors, edges: Transmissions) -> tuple[Floats, Ints]:
    """For each pair of anchors: the error of θ if no cluster holds both, and their steps."""
    if not anchors.are_sparse:
        return np.empty(0), np.empty(0, np.int64)
    graph = channels(edges, len(anchors.present) // 3)
    bridges = paths.Bridges.of(graph, np.flatnonzero(anchors.present))
    first, second = anchors.polarisations[bridges.ends.T]
    # Each field is off by the other's polarisation, and each bond on the way by their product.
    lengths = np.hypot(first, second) + np.sqrt(bridges.steps) * first * second
    whitening = np.sqrt((1 - first**2) * (1 - second**2))
    return _SAFETY * bridges.strengths * lengths / whitening, bridges.steps


def far_polarisations(
    anchors: Anchors, edges: Transmissions, fewest_steps: int, strings: Operators, sites: Ints
) -> Floats:
    """For each of these Pauli strings, the largest on a spin so far from its nearest anchor."""
    if not anchors.are_sparse:
        return np.zeros(len(strings))
    nearest = paths.Nearest.of(channels(edges, len(sites)), np.flatnonzero(anchors.present))
    sources = anchors.polarisations[nearest.sources]
    sizes = nearest.strengths * sources / np.sqrt(1 - sources**2) * (nearest.steps >= fewest_steps)
    letters, where = (part[strings.factors.indices] for part in strings.letters_and_sites())
    nodes = 3 * np.searchsorted(sites, where).clip(max=len(sites) - 1) + letters - 1
    return np.asarray(np.minimum((sizes[nodes] * (letters > 0)).max(axis=1), 1))


def response_span(operators: Operators, means: Floats) -> int:
    """The most steps between two anchors that respond to each other, if windows are too short."""
    sites = operators.sites_in_use
    if not (anchors := Anchors.of(operators, sites, means)).are_sparse:
        return 0
    graph = channels(Transmissions.of(operators, sites, means), len(sites))
    bridges = paths.Bridges.of(graph, np.flatnonzero(anchors.present))
    felt = (bridges.steps > _STEPS_IN_WINDOWS) & (bridges.strengths > _FELT_BY_RESPONSE)
    return int(bridges.steps[felt].max(initial=-1)) + 1
