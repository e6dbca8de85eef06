"""A layout dealt out to the ranks. On a ring, the patches that wrap round see images."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.parallel.work import Job
from hpc_mlehl.patches.layout import Layout
from hpc_mlehl.patches.patch import Share


class Placement:
    def __init__(
        self,
        team: Team,
        operators: Operators,
        layout: Layout,
        part: str,
        couplings: Sequence[csr_array] = (),
    ) -> None:
        """The operators are sorted by their first site.

        `couplings` are matrices between the operators, of which each patch gets its block.
        """
        self._team, self._size = team, len(operators)
        self._originals: Ints | None = None
        if ring := operators.arrangement.ring:
            laps = np.repeat([-ring, 0, ring], len(operators))
            start = np.tile(operators.start, 3) + laps
            seen = (start >= layout.starts[0]) & (start < layout.starts[-1] + layout.size)
            self._originals = np.flatnonzero(seen) % len(operators)
            operators = operators.images(self._originals, laps[seen])
            couplings = [matrix[self._originals][:, self._originals] for matrix in couplings]
        self._assignment = team.assign(part, Share.of(operators, layout, tuple(couplings)))

    @property
    def is_held(self) -> bool:
        return self._team.holds(self._assignment)

    def run(self, job: Job, vectors: Floats) -> tuple[Floats, float]:
        if self._originals is None:
            return self._team.run(self._assignment, job, vectors)
        rows, figure = self._team.run(self._assignment, job, vectors.take(self._originals, axis=1))
        folded = [np.bincount(self._originals, row, self._size) for row in rows]
        return np.array(folded, dtype=float).reshape(len(rows), self._size), figure
