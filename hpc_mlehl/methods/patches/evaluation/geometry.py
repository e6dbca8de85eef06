"""A chain or a ring, and its layouts for the engine and for the preconditioner."""

import math
from dataclasses import dataclass

from hpc_mlehl.engines.purification.trotter import MAX_GATE_WIDTH
from hpc_mlehl.engines.response.whitener import KUBO_MORI_SITES
from hpc_mlehl.engines.thermal import MAX_EXACT_SITES, THERMAL_ENGINES
from hpc_mlehl.methods.patches.evaluation.layout import Layout, default_size, lay_out, lay_out_ring

_RESPONSE_MARGIN = 4  # sites between the preconditioner's windows and the cut ends of its patches
_RESPONSE_OPERATORS = 600  # in the core of such a patch, whose moments are dense matrices
# A window's block and its memory hold about so many operators, on at most so many sites.
_BLOCK_OPERATORS, _LONGEST_BLOCK = 24, 8
_MEMORY_OPERATORS, _LONGEST_MEMORY = 32, 12
_SHORTEST_CORE, _LONGEST_CORE = 4, 64  # sites
_CROWDED = 100  # operators a site, past which a short memory screens enough
# A response that reaches far is dense over so many operators, or over a whole system of so few.
_FAR_OPERATORS, DENSE_OPERATORS = 400, 2000
_ATTENUATION_MARGIN = 8


@dataclass(frozen=True)
class Windows:
    """The preconditioner whitens `block` sites at a time, given the `memory` sites before them."""

    block: int  # 0 for the exact response of a whole system
    memory: int

    @property
    def squared(self) -> "Windows":
        """For a matrix that holds the response twice."""
        return Windows(self.block, 2 * self.memory + 1)


@dataclass(frozen=True)
class Geometry:
    """The system to cut into patches, and the engine that will evaluate them."""

    first: int  # site
    sites: int
    ring: bool
    width: int  # of the widest operator
    engine: str
    patch_size: int | None  # None follows the cut-off
    memory: int = 0  # the sites that the response must span, if that is more than usual
    folded: bool = False  # whether this is a ring as one open ladder

    @property
    def diagonalised(self) -> bool:
        return THERMAL_ENGINES[self.engine].diagonalises

    def after_folding(self) -> "Geometry":
        sites, width = self.sites, 2 * self.width - 1
        return Geometry(0, sites, False, width, self.engine, sites, memory=sites, folded=True)

    def layout(self, cutoff: int) -> Layout:
        """The engine's patches for the cut-off Λ."""
        size = self.patch_size or default_size(self.sites, cutoff, self.width)
        if self.patch_size is None and self.diagonalised:
            # The cost is exponential in the size, so the cores are small.
            whole = self.sites <= MAX_EXACT_SITES
            size = self.sites if whole else min(2 * cutoff + self.width + 1, MAX_EXACT_SITES)
        elif self.patch_size is None and self.ring:  # every patch has two cut ends
            size = min(size + cutoff + self.width, self.sites)
        return self.laid_out(size, cutoff)

    def response_layout(self, operators: int, squared: bool = False) -> tuple[Windows, Layout]:
        """The preconditioner has patches of its own, which outlive changes of the cut-off."""
        sites, width = self.sites, self.width
        dense = MAX_EXACT_SITES if width > MAX_GATE_WIDTH else KUBO_MORI_SITES
        if self.diagonalised and sites <= dense:
            return Windows(block=0, memory=0), self.laid_out(sites, 0)
        per_site = operators / sites
        if self.memory:
            return self._far_response_layout(per_site, squared)
        # The fewer operators a site has, the less they screen, and the cheaper a long window is.
        least = width if per_site > _CROWDED else 2 * (width - 1)
        block = max(min(round(_BLOCK_OPERATORS / per_site), _LONGEST_BLOCK), 1)
        memory = max(min(round(_MEMORY_OPERATORS / per_site), _LONGEST_MEMORY), least)
        windows = Windows(block, memory)
        core = max(min(math.ceil(_RESPONSE_OPERATORS / per_site), _LONGEST_CORE), _SHORTEST_CORE)
        margin = windows.memory + _RESPONSE_MARGIN
        if squared:
            core = max(2 * core // 3, _SHORTEST_CORE)
            margin = windows.squared.memory + _RESPONSE_MARGIN - 1
        size = min(default_size(sites, margin, width), core + 2 * margin + width - 1)
        if self.ring:
            margin = min(margin, (size - width) // 3)
        return windows, self.laid_out(size, margin)

    def attenuation_layout(self) -> Layout:
        """Patches whose cores are deep enough to show the slowest correlation."""
        size = default_size(self.sites, _ATTENUATION_MARGIN, self.width)
        return self.laid_out(size, min(_ATTENUATION_MARGIN, (size - self.width) // 3))

    def _far_response_layout(self, per_site: float, squared: bool) -> tuple[Windows, Layout]:
        sites, width = self.sites, self.width
        dense = per_site * sites <= DENSE_OPERATORS and not self.ring
        if dense and (per_site * sites <= _FAR_OPERATORS or 6 * self.memory >= sites):
            return Windows(block=sites, memory=0), self.laid_out(sites, 0)
        memory = max(min(self.memory, round(_FAR_OPERATORS / per_site)), 2 * width)
        margin = (1 + squared) * memory + _RESPONSE_MARGIN
        size = min(memory + 2 * margin + width, sites)
        return Windows(memory, memory), self.laid_out(size, min(margin, (size - width) * 2 // 5))

    def laid_out(self, size: int, cutoff: int) -> Layout:
        layout = (lay_out_ring if self.ring else lay_out)(self.sites, size, cutoff, self.width)
        return Layout(
            layout.size, layout.starts + self.first, layout.seams + self.first, self.folded
        )
