"""The levels of one sector, one at a time: the pieces of work that Lanczos spreads over ranks.

Each level is found with those before it lifted out of the way, and from a random start of its own,
since one Lanczos run sees only one copy of a degenerate level.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.engines.ground.krylov import Map, block_response, lowest_eigenpair
from hpc_mlehl.engines.ground.sectors import DistinctSectors, Sector

_DENSE_STATES = 64  # a sector this small is diagonalised in full
_ROUGH = 1e-4  # the residual of a rough run, relative to the size of H
_LEAST_GAP = 1e-6  # likewise, in a response
_SINGLE_STATES, _SINGLE_GAP = 2000, 1e-4  # single precision pays from here, and resolves such a gap


@dataclass(frozen=True)
class SectorSearch:
    """One sector's levels so far, and a rough idea of its next."""

    sectors: DistinctSectors
    number: int
    theta: Floats
    size: float  # a bound on the norm of H
    residual: float  # that a level may have, relative to that
    energies: Floats
    vectors: Tensor  # (level, state)
    copies: Ints  # of each level, in all sectors
    elements: Tensor  # (operator, level, level)
    error: float = 0.0  # the largest residual that a level does have
    next_energy: float = np.inf  # from above
    next_vector: Tensor | None = None

    @classmethod
    def of(
        cls, sectors: DistinctSectors, number: int, theta: Floats, residual: float
    ) -> "SectorSearch":
        size = max(float(abs(theta @ sectors.system.factors).sum()), 1e-100)
        sector = sectors.each[number]
        vectors = np.empty((0, len(sector.states)), sector.masks.phase.dtype)
        nothing = np.empty(0), vectors, np.empty(0, np.int64), np.empty((len(theta), 0, 0))
        return cls(sectors, number, theta, size, residual, *nothing)

    @property
    def sector(self) -> Sector:
        return self.sectors.each[self.number]

    def advanced(self) -> "SectorSearch":
        """With the level that was known roughly converged, if any, and the next known roughly."""
        apply, search = self.sector.hamiltonian(self.theta), self
        if self.next_vector is not None:
            vector = self._lowest(apply, self.next_vector, self.residual)[1]
            search = self._with(apply, np.vstack([self.vectors, vector]))
        found, states = search.vectors.shape
        if found == states:
            return replace(search, next_energy=np.inf, next_vector=None)
        start = np.random.default_rng(found).normal(size=(states,)).astype(self.vectors.dtype)
        energy, vector = search._lowest(apply, start, _ROUGH)
        return replace(search, next_energy=energy, next_vector=vector)

    def below(self, ceiling: float) -> "SectorSearch":
        """Without the levels above this energy. It cannot be advanced any more."""
        kept = self.energies <= ceiling
        return replace(
            self,
            energies=self.energies[kept],
            vectors=self.vectors[kept],
            copies=self.copies[kept],
            next_energy=float(self.energies[~kept].min(initial=self.next_energy)),
            next_vector=None,
        )

    def measured(self) -> "SectorSearch":
        """With the matrix elements among its levels, and their error."""
        columns, error = [], 0.0
        for energy, vector in zip(self.energies, self.vectors, strict=True):
            images = self.sector.images(vector)
            columns.append(self.vectors.conj() @ images)
            error = max(error, float(np.linalg.norm(images @ self.theta - energy * vector)))
        return replace(self, elements=np.array(columns).T, error=error)

    def response(self, level: int) -> Floats:
        """2 Re ⟨A Q (H − E)⁻¹ Q B⟩, where Q projects out the levels found."""
        sector, energy = self.sector, float(self.energies[level])
        gap = max(self.next_energy - energy, _LEAST_GAP * self.size)
        single = len(sector.states) >= _SINGLE_STATES and gap >= _SINGLE_GAP * self.size
        apply, vector = sector.hamiltonian(self.theta, single), self.vectors[level]
        return block_response(apply, sector.images(vector), self.vectors.T, energy, gap, single)

    def _with(self, apply: Map, vectors: Tensor) -> "SectorSearch":
        """These levels, turned among themselves so that each has one total spin, if that counts."""
        sector, copies = self.sector, np.full(len(vectors), self.sector.copies)
        turn = np.eye(len(vectors), dtype=vectors.dtype)
        if sector.multiplets:
            squares, turn = np.linalg.eigh(sector.squared_spin(vectors.T))
            copies = np.rint(np.sqrt(1 + 4 * squares)).astype(np.int64)
        hamiltonian = vectors.conj() @ np.array([apply(vector) for vector in vectors]).T
        energies = np.empty(len(vectors))
        for alike in copies == np.unique(copies)[:, None]:
            span = turn[:, alike]
            energies[alike], within = np.linalg.eigh(span.conj().T @ hamiltonian @ span)
            turn[:, alike] = span @ within
        return replace(self, energies=energies, vectors=turn.T @ vectors, copies=copies)

    def _lowest(self, apply: Map, start: Tensor, residual: float) -> tuple[float, Tensor]:
        known, bras = self.vectors, self.vectors.conj()
        # To the top of the spectrum: any higher would slow Lanczos down.
        lifts = self.size * (1 + _ROUGH) - self.energies

        def deflated(vector: Tensor) -> Tensor:
            image = apply(vector)
            image += np.dot(lifts * (bras @ vector), known)
            return image

        if len(start) <= _DENSE_STATES:
            matrix = apply(np.eye(len(start), dtype=start.dtype)) + (known.T * lifts) @ bras
            values, vectors = np.linalg.eigh(matrix)
            return float(values[0]), vectors[:, 0].copy()
        return lowest_eigenpair(deflated if len(known) else apply, start, residual * self.size)
