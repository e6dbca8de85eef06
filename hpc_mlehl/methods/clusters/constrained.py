"""Ties, a smaller ansatz and priors on a lattice: Gauss-Newton steps on the model's means.

The expansion maps means x to coefficients Θ(x), with the Jacobian −K. So the unknowns are the
means, and the ansatz is a constraint on Θ(x). One step projects Θ(x) on the ansatz, takes the
likelihood's Newton step from there, and moves x by the response −K⁻¹ δθ to the whole change.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.measurements.covariance import Covariance
from hpc_mlehl.methods.clusters.expansion.expansion import Expansion
from hpc_mlehl.methods.clusters.expansion.response import SparseCurvature
from hpc_mlehl.methods.gibbs.learner import LocalQuadratic
from hpc_mlehl.methods.gibbs.task import GibbsTask
from hpc_mlehl.model.curvature import BorderedCurvature
from hpc_mlehl.model.unknowns import Unknowns


@dataclass(frozen=True)
class LinearModel:
    """The expansion around some means, and the coefficients that are fitted."""

    expansion: Expansion
    inverse_response: csr_array
    unknowns: Unknowns

    def curvature(
        self, couplings: Sequence[csr_array], noise: Covariance | None = None
    ) -> SparseCurvature:
        unknowns = self.unknowns
        return SparseCurvature(
            self.expansion,
            self.inverse_response,
            unknowns.basis.operators.factors,
            unknowns.free,
            unknowns.precision,
            couplings,
            noise,
        )


@dataclass(frozen=True)
class GaussNewtonStep:
    theta: Floats  # within the ansatz
    change: Floats  # from Θ(x) to that
    means: Floats  # their change
    scatter: Floats  # one draw of how far shot noise moves θ
    determined: float  # see `BorderedCurvature`


def gauss_newton(
    task: GibbsTask, model: LinearModel, means: Floats, theta: Floats
) -> GaussNewtonStep:
    """From the `means` whose expansion is `theta`."""
    likelihood, unknowns, shared = task.likelihood, model.unknowns, model.unknowns.shared
    weights, curvature = _curvature(task, model, means)
    local = curvature.local

    def response(change: Floats) -> Floats:
        return np.asarray(local.apply_response(change[None])[0])

    projected = unknowns.free * theta + (shared @ theta / shared.power(2).sum(axis=1)) @ shared
    shift = -response(projected - theta)
    if weights is None:
        gradients = [likelihood.target - means - shift, np.zeros(len(means))]
    else:
        misfit = likelihood.likelihood_gradient(means) - weights @ shift
        noise = task.noisy * noise_draw(task, means) * weights.diagonal()
        gradients = [response(misfit) + unknowns.precision * projected, response(noise)]
    if task.tilt is not None:
        gradients[0] = gradients[0] - task.tilt
    newton, scatter = curvature.solve(np.array(gradients))
    change = projected - newton - theta
    return GaussNewtonStep(
        projected - newton, change, shift + response(newton), scatter, curvature.determined
    )


def slope_at(task: GibbsTask, model: LinearModel, means: Floats, theta: Floats) -> LocalQuadratic:
    """At a θ of the ansatz that has these means."""
    weights, curvature = _curvature(task, model, means)
    gradient, precision = task.likelihood.target - means, model.unknowns.precision
    if weights is not None:
        misfit = task.likelihood.likelihood_gradient(means)
        gradient = curvature.local.apply_response(misfit[None])[0] + precision * theta
    return LocalQuadratic(gradient, curvature.solve, precision)


def _curvature(
    task: GibbsTask, model: LinearModel, means: Floats
) -> tuple[csr_array | None, BorderedCurvature[Any]]:
    weights = None if task.projecting else task.likelihood.information(means)
    local = model.curvature([] if weights is None else [weights])
    return weights, BorderedCurvature.of(local, model.unknowns, weights)


def noise_draw(task: GibbsTask, means: Floats) -> Floats:
    """One standard error of each mean, with a random sign."""
    information = task.likelihood.mean_shots * task.likelihood.information(means).diagonal()
    return np.asarray(np.random.default_rng(0).choice([-1, 1], len(means)) / np.sqrt(information))
