"""The whole chain as the learner sees it: coefficients in, expectations and their response out.

For ρ ∝ exp(−Σ θ_i O_i), each mean ⟨O_i⟩ comes from the patch that owns O_i. Where a neighbouring
patch holds O_i too, the difference of the two estimates the error of the cut-off. The response is
C_ij = −∂⟨O_i⟩/∂θ_j. Every vector has one entry for each operator.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.thermal import PatchedExpectations, Precision
from hpc_mlehl.measurements.covariance import Covariance
from hpc_mlehl.methods.patches.evaluation import rings
from hpc_mlehl.methods.patches.evaluation.fisher_jobs import (
    WHOLE_PATCH,
    ApplyResponse,
    Assess,
    BuildCurvature,
)
from hpc_mlehl.methods.patches.evaluation.geometry import Geometry
from hpc_mlehl.methods.patches.evaluation.jobs import Evaluate, Linearise, Respond
from hpc_mlehl.methods.patches.evaluation.placement import Placement, on_each_patch
from hpc_mlehl.methods.patches.evaluation.probes import Probes
from hpc_mlehl.methods.patches.evaluation.start import Start, start_layout, start_on
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team

_WITHOUT_TERMS = 10.0  # the attenuation at a site of a patch that holds no operator


@dataclass(frozen=True)
class PatchedInverse:
    """A `model.response.InverseResponse` whose rows the ranks hold until the next is built."""

    placement: Placement
    shortfall: float

    def solve(self, rows: Floats, whitened: int = 0) -> Floats:
        return self.placement.run(Respond(len(rows), whitened, Linearise.kept_as), rows)[0]


@dataclass(frozen=True)
class PatchedCurvature:
    """Likewise, a `model.response.Curvature`."""

    placement: Placement
    shortfall: float
    diagonal: Floats
    free: Floats
    precision: Floats

    def solve(self, rows: Floats, whitened: int = 0) -> Floats:
        return self.placement.run(Respond(len(rows), whitened, BuildCurvature.kept_as), rows)[0]

    def apply_response(self, rows: Floats, whitened: int = 0) -> Floats:
        return self.placement.run(ApplyResponse(len(rows), whitened), rows)[0]

    def invert_response(self, rows: Floats) -> Floats:
        return self.placement.run(Respond(len(rows), 0, WHOLE_PATCH), rows)[0]

    def assess(self, terms: Floats) -> Floats:
        return self.placement.run(Assess(), np.array([self.free, self.precision, terms]))[0]


class PatchedChain:
    """Gibbs states of βH = Σ θ·operator. The operators are sorted by their first site."""

    def __init__(self, team: Team, operators: Operators, geometry: Geometry) -> None:
        self._team, self._operators, self.geometry = team, operators, geometry
        self._patches: dict[int, tuple[Placement, Probes | None]] = {}  # the latest, by its cut-off
        self._windows: Placement | None = None
        self._start: tuple[float, Start] | None = None  # the latest, with its goal

    def start(self, means: Floats, goal: float) -> Start | None:
        """The cluster expansion's θ for the measured means; None if it cannot serve."""
        if self._start and self._start[0] == goal and self._start[1].inverse.placement.is_held:
            return self._start[1]
        if (layout := start_layout(self._operators, self.geometry)) is None:
            return None
        placement = Placement(self._team, self._operators, layout, "preconditioner")
        self._start = goal, start_on(placement, means, goal)
        return self._start[1]

    @cached_property
    def folded(self) -> "PatchedChain":
        return PatchedChain(self._team, self._operators, self.geometry.after_folding())

    def evaluate(self, theta: Floats, precision: Precision, cutoff: int) -> PatchedExpectations:
        seam = max(self.geometry.width - 1, 1)
        if cutoff not in self._patches or not self._patches[cutoff][0].is_held:
            layout = self.geometry.layout(cutoff)
            seams = layout.seams[:-1] if self.geometry.ring else layout.seams[1:-1]
            probes = Probes.of(self._operators, seams, seam)
            operators = probes.both if probes else self._operators
            self._patches = {cutoff: (Placement(self._team, operators, layout, "engine"), probes)}
        (placement, probes), job = (
            self._patches[cutoff],
            Evaluate(self.geometry.engine, precision, seam),
        )
        rows, largest_bond = placement.run(job, (probes.padded(theta) if probes else theta)[None])
        disagreement = rows[3] - rows[4] * rows[0]
        if probes:
            rows, disagreement = rows[:, probes.own], probes.charged(disagreement)
        return PatchedExpectations(rows[0], rows[1], rows[2], int(largest_bond), disagreement)

    def attenuations(self, theta: Floats) -> Floats:
        """By how much each site lowers the logarithm of the slowest correlation."""
        layout = self.geometry.attenuation_layout()
        found = on_each_patch(self._team, self._operators, layout, rings.attenuations, theta[None])
        each = np.concatenate([own for _, own in found])
        return np.append(each, np.full(self.geometry.sites - len(each), _WITHOUT_TERMS))

    def way_round(self, theta: Floats) -> Floats:
        """For each site, the correlation that all patches of a ring miss. Else empty."""
        return rings.way_round(self.attenuations(theta)) if self.geometry.ring else np.empty(0)

    def inverse_response(self, theta: Floats) -> PatchedInverse:
        windows, layout = self.geometry.response_layout(len(self._operators))
        if self._windows is None or not self._windows.is_held:
            self._windows = Placement(self._team, self._operators, layout, "preconditioner")
        return PatchedInverse(self._windows, self._windows.run(Linearise(windows), theta[None])[1])

    def curvature(
        self,
        theta: Floats,
        free: Floats,
        precision: Floats,
        couplings: Sequence[csr_array],
        noise: Covariance | None = None,
    ) -> PatchedCurvature:
        windows, layout = self.geometry.response_layout(len(self._operators), squared=True)
        placement = Placement(
            self._team, self._operators, layout, "preconditioner", couplings, noise
        )
        rows, shortfall = placement.run(BuildCurvature(windows), np.array([theta, free, precision]))
        return PatchedCurvature(placement, shortfall, rows[0], free, precision)
