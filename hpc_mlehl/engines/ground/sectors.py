"""The symmetry sectors of a system's operators, and the fewest of them that hold every level.

A sector is the set of basis states, as bit strings, with one value of ΣZ or of ΠZ. If the operators
also conserve the spin flip ΠX, that either maps a sector to another with the same levels, or splits
it into an even and an odd half. If they are scalars, every multiplet has one state of least |ΣZ|.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any
from uuid import UUID, uuid4

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.engines.ground.krylov import Map
from hpc_mlehl.engines.ground.levels import System
from hpc_mlehl.engines.ground.sector_matrices import MatrixFree, Stored
from hpc_mlehl.engines.ground.symmetries import Symmetry
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.masks import PauliMasks

_MOST_STORED_ENTRIES = 3 * 10**7  # of a sector: 22 bytes each while a complex H is in use
_STORED_SECTORS = 3  # all sectors together may have so many times that, at 6 bytes each


@dataclass(frozen=True)
class Sector:
    sites: int
    masks: PauliMasks
    factors: csr_array
    states: Ints
    flip: int = 0  # ±1 if the basis is |s⟩ ± ΠX|s⟩, for the states s whose first bit is 0
    copies: int = 1  # sectors that have these levels, this one included
    multiplets: bool = False  # whether each level stands for a whole multiplet instead
    may_store: bool = True

    def hamiltonian(self, theta: Floats, single: bool = False) -> Map:
        """`single`: whether it is for vectors in single precision."""
        return self._operators.hamiltonian(theta, single)

    def images(self, vector: Tensor) -> Tensor:
        """Each operator times the vector, as columns."""
        return self._operators.images(vector)

    def squared_spin(self, vectors: Tensor) -> Tensor:
        """S² = S₋S₊ + Sz·(Sz + 1) between orthonormal columns, in a sector of one Sz."""
        states, everything = self.states, (1 << self.sites) - 1
        if self.flip:
            states = np.append(states, states ^ everything)
            vectors = np.vstack([vectors, self.flip * vectors]) / np.sqrt(2)
        ones = int(states[0]).bit_count()
        higher = np.flatnonzero(np.bitwise_count(np.arange(everything + 1)) == ones + 1)
        places = np.full(everything + 1, len(states))  # other states have the amplitude 0
        places[states] = np.arange(len(states))
        padded = np.vstack([vectors, np.zeros_like(vectors[:1])])
        raised = np.zeros((len(higher), vectors.shape[1]), vectors.dtype)
        for site in range(self.sites):
            poll()
            raised += padded.take(places[higher ^ (1 << site)], axis=0)
        along = ones - self.sites / 2
        return np.asarray(raised.conj().T @ raised + along * (along + 1) * np.eye(raised.shape[1]))

    @cached_property
    def _operators(self) -> Stored | MatrixFree:
        masks = self.masks
        if self.flip:  # a string that flips the first spin is followed by ΠX, which is ±1 here
            first = masks.x >> (self.sites - 1)
            x = masks.x ^ first * ((1 << self.sites) - 1)
            masks = replace(masks, x=x, phase=masks.phase * self.flip**first)
        fits = self.may_store and _entries(masks, [self]) <= _MOST_STORED_ENTRIES
        return (Stored if fits else MatrixFree)(masks, self.factors, self.states)


@dataclass(frozen=True)
class DistinctSectors:
    """Sectors that between them have every level. A rank keeps the matrices that it builds."""

    system: System = field(compare=False)
    identity: UUID = field(default_factory=uuid4)

    @cached_property
    def each(self) -> list[Sector]:
        symmetry = Symmetry.of(self.system)
        whole, sectors = sectors_of(self.system, symmetry), []
        everything = (1 << self.system.sites) - 1
        for charge, sector in enumerate(whole):
            if symmetry.scalar and charge != self.system.sites // 2:
                continue
            sector = replace(sector, multiplets=symmetry.scalar)
            mirrored = int(sector.states[0] ^ everything).bit_count() % len(whole)
            if not symmetry.flip:
                sectors.append(sector)
            elif mirrored > charge:
                sectors.append(replace(sector, copies=2))
            elif mirrored == charge:
                half = sector.states[: len(sector.states) // 2]
                sectors += [replace(sector, states=half, flip=flip) for flip in (1, -1)]
        fit = _entries(whole[0].masks, sectors) <= _STORED_SECTORS * _MOST_STORED_ENTRIES
        return [replace(sector, may_store=fit) for sector in sectors]

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self.system, self.identity)


def _received(system: System, identity: UUID) -> DistinctSectors:
    return _first_received(DistinctSectors(system, identity))


@lru_cache(maxsize=1)
def _first_received(sectors: DistinctSectors) -> DistinctSectors:
    return sectors


def sectors_of(system: System, symmetry: Symmetry) -> list[Sector]:
    """One for each value of the charge, rising."""
    masks = PauliMasks.of_products(symmetry.products, system.sites)
    count = {"none": 1, "parity": 2, "magnetisation": system.sites + 1}[symmetry.charge]
    charges = np.bitwise_count(np.arange(1 << system.sites)) % count
    groups = (np.flatnonzero(charges == charge) for charge in range(count))
    return [Sector(system.sites, masks, system.factors, states) for states in groups]


def _entries(masks: PauliMasks, sectors: list[Sector]) -> int:
    """At most, in the sectors' matrices."""
    return len(np.unique(masks.x)) * sum(len(sector.states) for sector in sectors)
