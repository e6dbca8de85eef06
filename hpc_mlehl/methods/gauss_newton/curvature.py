"""The curvature A = Σ JᵀWJ + Λ of the objective, and its inverse where the data give it one.

J are a data set's slopes, W its information, and Λ the priors' precision. The inverse is

    A⁻¹ = M + Σ v vᵀ / λ

over the modes v. A small fit has only modes. In segments, M is the sparse inverse among the local
parameters, and the modes are those of the shared ones once the local ones have followed.

A mode is null if the slopes cannot tell its curvature from zero. It is wild if noise alone moves it
so far that the linear theory says nothing. Both are combinations that the data leave open.
Where there can be neither, the columns of an inverse Cholesky factor serve as modes, with λ = 1.
They cost a fifth of the eigenmodes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.sparse import csr_array, diags_array, eye_array

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.methods.gauss_newton.products import gram
from hpc_mlehl.model.prior import WILD_SCATTER

ROUNDING = 1e-13  # of the largest curvature
_NO_LENGTH = 1e-100  # as of an exponent that has run away; its square would underflow
_FEWEST_FACTORISED = 300  # parameters; for fewer, the eigenmodes cost next to nothing
_REFINEMENTS = 4  # of a solve by the segments' inverse


@dataclass(frozen=True)
class FitCurvature:
    slopes: Sequence[csr_array]
    weights: Sequence[csr_array]
    precision: Floats
    moves: csr_array  # (input, parameter), in units of each input, where the slopes were taken
    doubt: Floats  # for each input: the curvature that the slopes' errors could feign
    noisy: bool

    @cached_property
    def lengths(self) -> Floats:
        """How far each parameter moves the inputs. It makes the modes the same in any units."""
        lengths = np.sqrt(self.moves.power(2).sum(axis=0))
        return np.where(lengths > _NO_LENGTH, lengths, 1.0)

    def times(self, columns: Floats) -> Floats:
        product = (columns.T * self.precision).T
        for slopes, weights in zip(self.slopes, self.weights, strict=True):
            product = product + slopes.T @ (weights @ (slopes @ columns))
        return np.asarray(product)

    def among(self, columns: Floats) -> Floats:
        """columnsᵀ · A · columns."""
        return np.asarray(columns.T @ self.times(columns))

    def squares(self, modes: Floats, weights: Floats | float = 1.0) -> Floats:
        """For each mode, the weighted sum of the squares by which it moves the inputs."""
        weighing = diags_array(weights * np.ones(len(self.doubt)))
        among = csr_array(self.moves.T @ weighing @ self.moves)
        return np.asarray(np.einsum("pm,pm->m", modes, among @ modes)).clip(0)

    def dense(self, parameters: Ints) -> Floats:
        """Those rows and columns of A."""
        is_all = len(parameters) == len(self.precision)
        slopes = self.slopes if is_all else [own[:, parameters] for own in self.slopes]
        return np.diag(self.precision[parameters]) + gram(slopes, self.weights)


@dataclass(frozen=True)
class LocalInverse:
    matrix: csr_array  # M
    members: Mask  # the parameters that it is among
    is_open: Mask
    error: float = 0.0  # relative
    margin: int = 0

    @classmethod
    def none(cls, count: int) -> "LocalInverse":
        return cls(csr_array((count, count)), np.zeros(count, bool), np.zeros(count, bool))

    def solve(self, times: Callable[[Floats], Floats], columns: Floats) -> Floats:
        solution = self.matrix @ columns
        for _ in range(_REFINEMENTS if self.matrix.nnz else 0):
            solution = solution + self.matrix @ (columns - times(solution))
        return np.asarray(solution)


@dataclass(frozen=True)
class Inverse:
    curvature: FitCurvature
    local: LocalInverse
    values: Floats  # λ
    modes: Floats  # (parameter, mode)
    moved: Floats  # by each mode: the inputs, as a length
    null: Mask
    wild: Mask
    diagonalise: Callable[[], "Inverse"] | None = None  # if the modes are a factor's columns

    @classmethod
    def of(cls, curvature: FitCurvature, local: LocalInverse, varied: Mask) -> "Inverse":
        """Among the `varied` parameters."""
        shared = np.flatnonzero(varied & ~local.members)
        columns = csr_array(eye_array(len(varied), format="csc")[:, shared])
        columns = csr_array(columns @ diags_array(1 / curvature.lengths[shared]))
        if local.members.any():
            columns = columns.toarray()
            columns -= local.solve(curvature.times, curvature.times(columns))
            return cls._diagonalised(curvature, local, columns, curvature.among(columns))
        among = curvature.dense(shared) / np.outer(*[curvature.lengths[shared]] * 2)
        diagonalise = partial(cls._diagonalised, curvature, local, columns, among)
        if len(shared) < _FEWEST_FACTORISED or not _fixes_all(curvature, columns, among):
            return diagonalise()
        modes = np.asarray(columns @ dtrtri(cholesky(among, check_finite=False))[0])
        moved, none = np.sqrt(curvature.squares(modes)), np.zeros(len(shared), bool)
        return cls(curvature, local, np.ones(len(shared)), modes, moved, none, none, diagonalise)

    @classmethod
    def _diagonalised(
        cls, curvature: FitCurvature, local: LocalInverse, columns: Any, among: Floats
    ) -> "Inverse":
        values, vectors = np.linalg.eigh(among)
        modes = np.asarray(columns @ vectors)
        # In segments the shared modes may all be null, so the local ones give the scale too.
        variances = local.matrix.diagonal() * curvature.lengths**2
        largest = max(values.max(initial=0), 1 / variances[variances > 0].min(initial=np.inf))
        null = values <= np.maximum(ROUNDING * largest, curvature.squares(modes, curvature.doubt))
        moved, wild = np.sqrt(curvature.squares(modes)), np.zeros(len(values), bool)
        limits = WILD_SCATTER * np.sqrt(values.clip(0))
        for mode in np.flatnonzero(curvature.noisy & ~null & (moved > limits)).tolist():
            wild[mode] = abs(curvature.moves @ modes[:, mode]).max() > limits[mode]
        return cls(curvature, local, values, modes, moved, null, wild)

    @cached_property
    def spectral(self) -> "Inverse":
        """The same by eigenmodes, as damping and any search for soft directions need."""
        return self.diagonalise() if self.diagonalise else replace(self)  # no cycle

    def solve(self, gradient: Floats, kept: Mask | None = None, damping: float = 0.0) -> Floats:
        """A⁻¹ times it, within the modes that are `kept`: by default, those that the data fix."""
        kept = self.fixed if kept is None else kept
        along = np.divide(
            gradient @ self.modes, self.values + damping, out=np.zeros(len(kept)), where=kept
        )
        return np.asarray(self.modes @ along + self.local.solve(self.curvature.times, gradient))

    @property
    def fixed(self) -> Mask:
        return ~self.null & ~self.wild

    def root(self, kept: Mask) -> Floats:
        """Columns whose outer products add up to these modes' part."""
        return np.asarray(self.modes[:, kept] / np.sqrt(self.values[kept]))

    def rows(self, parameters: Ints) -> Floats:
        """Of A⁻¹, for parameters that are not local."""
        inverses = np.divide(1, self.values, out=np.zeros(len(self.values)), where=self.fixed)
        return np.asarray(self.modes[parameters] * inverses @ self.modes.T)

    @cached_property
    def variances(self) -> Floats:
        return np.asarray((self.root(self.fixed) ** 2).sum(axis=1) + self.local.matrix.diagonal())


def _fixes_all(curvature: FitCurvature, columns: csr_array, among: Floats) -> bool:
    """Whether A exceeds, in every direction, all that could make a mode null or wild."""
    moves = csr_array(curvature.moves @ columns)
    limits = diags_array(curvature.doubt + curvature.noisy / WILD_SCATTER**2)
    spare = among - (moves.T @ limits @ moves).toarray()
    spare[np.diag_indices_from(spare)] -= ROUNDING * np.trace(among)
    return bool(np.isfinite(spare).all() and dpotrf(spare.T, overwrite_a=True)[1] == 0)
