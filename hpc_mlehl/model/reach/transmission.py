"""How strongly each edge passes a disturbance on, as the means show it.

    T_ij = χ_i^(−1/2) (⟨σ_i σ_j⟩ − ⟨σ_i⟩⟨σ_j⟩) χ_j^(−1/2)

is a 3 × 3 matrix of correlation coefficients. χ is the static response of a lone spin with the
polarisation m: 1 − m² along it, and m / artanh m across it. That is less than the variance, whose
quantum part passes nothing on. Along a path the T multiply, exactly so for an Ising chain. A string
on more sites counts, by its connected mean, for each pair.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.operators.table import Operators

_MOST = 1 - 1e-9  # a polarisation or a transmission of 1 would have to be divided by
_ORDERED, _TINY = 0.8, 1e-9


@dataclass(frozen=True)
class Transmissions:
    edges: Ints  # (edge, 2), the lower site first
    matrices: Floats  # (edge, 3, 3)
    strengths: Floats  # their largest singular values
    gains: Floats  # from a correlation that the fit does not know of, to the error of an edge's θ
    couplings: Floats | None = None  # the largest singular values of the edges' θ, once fitted

    @property
    def are_ordered(self) -> bool:
        return bool((self.strengths > _ORDERED).any())

    def fitted_by(self, operators: Operators, sites: Ints, theta: Floats) -> "Transmissions":
        # Tiny means without polarisation are their own transmissions.
        tiny = Transmissions.of(operators, sites, _TINY * theta, np.zeros((len(sites), 3)))
        return replace(self, couplings=tiny.strengths / _TINY)

    def persistent(self, strengths: Floats, rows: Ints | list[int]) -> Floats:
        """What these edges pass on along a long path, if they do so much between two neighbours.

        In an ordered stretch, much of what neighbours lack of full correlation is local, and does
        not add up. Only domain walls do, which the bare coupling makes at least this rare.
        """
        lifted = strengths ** (1 / (1 + strengths**4))
        if self.couplings is None:
            return lifted
        bare: Floats = np.tanh(self.couplings[rows]) * (strengths > _ORDERED)
        return np.maximum(lifted, bare)

    @classmethod
    def of(
        cls, operators: Operators, sites: Ints, means: Floats, spins: Floats | None = None
    ) -> "Transmissions":
        """For operators of norm 1 and their means. `sites` are the user's, as in `Supports`.

        `spins` are the ⟨σ⟩ of each site. Without them, those that are not among the means are 0.
        """
        letters, where = operators.letters_and_sites()
        acting_first = np.argsort(letters == 0, axis=1, kind="stable")
        weights, values = np.count_nonzero(letters, axis=1), means @ operators.factors
        axes, where = (
            np.take_along_axis(grid, acting_first[:, : weights.max()], 1)
            for grid in (letters, where)
        )
        acting, axes = axes > 0, axes - 1
        where = np.searchsorted(sites, where).clip(max=len(sites) - 1)
        if spins is None:
            spins, single = np.zeros((len(sites), 3)), weights == 1
            spins[where[single, 0], axes[single, 0]] = values[single]
        connected = values - np.where(acting, spins[where, axes], 1).prod(axis=1)

        found = [(np.empty((0, 2), np.int64), np.empty((0, 3, 3)))]
        for pair in map(list, combinations(range(weights.max()), 2)):
            strings = np.flatnonzero(weights > pair[1])
            order = np.argsort(where[strings][:, pair], axis=1)
            ends, along = (np.take_along_axis(g[strings][:, pair], order, 1) for g in (where, axes))
            blocks = np.zeros((len(strings), 3, 3))
            blocks[np.arange(len(strings)), *along.T] = connected[strings]
            found.append((ends, blocks))
        ends, blocks = map(np.concatenate, zip(*found, strict=True))
        edges, edge_of = np.unique(ends, axis=0, return_inverse=True)
        matrices = np.zeros((len(edges), 3, 3))
        np.add.at(matrices, edge_of.ravel(), blocks)

        squares = np.vecdot(spins, spins).clip(1e-300, _MOST)
        stretch = 1 / np.sqrt(1 - squares)
        projectors = spins[:, :, None] * spins[:, None] / squares[:, None, None]
        across = np.sqrt(np.arctanh(np.sqrt(squares)) / np.sqrt(squares))[:, None, None]
        whitening = across * (np.eye(3) - projectors) + stretch[:, None, None] * projectors
        matrices = whitening[edges[:, 0]] @ matrices @ whitening[edges[:, 1]]
        norms = np.linalg.norm(matrices, 2, axis=(1, 2)) if len(edges) else np.empty(0)
        strengths = np.minimum(norms, _MOST)
        matrices *= (strengths / np.maximum(norms, 1e-300))[:, None, None]
        # An error of a coupling also moves the fields at its two ends.
        gains = stretch[edges].prod(axis=1) * np.sqrt(1 + squares[edges].sum(axis=1))
        return cls(edges, matrices, strengths, gains / np.where(norms < 1, 1 - strengths**2, 1))
