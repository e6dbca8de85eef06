"""The curvature of a fit on a lattice, from the sparse inverse response K = C⁻¹.

Products with C are solves by conjugate gradients. The curvature C W C + Λ needs no such solve
inside another: G = K W⁻¹ K is the covariance of a fit without ties or prior, and ties and prior
only condition that Gaussian. With S the prior's variance, 0 for a coefficient that is held fixed,

    (C W C + Λ)⁻¹ = G − G (G + S)⁻¹ G

where (G + S)⁻¹ acts on the coefficients that are fixed or have a prior.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, cg, factorized

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.engines.response import information
from hpc_mlehl.interruption import poll
from hpc_mlehl.measurements.covariance import Covariance
from hpc_mlehl.methods.clusters.expansion.expansion import Expansion
from hpc_mlehl.model.statistics.variances import variances_of
from hpc_mlehl.operators.neighbourhoods import bisected

_RESIDUAL, _MOST_STEPS = 1e-8, 3000  # of conjugate gradients
# Variances under ties or a prior come from dense matrices on a core of sites and its margin.
_DENSE_OPERATORS, _CORE_OPERATORS, _MARGIN = 2000, 400, 2


class Unsolved(Exception):
    """The response is too ill-conditioned, or not positive."""


@dataclass(frozen=True)
class SparseCurvature:
    """A `model.response.LocalCurvature`. Without couplings, K stands for W."""

    expansion: Expansion
    inverse_response: csr_array
    factors: csr_array  # the operators' own, over their strings
    free: Floats
    precision: Floats
    couplings: Sequence[csr_array]
    noise: Covariance | None  # W Σ W, for correlated data

    def apply_response(self, rows: Floats) -> Floats:
        matrix = self.inverse_response
        return solved(matrix.dot, matrix.diagonal(), rows)

    def solve(self, rows: Floats) -> Floats:
        if not self.free.any():
            return np.zeros(rows.shape)
        unconditioned = np.array([self._covariance_times(row) for row in rows * self.free])
        if not (conditioned := (self.free == 0) | (self.precision > 0)).any():
            return np.asarray(unconditioned)
        prior = np.divide(self.free, self.precision, where=self.precision > 0, out=0 * self.free)

        def times(vector: Floats) -> Floats:
            return np.asarray(conditioned * self._covariance_times(vector) + prior * vector)

        forces = solved(times, self._covariance_diagonal + prior, conditioned * unconditioned)
        return np.asarray(self.free * (unconditioned - list(map(self._covariance_times, forces))))

    @cached_property
    def diagonal(self) -> Floats:
        """Only its sum with a prior's precision is used, so one random probe serves."""
        signs = 1.0 - 2.0 * np.random.default_rng(0).integers(2, size=len(self.free))
        return np.asarray(signs * self.solve(signs[None])[0]) if self.precision.any() else 0 * signs

    def assess(self, terms: Floats) -> Floats:
        weights = self.couplings[0]
        if (
            terms.all()
            and self.free.all()
            and not self.precision.any()
            and weights.nnz == len(terms)
        ):
            influence = self.inverse_response @ diags_array(1 / weights.diagonal())
            if self.noise is None:
                variances = (influence @ weights).multiply(influence).sum(axis=1)
            else:
                order = self.expansion.compact_order(self.expansion.supports)
                variances = variances_of(self.expansion.team, self.noise, influence, order)
            return np.array([variances, 0 * variances, 0 * variances])
        balls = self._balls()
        found = np.zeros((3, len(terms)))
        for first in range(0, len(balls), batch := 4 * self.expansion.team.size):
            some = balls[first : first + batch]
            pieces = [self._piece(np.flatnonzero(inside), terms) for inside, _ in some]
            costs = np.array([inside.sum() ** 3.0 for inside, _ in some])
            results = self.expansion.team.map("preconditioner", _assessed, pieces, costs)
            for (inside, core), rows in zip(some, results, strict=True):
                found[:, core] = rows[:, core[inside]]
        return found

    def _covariance_times(self, vector: Floats) -> Floats:
        slopes = self.inverse_response @ vector
        return np.asarray(
            self.inverse_response @ self._inverse_weights(slopes) if self.couplings else slopes
        )

    @cached_property
    def _inverse_weights(self) -> Callable[[Floats], Floats]:
        solve: Callable[[Floats], Floats] = factorized(self.couplings[0].tocsc())
        return solve

    @cached_property
    def _covariance_diagonal(self) -> Floats:
        if not self.couplings:
            return np.asarray(self.inverse_response.diagonal())
        return np.asarray(self.inverse_response.power(2) @ (1 / self.couplings[0].diagonal()))

    def _balls(self) -> list[tuple[Mask, Mask]]:
        """The operators of each, and those of its core."""
        supports, count = self.expansion.supports, len(self.free)
        halvings = (
            0 if count <= _DENSE_OPERATORS else int(np.ceil(np.log2(count / _CORE_OPERATORS)))
        )
        balls = []
        for sites in bisected(supports.graph, halvings):
            near = np.bincount(sites, minlength=supports.sites) > 0
            inside = core = near[supports.first_sites]
            for step in range(_MARGIN):
                near = near | (supports.graph @ near > 0)
                wider = supports.within(near) | core
                inside = wider if not step or wider.sum() <= _DENSE_OPERATORS else inside
            if core.any():
                balls.append((inside, core))
        return balls

    def _piece(self, rows: Ints, terms: Floats) -> "_Piece":
        blocks = [matrix[rows][:, rows] for matrix in (self.inverse_response, *self.couplings)]
        vectors = np.array([self.free, self.precision, terms])[:, rows]
        return blocks, self.noise and self.noise.take(rows), self.factors[rows], vectors


_Piece = tuple[list[csr_array], Covariance | None, csr_array, Floats]


def _assessed(piece: _Piece) -> Floats:
    (inverse_response, weights), noise, factors, (free, precision, terms) = piece
    response = np.linalg.inv(inverse_response.toarray())
    local = information.Information(response, weights, free > 0, precision)
    return information.assess(local, noise, terms, factors)


def solved(times: Callable[[Floats], Floats], diagonal: Floats, rows: Floats) -> Floats:
    size = len(diagonal)
    matrix, jacobi = (
        LinearOperator((size, size), times, dtype=float),
        diags_array(1 / abs(diagonal)),
    )
    options = {"rtol": _RESIDUAL, "maxiter": _MOST_STEPS, "callback": lambda _: poll()}
    solutions = np.empty(rows.shape)
    for solution, row in zip(solutions, rows, strict=True):
        solution[:], unconverged = cg(matrix, row, M=jacobi, **options)
        if unconverged or not np.isfinite(solution).all():
            raise Unsolved(f"conjugate gradients did not converge in {_MOST_STEPS} steps")
    return solutions
