"""A layout dealt out to the ranks. On a ring, the patches that wrap round see images."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.measurements.covariance import Covariance
from hpc_mlehl.methods.patches.evaluation.layout import Layout
from hpc_mlehl.methods.patches.evaluation.patch import Patch, PatchRow
from hpc_mlehl.methods.patches.evaluation.rings import folded
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.parallel.work import Job

T = TypeVar("T")


class Placement:
    def __init__(
        self,
        team: Team,
        operators: Operators,
        layout: Layout,
        part: str,
        couplings: Sequence[csr_array] = (),
        noise: Covariance | None = None,
    ) -> None:
        """The operators are sorted by their first site.

        `couplings` are matrices between the operators, of which each patch gets its block, and
        `noise` is a covariance, of which each patch gets its part.
        """
        self._team, self._size = team, len(operators)
        operators, originals = _on_a_line(operators, layout)
        if originals is not None:
            couplings = [matrix[originals][:, originals] for matrix in couplings]
            noise = noise and noise.take(originals)
        self._originals = originals
        share = PatchRow.of(operators, layout, tuple(couplings), noise)
        self._assignment = team.assign(part, share)

    @property
    def is_held(self) -> bool:
        return self._team.holds(self._assignment)

    def run(self, job: Job, vectors: Floats) -> tuple[Floats, float]:
        if self._originals is None:
            return self._team.run(self._assignment, job, vectors)
        rows, figure = self._team.run(self._assignment, job, vectors.take(self._originals, axis=1))
        summed = [np.bincount(self._originals, row, self._size) for row in rows]
        return np.array(summed, dtype=float).reshape(len(rows), self._size), figure


def on_each_patch(
    team: Team,
    operators: Operators,
    layout: Layout,
    function: Callable[[Patch, Floats], T],
    vectors: Floats,
) -> list[tuple[Ints, T]]:
    """For results that are no vectors: each patch's rows of the operators, and its result."""
    operators, originals = _on_a_line(operators, layout)
    share = PatchRow.of(operators, layout, (), None)
    numbers = np.arange(len(operators)) if originals is None else originals
    patches = [share.piece(place) for place in range(len(share.rows))]
    patches = [patch for patch in patches if patch.inside.any()]
    rows = [numbers[patch.rows][patch.inside] for patch in patches]
    items = [(patch, vectors[:, own]) for patch, own in zip(patches, rows, strict=True)]
    found = team.map("preconditioner", partial(_applied, function), items, np.ones(len(items)))
    return list(zip(rows, found, strict=True))


def _applied(function: Callable[[Patch, Floats], T], item: tuple[Patch, Floats]) -> T:
    return function(*item)


def _on_a_line(operators: Operators, layout: Layout) -> tuple[Operators, Ints | None]:
    """What the patches see, in order; and which operator each is, unless that is plain."""
    if not (ring := operators.arrangement.ring):
        return operators, None
    if layout.folded:
        ladder = folded(operators)
        order = np.argsort(ladder.start, kind="stable")
        return ladder.take(order), order
    laps = np.repeat([-ring, 0, ring], len(operators))
    start = np.tile(operators.start, 3) + laps
    seen = (start >= layout.starts[0]) & (start < layout.starts[-1] + layout.size)
    originals = np.flatnonzero(seen) % len(operators)
    return operators.images(originals, laps[seen]), originals
