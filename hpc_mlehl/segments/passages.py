"""The error from correlations that pass a cut between segments, and that neither segment can see.

Two segments may agree on every coefficient and both be wrong: if a field on one side of the cut
polarises one on the other, if a loop reaches past both margins, or if the whole system is a ring.
So each segment says how strongly its side is joined to the cut, and rank 0 multiplies the two.

    field ─ ─ ─ ─ ┊ ─ margin ─ │ ─ margin ─ ┊ ─ ─ ─ ─ field
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array

from hpc_mlehl.arrays import Mask
from hpc_mlehl.methods.gibbs.task import GibbsTask
from hpc_mlehl.methods.patches.evaluation.rings import way_round
from hpc_mlehl.model.reach import paths
from hpc_mlehl.model.reach.sparse_fields import Anchors, channels
from hpc_mlehl.model.reach.transmission import Transmissions
from hpc_mlehl.operators.lattice import for_dijkstra
from hpc_mlehl.segments.line import Line
from hpc_mlehl.segments.state import Passage

_SAFETY = 3.0
_ORDERED = 0.1  # an attenuation a site, below which the means may overstate it many times
_ANCHORED = Passage(np.array([[[1.0] * 3, [0.0] * 3]] * 2), np.zeros(2), 0.0, 0.0)  # everywhere


def passage_of(
    task: GibbsTask, line: Line, margin: int, attenuation: Callable[[], float]
) -> Passage | None:
    """Of the segment with this task; None if nothing can pass. `attenuation` is its learner's."""
    assert task.data_set.core is not None
    operators, means, core = task.basis.operators, task.likelihood.target, task.data_set.core
    sites, step = operators.sites_in_use, max(line.reach - 1, 1)
    anchors = Anchors.of(operators, sites, means)
    if anchors.present.all() and not line.ring and operators.reach <= 2:
        return None
    edges = Transmissions.of(operators, sites, means)
    graph = channels(edges, len(sites))
    positions = np.repeat(operators.arrangement.positions(sites), 3)  # of the graph's nodes
    zones = [(positions >= cut) & (positions < cut + step) for cut in (core.start, core.stop)]
    within = _among(graph, (positions >= core.start) & (positions < core.stop + step))
    across = _strongest(within, *zones)
    measured = -math.log(max(across, 1e-300)) / len(core)
    if 0 < measured < _ORDERED and 0 < (slowest := attenuation()) < measured:
        within, across = within * (slowest / measured), math.exp(-slowest * len(core))

    # How far a field's polarisation gets: through the whole core, and from within it to each cut.
    free, in_core = ~anchors.present, (positions >= core.start) & (positions < core.stop)
    onward = _among(within, free | zones[0]) if free.any() else None
    nearest = paths.Nearest.of(within, np.flatnonzero(anchors.present & in_core))
    fields, loops = np.zeros((2, 2, 3)), np.zeros(2)
    for side, (cut, zone) in enumerate(zip((core.start, core.stop), zones, strict=True)):
        far = abs(positions - cut) >= margin - step
        sources, axes = nearest.sources[zone], np.flatnonzero(zone) % 3
        strengths = nearest.strengths[zone] / np.sqrt(1 - anchors.polarisations[sources] ** 2)
        for row, counted in zip(fields[side], (strengths, strengths * far[sources]), strict=True):
            row[:] = np.sqrt(np.bincount(axes, counted**2, 3))
        loops[side] = _strongest_return(edges, zone[::3], far[::3], in_core[::3])
    hidden = 0.0 if onward is None else _strongest(onward, zones[0] & free, zones[1])
    return Passage(fields, loops, hidden, across)


def _among(graph: csr_array, nodes: Mask) -> csr_array:
    kept = diags_array(nodes.astype(float))
    graph = csr_array(kept @ graph @ kept)
    graph.eliminate_zeros()
    return for_dijkstra(graph)


def _strongest(graph: csr_array, sources: Mask, targets: Mask) -> float:
    return float(paths.Nearest.of(graph, np.flatnonzero(sources)).strengths[targets].max(initial=0))


def _strongest_return(edges: Transmissions, zone: Mask, far: Mask, in_core: Mask) -> float:
    """Of the paths that lead from the cut to `far` sites and back, where no shorter one does."""
    graph = _among(paths.graph_of(edges.edges, edges.strengths, len(zone)), in_core | zone)
    bridges = paths.Bridges.of(graph, np.flatnonzero(zone))
    return float(np.linalg.norm((bridges.strengths * bridges.steps**0.25)[far[bridges.middles]]))


def squared_error(passages: Sequence[Passage | None], ring: bool) -> float:
    """From fields and loops across the cuts, summed over all coefficients in βH."""
    squares, passed = [], np.zeros(3)
    rights = [*passages[1:], passages[0]] if ring else passages[1:]
    for left, right in zip(passages, rights, strict=False):
        left, right = left or _ANCHORED, right or _ANCHORED
        (near, far), (its_near, its_far) = left.fields[1], right.fields[0]
        passed = passed * left.hidden
        fields = (far + passed) @ its_near + near @ its_far
        squares.append(fields**2 + (left.loops[1] * right.loops[0]) ** 2)
        passed = passed + near
    return _SAFETY**2 * math.fsum(squares)


def round_the_ring(passages: Sequence[Passage | None]) -> float:
    """The correlation that runs all the way, which is about the error of each bond in βH."""
    across = np.array([passage.across if passage else 0.0 for passage in passages])
    return float(way_round(np.append(-np.log(np.maximum(across, 1e-300)), 0))[-1])
