"""Standard errors and the goodness of fit, from the linear response at the fitted Hamiltonian.

With the curvature A = C W C + Λ, the coefficients have the covariance A⁻¹ / mean(N). If the means
have a covariance Σ other than W⁻¹, it is the sandwich A⁻¹ (C W Σ W C + Λ) A⁻¹ / mean(N).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Mask
from hpc_mlehl.measurements.covariance import Covariance
from hpc_mlehl.model.curvature import BorderedCurvature
from hpc_mlehl.model.data_set import DataSet
from hpc_mlehl.model.likelihood import Likelihood
from hpc_mlehl.model.response import C
from hpc_mlehl.model.statistics import goodness
from hpc_mlehl.model.statistics.goodness import Evidence, FitTest, Moments
from hpc_mlehl.model.unknowns import Unknowns

OWN_ERROR_SLACK = 2.0  # the method's error in a mean may be this many times its estimate


@dataclass(frozen=True)
class Uncertainty(Generic[C]):
    """The variances are those of the terms' coefficients in βH, times mean(N)."""

    variances: Floats
    covariances: Floats | None  # of each with the term that --fix names
    absorbed: float  # of the deviance, by the coefficients that distant terms share
    shares: Floats  # each operator's, of the deviance's mean and of half its variance
    weights: csr_array  # W
    noise: Covariance | None  # W Σ W, for correlated data
    unknowns: Unknowns
    curvature: BorderedCurvature[C]


def assess(
    curvature_for: Callable[[Sequence[csr_array], Covariance | None], C],
    unknowns: Unknowns,
    data_set: DataSet,
    means: Floats,
    fixed: int | None,
) -> Uncertainty[C]:
    """At the fit whose `means` these are. `curvature_for` takes W, and any W Σ W."""
    basis, weights = unknowns.basis, data_set.likelihood.information(means)
    noise = data_set.correlated_noise(means)
    curvature = BorderedCurvature.of(curvature_for([weights], noise), unknowns, weights)
    apply_response = curvature.local.apply_response
    variances, *shares = curvature.local.assess(basis.is_term.astype(float))

    def covariance_times(rows: Floats) -> Floats:
        plain = curvature.solve(rows)
        if noise is None:
            return plain
        slopes = apply_response(plain)
        return plain + curvature.solve(apply_response(noise.times(slopes) - slopes @ weights))

    absorbed = 0.0
    if unknowns.shared.nnz:
        # The local variances hold with the shared coefficients fixed.
        readers = unknowns.shared.toarray() / unknowns.shared.power(2).sum(axis=1)[:, None]
        mixed, shifts = covariance_times(readers), curvature.shifts
        among = mixed @ readers.T
        variances = variances + (shifts * (2 * mixed - among @ shifts)).sum(axis=0)
        absorbed = float(np.trace(np.linalg.solve(curvature.solve(readers) @ readers.T, among)))
    covariances = None
    if fixed is not None:
        covariances = basis.term_coefficients(covariance_times(basis.reader(fixed))[0])
    variances = variances[basis.term_rows] / basis.term_scales**2
    fitted = weights, noise, unknowns, curvature
    return Uncertainty(variances, covariances, absorbed, np.array(shares), *fitted)


@dataclass(frozen=True)
class Tested:
    """Some of the measured operators against the fit."""

    residuals: Floats  # in standard deviations
    test: FitTest | None = None
    evidence: Evidence | None = None  # of a segment's core


def plain_residuals(likelihood: Likelihood, means: Floats, own_errors: Floats) -> Floats:
    """In standard deviations. The method's own errors count as noise, and not as a misfit."""
    added = likelihood.deviances_of(OWN_ERROR_SLACK * own_errors, means)
    return np.asarray(likelihood.residuals(means, True) / np.sqrt(1 + added / likelihood.freedoms))


def test_of_fitted(
    data_set: DataSet, found: Uncertainty[C], means: Floats, own_errors: Callable[[], Floats]
) -> Tested:
    """`own_errors` gives the method's in the means."""
    likelihood, unknowns, curvature = data_set.likelihood, found.unknowns, found.curvature
    if likelihood.freedom <= unknowns.count:
        return Tested(likelihood.residuals(means, True))
    plain = plain_residuals(likelihood, means, own_errors())
    residuals = goodness.standardised_residuals(likelihood, plain, found.shares[0])
    if data_set.core is not None:
        return Tested(residuals, evidence=_of_core(data_set, found, means, plain, residuals))
    moments = Moments(*[likelihood.freedom - curvature.determined] * 2)
    if found.noise is not None:
        mean = max(float(found.shares[0].sum()) - found.absorbed, 1e-9)
        moments = _probed(data_set, found, means, mean, np.ones(len(plain), bool), curvature.solve)
    least = goodness.least_tail(likelihood.freedoms, residuals**2)
    return Tested(residuals, goodness.tested(float(plain @ plain), moments, least, len(plain)))


def _of_core(
    data_set: DataSet, found: Uncertainty[C], means: Floats, plain: Floats, residuals: Floats
) -> Evidence | None:
    """With the coefficients that other segments share held fixed."""
    assert data_set.core is not None
    core, unknowns, local = data_set.core, found.unknowns, found.curvature.local
    if not (own := data_set.fitted.operators.starts_in(core)).any():
        return None
    operators, shared = unknowns.basis.operators, unknowns.shared
    rows = operators.starts_in(core)
    count = int(unknowns.free[rows].sum())
    if shared.nnz:  # ties that outreach an operator are counted once, for all segments
        starts, firsts = operators.start[shared.indices], shared.indptr[:-1]
        lowest = np.minimum.reduceat(starts, firsts)
        short = np.maximum.reduceat(starts, firsts) - lowest <= operators.reach
        count += int(np.sum(short & (lowest >= core.start) & (lowest < core.stop)))
    each = data_set.likelihood.freedoms[own]
    spare = int(each.sum()) - count
    moments = Moments(*[spare + float(unknowns.precision[rows] @ local.diagonal[rows])] * 2)
    if found.noise is not None:
        mean = max(float(found.shares[0][rows].sum()), 1e-9)
        moments = _probed(data_set, found, means, mean, own, local.solve)
    bias = float(data_set.likelihood.excess_deviance(means)[own].sum() / each.sum())
    counted = found.noise is None
    return goodness.evidence_of(
        plain[own] ** 2, residuals[own], each, spare, moments, counted, bias
    )


def _probed(
    data_set: DataSet,
    found: Uncertainty[C],
    means: Floats,
    mean: float,
    own: Mask,
    solve: Callable[[Floats], Floats],
) -> Moments:
    """With the standard scores S, the residuals are (1 − S C A⁻¹ C Sᵀ) times the noise."""
    assert data_set.fitted.correlations is not None
    scores, apply_response = (
        data_set.likelihood.standard_scores(means),
        found.curvature.local.apply_response,
    )
    probes = goodness.probes(own)
    left = probes - apply_response(solve(apply_response(probes @ scores))) @ scores.T
    return Moments.probed(
        mean, data_set.fitted.correlations.among(left), data_set.fitted.correlations.shots
    )
