"""Whether the ansatz explains the data, judged by the deviance and by the largest residual.

The deviance notices many small misfits. One missing term drowns in it as the chain grows, but
stands out among the residuals.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.learning.likelihood import Likelihood

_WEIGHT_OF_LARGEST = 0.1  # small, so that the joint p stays uniform although the tests overlap
_LEAST_VARIANCE = 0.25  # what the fit leaves of an operator's noise is known only roughly


@dataclass(frozen=True)
class FitTest:
    """The outcome of the test. A small p-value speaks against the ansatz."""

    deviance: float
    degrees_of_freedom: float
    p_value: float  # of the two tests together
    deviance_p_value: float
    largest_residual_p_value: float


def standardised_residuals(likelihood: Likelihood, means: Floats, shares: Floats) -> Floats:
    """`shares` are the basis operators' expected shares of the deviance."""
    offsets, projectors = likelihood.outcomes.offsets, abs(likelihood.projectors).sign()
    entries = np.add.reduceat(projectors.sum(axis=1), offsets[:-1])
    users = np.add.reduceat(projectors @ projectors.sum(axis=0), offsets[:-1])
    own = np.add.reduceat(projectors @ shares, offsets[:-1]) / entries
    # Only an operator with two outcomes and one basis operator to itself has that one's share.
    variances = np.maximum(own, np.where(users == 4, _LEAST_VARIANCE, 1.0))
    return np.asarray(likelihood.residuals(means, True) / np.sqrt(variances))


def fit_test(
    likelihood: Likelihood, means: Floats, residuals: Floats, mean: float, half_variance: float
) -> FitTest:
    """Of the operators that the likelihood holds; see `tested`."""
    each = np.diff(likelihood.outcomes.offsets) - 1
    return tested(likelihood.deviance(means), residuals, each, mean, half_variance)


def tested(
    deviance: float, residuals: Floats, their_freedom: Ints | int, mean: float, half_variance: float
) -> FitTest:
    """The deviance is held against the multiple of χ² that has this mean and variance."""
    scale, freedom = half_variance / mean, mean**2 / half_variance
    overall = least_tail(freedom, deviance / scale)
    largest = _least_of(least_tail(their_freedom, residuals**2), len(residuals))
    weighted = (overall, 1 - _WEIGHT_OF_LARGEST), (largest, _WEIGHT_OF_LARGEST)
    joint = min(_least_of(p, 1 / weight) for p, weight in weighted)
    return FitTest(deviance, freedom, joint, overall, largest)


def joined(tests: Sequence[FitTest]) -> FitTest:
    """Tests of different operators, as one."""
    deviances, freedoms, *p_values = zip(*map(astuple, tests), strict=True)
    return FitTest(sum(deviances), sum(freedoms), *(_least_of(min(p), len(p)) for p in p_values))


def _least_of(p: float, tries: float) -> float:
    """The chance that one of so many independent p-values is this small (Šidák)."""
    return -float(np.expm1(tries * np.log1p(-p))) if p < 1 else 1.0


def least_tail(freedom: float | Floats | Ints, values: float | Floats) -> float:
    """The least probability that χ² exceeds one of the values."""
    from scipy.special import chdtrc  # slow to load, and most runs have nothing to test

    return float(np.min(chdtrc(freedom, values)))
