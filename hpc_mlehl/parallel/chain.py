"""The whole chain as the learner sees it: coefficients in, expectations out."""

import math
from dataclasses import dataclass

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.base import MAX_EXACT_SITES, EngineName, PatchedExpectations, Precision
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.jobs import Evaluate, Linearise, Respond
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.patches.layout import Layout, default_size, lay_out
from hpc_mlehl.patches.patch import Share

_EXACT_RESPONSE_SITES = 8
_RESPONSE_MARGIN = 4  # sites between the preconditioner's windows and the cut ends of its patches
_RESPONSE_OPERATORS = 600  # in the core of such a patch, whose moments are dense matrices


@dataclass(frozen=True)
class Geometry:
    """The chain, its widest operator, and how it is cut."""

    sites: int
    width: int
    engine: EngineName
    patch_size: int | None  # None follows the cut-off

    def layout(self, cutoff: int) -> Layout:
        size = self.patch_size or default_size(self.sites, cutoff, self.width)
        if self.patch_size is None and self.engine == "exact":
            # The cost is exponential in the size, so the cores are small.
            whole = self.sites <= MAX_EXACT_SITES
            size = self.sites if whole else min(2 * cutoff + self.width + 1, MAX_EXACT_SITES)
        return lay_out(self.sites, size, cutoff, self.width)


class PatchedChain:
    """Gibbs states of βH = Σ θ·operator. The operators are sorted by their first site."""

    def __init__(self, team: Team, operators: Operators, geometry: Geometry) -> None:
        self._team, self._operators, self._geometry = team, operators, geometry
        self._cutoff: int | None = None
        self._linearise: Linearise | None = None

    def evaluate(self, theta: Floats, precision: Precision, cutoff: int) -> PatchedExpectations:
        if cutoff != self._cutoff:
            layout = self._geometry.layout(cutoff)
            self._team.assign(Evaluate.part, Share.of(self._operators, layout))
            self._cutoff = cutoff
        job = Evaluate(self._geometry.engine, precision, seam=max(self._geometry.width - 1, 1))
        rows, largest_bond = self._team.run(job, theta[None])
        means, trotter, truncation, opinions, neighbours = rows
        disagreement = opinions - neighbours * means
        return PatchedExpectations(means, trotter, truncation, int(largest_bond), disagreement)

    def linearise(self, theta: Floats) -> float:
        """Rebuild the preconditioner at θ. Returns the factor by which it may fall short."""
        if self._linearise is None:
            self._linearise, layout = response_plan(self._geometry, len(self._operators))
            self._team.assign(Linearise.part, Share.of(self._operators, layout))
        return self._team.run(self._linearise, theta[None])[1]

    def respond(self, residuals: Floats, whitened: int = 0) -> Floats:
        """The changes of θ that explain each row of errors in the means.

        The last `whitened` rows are errors of the state, in its own metric, instead.
        """
        return self._team.run(Respond(len(residuals), whitened), residuals)[0]


def response_plan(geometry: Geometry, operators: int) -> tuple[Linearise, Layout]:
    """The preconditioner's windows, and its own patches, which outlive changes of the cut-off."""
    sites, width = geometry.sites, geometry.width
    if geometry.engine == "exact" and sites <= _EXACT_RESPONSE_SITES:
        return Linearise(block=0, memory=0), lay_out(sites, sites, 0, width)
    per_site = operators / sites
    # The fewer operators a site has, the less they screen, and the cheaper a long window is.
    least = width if per_site > 100 else 2 * (width - 1)
    memory = max(min(round(32 / per_site), 12), least)
    block = max(min(round(24 / per_site), 8), 1)
    core = max(min(math.ceil(_RESPONSE_OPERATORS / per_site), 64), 4)
    margin = memory + _RESPONSE_MARGIN
    size = min(default_size(sites, margin, width), core + 2 * margin + width - 1)
    return Linearise(block, memory), lay_out(sites, size, margin, width)
