"""The lowest levels by ARPACK's Lanczos method, for any geometry.

Levels are found one at a time, each orthogonal to those before, since one Lanczos run can miss
copies of a degenerate level. A rough run first shows whether a sector has a level worth having.

Vectors have one amplitude for each basis state of a symmetry sector. A level's response,
2 Re ⟨A Q (H − E)⁻¹ Q B⟩ with Q projecting out the known levels, comes from a few steps of block
Lanczos on the vectors Q·A·ψ, and has the shape (operator, operator).
"""

from dataclasses import dataclass, field
from inspect import signature

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.engines.ground.levels import RESPONDING, Levels, Request, System, gram_roots
from hpc_mlehl.engines.ground.sectors import Map, Sector, sectors_of
from hpc_mlehl.interruption import poll

_MOST_LEVELS = 8
_DENSE_STATES = 64  # a sector this small is diagonalised in full
_ROUGH = 1e-3  # the residual of a rough run, relative to the size of H
_KRYLOV_ENTRIES = 3 * 10**7  # bounds the memory for the response
_KRYLOV_DEPTH, _ACCURATE_DEPTH = 4, 3  # blocks: the most, and the fewest for a response to trust
_RESIDUAL_SHARE, _FINEST_RESIDUAL = 1e-5, 1e-14  # of the threshold, since small gaps amplify it
# ARPACK restarts from random vectors. SciPy takes a seed for them only from 1.17 on.
_SEED = {"rng": 0} if "rng" in signature(eigsh).parameters else {}


@dataclass
class _Search:
    """One sector's levels so far, and a rough idea of its next."""

    sector: Sector
    apply: Map
    size: float  # a bound on the norm of H
    dtype: np.dtype[np.generic]
    energies: list[float] = field(default_factory=list)
    vectors: list[Tensor] = field(default_factory=list)
    next_energy: float = np.inf
    next_vector: Tensor | None = None

    def look_ahead(self) -> None:
        """Find the next level roughly."""
        count = len(self.sector.states)
        self.next_energy = np.inf
        if len(self.vectors) < count:
            start = np.random.default_rng(len(self.vectors)).normal(size=count).astype(self.dtype)
            self.next_energy, self.next_vector = self._lowest(start, _ROUGH)

    def take(self, tolerance: float) -> None:
        """Converge the next level, and keep it."""
        assert self.next_vector is not None
        energy, vector = self._lowest(self.next_vector, tolerance)
        self.energies.append(energy)
        self.vectors.append(vector)
        self.look_ahead()

    def _lowest(self, start: Tensor, tolerance: float) -> tuple[float, Tensor]:
        def deflated(vector: Tensor) -> Tensor:
            poll()
            # ARPACK's tolerance is relative to the eigenvalue, so that is moved away from zero.
            image = self.apply(vector) - 2 * self.size * vector
            for known in self.vectors:
                image += np.multiply.outer(known, 3 * self.size * (known.conj() @ vector))
            return image

        if len(start) <= _DENSE_STATES:
            values, vectors = np.linalg.eigh(deflated(np.eye(len(start), dtype=self.dtype)))
        else:
            operator = LinearOperator((len(start),) * 2, deflated, dtype=self.dtype)
            values, vectors = eigsh(operator, 1, which="SA", v0=start, tol=tolerance / 3, **_SEED)
        return float(values[0]) + 2 * self.size, vectors[:, 0].copy()


class Lanczos:
    """The `PureEngine` that holds whole state vectors."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._sectors, self._dtype = sectors_of(system)

    def levels(self, theta: Floats, request: Request) -> Levels:
        size = max(float(abs(theta @ self._system.factors).sum()), 1e-100)
        searches = [_Search(s, s.hamiltonian(theta), size, self._dtype) for s in self._sectors]
        for search in searches:
            search.look_ahead()
        found: list[float] = []
        while True:
            search = min(searches, key=lambda search: search.next_energy)
            wanted = sorted(found)[request.least - 1] if len(found) >= request.least else np.inf
            wanted = max(wanted, min(found, default=np.inf) + request.window)
            full = len(found) >= max(_MOST_LEVELS, 2 * request.least)
            beyond = search.next_energy - 2 * _ROUGH * size > wanted
            if full or beyond or search.next_energy == np.inf:
                break
            search.take(max(request.threshold * _RESIDUAL_SHARE, _FINEST_RESIDUAL))
            found.append(search.energies[-1])

        members = [(e, s, v) for s in searches for e, v in zip(s.energies, s.vectors, strict=True)]
        members.sort(key=lambda member: member[0])
        elements = np.zeros((len(theta), len(members), len(members)), self._dtype)
        residual = 0.0
        for column, (energy, own, ket) in enumerate(members):
            images = own.sector.images(ket)
            residual = max(residual, float(np.linalg.norm(theta @ images - energy * ket)))
            for row, (_, other, bra) in enumerate(members):
                if other is own:
                    elements[:, row, column] = images @ bra.conj()

        def outer_response(weights: Floats) -> Floats:
            occupied = [(w, m) for w, m in zip(weights, members, strict=True) if w > RESPONDING]
            return np.asarray(sum(weight * _response(*member) for weight, member in occupied))

        energies = np.array([member[0] for member in members])
        rough = _depth(len(theta), len(members[0][2])) < _ACCURATE_DEPTH
        error = residual / size * len(theta)
        return Levels(energies, elements, search.next_energy, outer_response, rough, error)


def _depth(operators: int, states: int) -> int:
    return min(max(_KRYLOV_ENTRIES // (operators * states), 1), _KRYLOV_DEPTH)


def _response(energy: float, search: _Search, vector: Tensor) -> Floats:
    """2 Re ⟨A Q (H − E)⁻¹ Q B⟩, within a block Krylov space of the vectors Q·A·ψ."""

    def outside(rows: Tensor) -> Floats:
        """Without the known levels, and as real vectors."""
        rows = np.ascontiguousarray(rows)
        for known in search.vectors:
            for row, overlap in zip(rows, rows @ known.conj(), strict=True):
                row -= overlap * known
        return rows.view(np.float64)

    block = outside(search.sector.images(vector))
    depth = _depth(len(block), len(vector))
    whitening, couplings = gram_roots(block @ block.T, 1e-14)
    block = whitening.T @ block
    blocks: list[Floats] = []
    matrix = np.zeros((depth * len(block),) * 2)
    while len(block):
        poll()
        blocks.append(block)
        end = sum(map(len, blocks))
        block = outside(search.apply(block.view(vector.dtype).T).T)
        overlaps = [block @ earlier.T for earlier in blocks]
        matrix[end - len(block) : end, :end] = np.hstack(overlaps)
        if len(blocks) == depth:
            break
        for overlap, earlier in zip(overlaps, blocks, strict=True):
            block -= overlap @ earlier
        block = gram_roots(block @ block.T, 1e-9 * search.size**2)[0].T @ block
        for earlier in blocks:  # once more, since normalising has magnified the rounding
            block -= (block @ earlier.T) @ earlier
    count = sum(map(len, blocks))
    values, modes = np.linalg.eigh(matrix[:count, :count])
    weights = couplings @ modes[: couplings.shape[1]]
    gaps = np.maximum(values - energy, max(search.next_energy - energy, 1e-6 * search.size) / 2)
    return np.asarray(2 * (weights / gaps) @ weights.T)
