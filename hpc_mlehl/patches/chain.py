"""The whole chain as the learner sees it: coefficients in, expectations and their response out.

For ρ ∝ exp(−Σ θ_i O_i), each mean ⟨O_i⟩ comes from the patch that owns O_i. Where a neighbouring
patch holds O_i too, the difference of the two estimates the error of the cut-off. The response is
C_ij = −∂⟨O_i⟩/∂θ_j. Every vector has one entry for each operator.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.thermal import PatchedExpectations, Precision
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.patches.fisher_jobs import WHOLE_PATCH, Assess, Correlate, Curve
from hpc_mlehl.patches.geometry import Geometry
from hpc_mlehl.patches.jobs import Evaluate, Linearise, Respond
from hpc_mlehl.patches.placement import Placement
from hpc_mlehl.patches.start import Start, start_layout, start_on


@dataclass(frozen=True)
class PatchedInverse:
    """A `learning.response.InverseResponse` whose rows the ranks hold until the next is built."""

    placement: Placement
    shortfall: float

    def solve(self, rows: Floats, whitened: int = 0) -> Floats:
        return self.placement.run(Respond(len(rows), whitened, Linearise.kept_as), rows)[0]


@dataclass(frozen=True)
class PatchedCurvature:
    """Likewise, a `learning.response.Curvature`."""

    placement: Placement
    shortfall: float
    diagonal: Floats
    free: Floats
    precision: Floats

    def solve(self, rows: Floats, whitened: int = 0) -> Floats:
        return self.placement.run(Respond(len(rows), whitened, Curve.kept_as), rows)[0]

    def correlate(self, rows: Floats, whitened: int = 0) -> Floats:
        return self.placement.run(Correlate(len(rows), whitened), rows)[0]

    def decorrelate(self, rows: Floats) -> Floats:
        return self.placement.run(Respond(len(rows), 0, WHOLE_PATCH), rows)[0]

    def assess(self, terms: Floats) -> Floats:
        return self.placement.run(Assess(), np.array([self.free, self.precision, terms]))[0]


class PatchedChain:
    """Gibbs states of βH = Σ θ·operator. The operators are sorted by their first site."""

    def __init__(self, team: Team, operators: Operators, geometry: Geometry) -> None:
        self._team, self._operators, self._geometry = team, operators, geometry
        self._patches: dict[int, Placement] = {}  # the latest, by its cut-off
        self._windows: Placement | None = None
        self._start: tuple[float, Start] | None = None  # the latest, with its goal

    def start(self, means: Floats, goal: float) -> Start | None:
        """The cluster expansion's θ for the measured means; None if it cannot serve."""
        if self._start and self._start[0] == goal and self._start[1].inverse.placement.is_held:
            return self._start[1]
        if (layout := start_layout(self._operators, self._geometry)) is None:
            return None
        placement = Placement(self._team, self._operators, layout, "preconditioner")
        self._start = goal, start_on(placement, means, goal)
        return self._start[1]

    def evaluate(self, theta: Floats, precision: Precision, cutoff: int) -> PatchedExpectations:
        if cutoff not in self._patches or not self._patches[cutoff].is_held:
            layout = self._geometry.layout(cutoff)
            self._patches = {cutoff: Placement(self._team, self._operators, layout, "engine")}
        job = Evaluate(self._geometry.engine, precision, seam=max(self._geometry.width - 1, 1))
        rows, largest_bond = self._patches[cutoff].run(job, theta[None])
        means, trotter, truncation, neighbours_means, neighbours = rows
        disagreement = neighbours_means - neighbours * means
        return PatchedExpectations(means, trotter, truncation, int(largest_bond), disagreement)

    def inverse_response(self, theta: Floats) -> PatchedInverse:
        windows, layout = self._geometry.response_layout(len(self._operators))
        if self._windows is None or not self._windows.is_held:
            self._windows = Placement(self._team, self._operators, layout, "preconditioner")
        return PatchedInverse(self._windows, self._windows.run(Linearise(windows), theta[None])[1])

    def curvature(
        self, theta: Floats, free: Floats, precision: Floats, couplings: Sequence[csr_array]
    ) -> PatchedCurvature:
        windows, layout = self._geometry.response_layout(len(self._operators), squared=True)
        placement = Placement(self._team, self._operators, layout, "preconditioner", couplings)
        rows, shortfall = placement.run(Curve(windows), np.array([theta, free, precision]))
        return PatchedCurvature(placement, shortfall, rows[0], free, precision)
