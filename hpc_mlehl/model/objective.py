"""What a fit minimises: a sum over data sets, plus a prior.

    F(p) = Σ_sets N_tot·(M − M₀) + Σ p² / 2σ²

Each data set sees the parameters p only through its means. With their slopes J = ∂(means)/∂p and
its information W on them, it adds JᵀWJ to the curvature (Fisher's scoring, or Gauss-Newton).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.checkpointed import checkpointed
from hpc_mlehl.model.data_set import DataSet
from hpc_mlehl.model.prior import Prior


@checkpointed("normal equations")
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

    @cached_property
    def pulls(self) -> Floats:
        """JᵀW, of shape (parameter, observable), with W from all its shots."""
        likelihood = self.data_set.likelihood
        information = likelihood.mean_shots * likelihood.information(self.means)
        return np.asarray((self.slopes.T @ information).toarray())

    @cached_property
    def noisy_pulls(self) -> Floats:
        """JᵀWΣW, where Σ is the covariance of the measured means."""
        if (noise := self.data_set.correlated_noise(self.means)) is None:
            return self.pulls
        return self.data_set.likelihood.mean_shots * noise.times(self.slopes.T.toarray())

    @property
    def equations(self) -> NormalEquations:
        likelihood = self.data_set.likelihood
        pull = likelihood.mean_shots * likelihood.likelihood_gradient(self.means)
        return NormalEquations(
            value=likelihood.deviance(self.means) / 2,
            gradient=-pull @ self.slopes,
            curvature=self.pulls @ self.slopes,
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

    def relative_entropy(self, parts: Sequence[LinearisedData]) -> float:
        """M − M₀, over all their shots."""
        each = [(part.data_set.likelihood, part.means) for part in parts]
        shots = sum(own.mean_shots * own.operators for own, _ in each)
        return sum(own.deviance(means) for own, means in each) / 2 / shots

    def prior_around(self, parameters: Floats) -> NormalEquations:
        precision = 0.0 if self.prior.width is None else self.prior.width**-2
        return NormalEquations(
            value=precision * float(parameters @ parameters) / 2,
            gradient=precision * parameters,
            curvature=precision * np.eye(len(parameters)),
        )
