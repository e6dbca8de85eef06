"""One patch's operators, cut out of the chain's."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.engines.thermal import Hamiltonian
from hpc_mlehl.measurements.covariance import Covariance
from hpc_mlehl.methods.patches.evaluation.layout import Layout
from hpc_mlehl.operators.table import Operators


@dataclass(frozen=True)
class Patch:
    """A stretch of the chain, treated as an open system. It owns what starts in its core."""

    number: int
    first_site: int
    sites: int
    core: tuple[int, int]  # counted from the patch's first site, as the operators are
    rows: slice  # of the chain's operators: those that start in the patch
    inside: Mask  # which of those also end in it
    operators: Operators  # the ones inside
    couplings: tuple[csr_array, ...]  # between those
    noise: Covariance | None  # likewise

    def __str__(self) -> str:
        last = self.first_site + self.sites - 1
        return f"patch {self.number} (sites {self.first_site} to {last})"

    @cached_property
    def owned(self) -> Mask:
        return self.near_core(0)

    def near_core(self, distance: int) -> Mask:
        """Which operators start within `distance` sites of the core."""
        start = self.operators.start
        return (start >= self.core[0] - distance) & (start < self.core[1] + distance)

    def hamiltonian(self, coefficients: Floats) -> Hamiltonian:
        of_strings = coefficients @ self.operators.factors
        return Hamiltonian(self.sites, self.operators.strings, of_strings)


@dataclass(frozen=True)
class PatchRow:
    """Consecutive patches with the operators that they need: what one rank is sent."""

    size: int
    bounds: Ints  # a row a patch: number, first site, core start and stop, first and end row
    operators: Operators
    couplings: tuple[csr_array, ...]
    noise: Covariance | None

    @classmethod
    def of(
        cls,
        operators: Operators,
        layout: Layout,
        couplings: tuple[csr_array, ...],
        noise: Covariance | None,
    ) -> "PatchRow":
        """All patches that have operators. These must be sorted by their first site."""
        rows = np.searchsorted(operators.start, [layout.starts, layout.starts + layout.size])
        seams = layout.seams
        columns = [np.arange(len(layout)), layout.starts, seams[:-1], seams[1:], *rows]
        bounds = np.column_stack(columns)[rows[1] > rows[0]]
        return cls(layout.size, bounds, operators, couplings, noise)

    @property
    def rows(self) -> Ints:
        return self.bounds[:, 4:]

    @property
    def length(self) -> int:
        return len(self.operators)

    def head(self, end: int) -> "PatchRow":
        return replace(self, bounds=self.bounds[:end])

    def part(self, first: int, end: int) -> "PatchRow":
        bounds = self.bounds[first:end]
        needed = np.arange(bounds[0, 4], bounds[-1, 5]) if len(bounds) else np.arange(0)
        needed -= self._first_row
        # Shifting by nothing sheds the arrangement, which may be as long as the chain.
        operators = self.operators.take(needed).shifted(0)
        return PatchRow(self.size, bounds, operators, *self._blocks(needed))

    def piece(self, place: int) -> Patch:
        number, site, core_start, core_stop, first, end = self.bounds[place].tolist()
        rows = np.arange(first, end) - self._first_row
        inside = self.operators.stop[rows] <= site + self.size
        operators = self.operators.take(rows[inside]).shifted(-site)
        core, blocks = (core_start - site, core_stop - site), self._blocks(rows[inside])
        return Patch(number, site, self.size, core, slice(first, end), inside, operators, *blocks)

    def _blocks(self, rows: Ints) -> tuple[tuple[csr_array, ...], Covariance | None]:
        span = slice(rows[0], rows[-1] + 1) if len(rows) else slice(0, 0)
        within = rows - span.start
        blocks = tuple(matrix[span, span][within][:, within] for matrix in self.couplings)
        return blocks, self.noise and self.noise.take(rows)

    @property
    def _first_row(self) -> int:
        return int(self.bounds[0, 4])
