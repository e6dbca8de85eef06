"""Fisher information and error bars on one patch, where the matrices can be dense.

With C the response of the means, W the information that the shots carry about them and Λ the
prior's precision, the curvature of the fit in the free coefficients is C W C + Λ.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from hpc_mlehl.arrays import Floats, Mask
from hpc_mlehl.engines.response.whitener import Whitener, Window, conditional_rows
from hpc_mlehl.measurements.covariance import Covariance


@dataclass(frozen=True)
class Information:
    response: Floats  # C
    weights: csr_array | None  # W; None stands for C⁻¹, which leaves the curvature of log Z
    free: Mask  # the operators whose coefficients are fitted
    precision: Floats  # Λ's diagonal

    @property
    def scores(self) -> Floats:
        """C W: how the gradient follows the measured means."""
        assert self.weights is not None
        return np.asarray(self.response @ self.weights)

    def curvature(self) -> Floats:
        """Over all operators, with a plain 1 for each that is not free."""
        slopes = self.response * self.free
        if self.weights is None:
            curvature = slopes * self.free[:, None]
        else:
            curvature = slopes.T @ (self.weights @ slopes)
        return np.asarray(curvature + np.diag(np.where(self.free, self.precision, 1.0)))

    def whitener(self, windows: list[Window]) -> Whitener:
        """A banded root of the inverse curvature, which is nearly local as C⁻¹ is."""
        curvature, blocks = self.curvature(), []
        for first, own, end in windows:
            rows = conditional_rows(curvature[first:end, first:end], own - first)
            blocks.append(((first, own, end), rows * self.free[first:end]))
        return Whitener(blocks, shortfall=1.0)

    def inverse_curvature(self) -> Floats:
        root = conditional_rows(self.curvature(), 0) * self.free
        return root.T @ root


def response_of(whitener: Whitener, size: int) -> Floats:
    """C = (GᵀG)⁻¹, as a dense matrix."""
    inverse = scipy.linalg.lapack.dtrtri(whitener.dense(size), lower=True)[0]
    return np.asarray(inverse @ inverse.T)


def variances(information: Information, noise: Floats | None, reported: Floats) -> Floats:
    """Of the combinations `reported` of the coefficients.

    `noise` is the covariance of the means where it is not W⁻¹. The sandwich formula then holds.
    """
    inverse = reported @ information.inverse_curvature()
    if noise is None:
        return np.asarray(np.vecdot(inverse, reported))
    influence = inverse @ information.scores
    return np.asarray(np.vecdot(influence @ noise, influence) + inverse**2 @ information.precision)


def leverages(information: Information) -> Floats:
    """How much of each operator's own noise the fit follows, if the data are uncorrelated."""
    following = information.response @ information.inverse_curvature()
    return np.asarray(np.vecdot(following, information.scores.T))


def deviance_moments(information: Information, noise: Floats) -> Floats:
    """Each operator's share of the mean, and of half the variance, of the deviance.

    The residuals are (1 − C·influence) times the noise, and the deviance is a quadratic form in
    them (Rao and Scott's correction for correlated data).
    """
    assert information.weights is not None
    influence = information.inverse_curvature() @ information.scores
    leftover = np.eye(len(noise)) - information.response @ influence
    weighted = information.weights @ (leftover @ noise @ leftover.T)
    return np.array([weighted.diagonal(), (weighted * weighted.T).sum(axis=1)])


def assess(
    local: Information, of_scores: Covariance | None, terms: Floats, factors: csr_array
) -> Floats:
    """Rows with the `terms`' variances, and the operators' shares of the deviance's two moments.

    Correlated data bring the covariance `of_scores`, W·noise·W.
    """
    assert local.weights is not None
    rows, noise = np.zeros((3, len(terms))), None
    if of_scores is not None:
        solve = splu(local.weights.tocsc()).solve
        noise = solve(solve(of_scores.dense()).T)
        if not local.free.all() or local.precision.any():
            rows[1:] = deviance_moments(local, noise)
    else:
        rows[1] = 1 - leverages(local)
    reported = np.eye(len(terms))[terms > 0]
    if (local.free > terms).any():  # further operators are fitted, and projected on the terms
        overlaps = reported @ (factors @ factors.T)
        reported = np.linalg.solve(overlaps @ reported.T, overlaps)
    rows[0, terms > 0] = variances(local, noise, reported)
    return rows
