"""The whole chain as the learner sees it: coefficients in, expectations out."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.thermal import PatchedExpectations, Precision
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.patches.fisher_jobs import WHOLE_PATCH, Assess, Correlate, Curve
from hpc_mlehl.patches.jobs import Evaluate, Linearise, Respond
from hpc_mlehl.patches.placement import Placement
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.patches.geometry import Geometry


class PatchedChain:
    """Gibbs states of βH = Σ θ·operator. The operators are sorted by their first site.

    The ranks hold one chain's patches at a time, so a team serves one such object after another.
    """

    def __init__(self, team: Team, operators: Operators, geometry: Geometry) -> None:
        self._team, self._operators, self._geometry = team, operators, geometry
        self._patches: tuple[int, Placement] | None = None
        self._windows: Placement | None = None
        self._solver = Linearise.kept_as

    def evaluate(self, theta: Floats, precision: Precision, cutoff: int) -> PatchedExpectations:
        if self._patches is None or self._patches[0] != cutoff:
            self._patches = (
                cutoff,
                Placement(self._team, self._operators, self._geometry.layout(cutoff)),
            )
            self._patches[1].assign(Evaluate.part)
        job = Evaluate(self._geometry.engine, precision, seam=max(self._geometry.width - 1, 1))
        rows, largest_bond = self._patches[1].run(job, theta[None])
        means, trotter, truncation, opinions, neighbours = rows
        disagreement = opinions - neighbours * means
        return PatchedExpectations(means, trotter, truncation, int(largest_bond), disagreement)

    def linearise(self, theta: Floats) -> float:
        """Make `solve` apply C⁻¹ at θ. Returns the factor by which it may fall short."""
        windows, layout = self._geometry.response_layout(len(self._operators))
        if self._windows is None or self._solver != Linearise.kept_as:
            self._windows = Placement(self._team, self._operators, layout)
            self._windows.assign(Linearise.part)
        self._solver = Linearise.kept_as
        return self._windows.run(Linearise(windows), theta[None])[1]

    def curve(
        self, theta: Floats, free: Floats, precision: Floats, couplings: Sequence[csr_array]
    ) -> tuple[float, Floats]:
        """Make `solve` invert C W C + Λ on the free operators, W being the first coupling.

        Returns the factor by which C⁻¹ may fall short, and the diagonal of that inverse.
        """
        windows, layout = self._geometry.response_layout(len(self._operators), squared=True)
        self._windows = Placement(self._team, self._operators, layout)
        self._windows.assign(Curve.part, couplings)
        self._solver = Curve.kept_as
        rows, shortfall = self._windows.run(Curve(windows), np.array([theta, free, precision]))
        return shortfall, rows[0]

    def solve(self, rows: Floats, whitened: int = 0) -> Floats:
        """The last `whitened` rows are multiplied by a root of the inverse instead."""
        return self._run(Respond(len(rows), whitened, self._solver), rows)

    def correlate(self, rows: Floats, whitened: int = 0) -> Floats:
        """After `curve`, C times each row; a root of C times the last `whitened` ones."""
        return self._run(Correlate(len(rows), whitened), rows)

    def decorrelate(self, rows: Floats) -> Floats:
        """After `curve`, roughly C⁻¹ times each row: overlaps of patches count twice."""
        return self._run(Respond(len(rows), 0, WHOLE_PATCH), rows)

    def assess(self, free: Floats, precision: Floats, terms: Floats) -> Floats:
        """After `curve`: the variances, and the shares of the deviance's two moments."""
        return self._run(Assess(), np.array([free, precision, terms]))

    def _run(self, job: Respond | Correlate | Assess, rows: Floats) -> Floats:
        assert self._windows is not None
        return self._windows.run(job, rows)[0]
