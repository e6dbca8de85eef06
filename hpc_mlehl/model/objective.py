"""What a fit minimises: a sum over data sets, plus a prior.

    F(p) = Σ_sets N_tot·(M − M₀) + Σ p² / 2σ²

Each data set sees the parameters p only through its means. With their slopes J = ∂(means)/∂p and
its information W on them, it adds JᵀWJ to the curvature (Fisher's scoring, or Gauss-Newton).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.model.data_set import DataSet
from hpc_mlehl.model.prior import Prior


@dataclass(frozen=True)
class NormalEquations:
    """F, or one of its summands, to second order around some parameters."""

    value: float
    gradient: Floats
    curvature: Floats

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(
            self.value + other.value,
            self.gradient + other.gradient,
            self.curvature + other.curvature,
        )


@dataclass(frozen=True)
class LinearisedData:
    """One data set, with a model's means of its observables and their slopes J."""

    data_set: DataSet
    means: Floats
    slopes: csr_array  # (observable, parameter)

    @property
    def information(self) -> csr_array:
        """W, from all its shots."""
        likelihood = self.data_set.likelihood
        return csr_array(likelihood.mean_shots * likelihood.information(self.means))

    @property
    def equations(self) -> NormalEquations:
        likelihood = self.data_set.likelihood
        pull = likelihood.mean_shots * likelihood.likelihood_gradient(self.means)
        return NormalEquations(
            value=likelihood.deviance(self.means) / 2,
            gradient=-pull @ self.slopes,
            curvature=(self.slopes.T @ self.information @ self.slopes).toarray(),
        )


@dataclass(frozen=True)
class Objective:
    data_sets: tuple[DataSet, ...]
    prior: Prior

    @classmethod
    def of(cls, data_sets: Sequence[DataSet], prior: float | str) -> "Objective":
        """`prior` is the value of --prior."""
        return cls(tuple(data_sets), Prior.of(prior, all(own.noisy for own in data_sets)))

    @property
    def noisy(self) -> bool:
        return all(data_set.noisy for data_set in self.data_sets)

    def around(self, parameters: Floats, parts: Sequence[LinearisedData]) -> NormalEquations:
        """`parts` has one for each data set."""
        return sum((part.equations for part in parts), start=self.prior_around(parameters))

    def prior_around(self, parameters: Floats) -> NormalEquations:
        precision = 0.0 if self.prior.width is None else self.prior.width**-2
        return NormalEquations(
            value=precision * float(parameters @ parameters) / 2,
            gradient=precision * parameters,
            curvature=precision * np.eye(len(parameters)),
        )
