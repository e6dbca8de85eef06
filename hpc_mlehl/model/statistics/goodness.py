"""Whether the ansatz explains the data, judged by the deviance and by the largest residual.

The deviance notices many small misfits. One missing term drowns in it as the chain grows, but
stands out among the residuals.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.checkpointed import checkpointed
from hpc_mlehl.model.likelihood import Likelihood

SIGNIFICANCE = 1e-3  # a fit with a smaller p-value fails its test
_WEIGHT_OF_LARGEST = 0.1  # small, so that the joint p stays uniform although the tests overlap
_LEAST_VARIANCE = 0.25  # what the fit leaves of an operator's noise is known only roughly
# Millions of degrees of freedom resolve the error of the deviance's own mean. It is this share
# where the mean is counted, and where it comes from the response.
_DOUBT_OF_COUNT, _DOUBT_OF_RESPONSE = 1e-3, 1e-2
_PROBES = 64
_LEAST_OF_PROBED = 0.2  # that is left of a half variance when chance is taken off


@dataclass(frozen=True)
class FitTest:
    """The outcome of the test. A small p-value speaks against the ansatz."""

    deviance: float
    degrees_of_freedom: float
    p_value: float  # of the two tests together
    deviance_p_value: float
    largest_residual_p_value: float


@checkpointed("evidence")
@dataclass(frozen=True)
class Evidence:
    """What some of the operators bring to a test. Sums, but for the least tail."""

    deviance: float
    mean: float
    half_variance: float
    doubt: float  # the mean's own error
    spare: int  # frequencies beyond the coefficients
    residuals: int
    least_tail: float
    skew: float = 0.0  # see `Moments`


@dataclass(frozen=True)
class Moments:
    """Of a deviance Σ λ·χ²₁: the sums of λ, λ² and, where it is known, λ³."""

    mean: float
    half_variance: float
    skew: float = 0.0

    @classmethod
    def probed(cls, mean: float, among: Floats, shots: float) -> "Moments":
        """`among` is the residuals' covariance between the rows of `probes`, from so many shots.

        That takes correlations at any distance into account. Chance alone makes sampled ones
        add mean² / shots to the half variance.
        """
        count = len(among)
        apart = (among - np.diag(among.diagonal())) * (mean / max(among.diagonal().mean(), 1e-300))
        squares = float(np.sum(apart**2)) / (count * (count - 1))
        cubes = float(np.sum((apart @ apart) * apart)) / (count * (count - 1) * (count - 2))
        return cls(mean, max(squares - mean**2 / shots, _LEAST_OF_PROBED * squares), cubes)


def probes(own: Mask) -> Floats:
    """Rows of random numbers on the `own` residuals."""
    return np.asarray(np.random.default_rng(0).normal(size=(_PROBES, len(own))) * own)


def standardised_residuals(likelihood: Likelihood, plain: Floats, shares: Floats) -> Floats:
    """The `plain` ones, allowing for the fit. `shares` are the basis operators' of the deviance."""
    offsets, projectors = likelihood.outcomes.offsets, abs(likelihood.projectors).sign()
    entries = np.add.reduceat(projectors.sum(axis=1), offsets[:-1])
    users = np.add.reduceat(projectors @ projectors.sum(axis=0), offsets[:-1])
    own = np.add.reduceat(projectors @ shares, offsets[:-1]) / entries
    # Only an operator with two outcomes and one basis operator to itself has that one's share.
    variances = np.maximum(own, np.where(users == 4, _LEAST_VARIANCE, 1.0))
    return np.asarray(plain / np.sqrt(variances))


def evidence_of(
    deviances: Floats,
    residuals: Floats,
    freedom: Ints | int,
    spare: int,
    moments: Moments,
    counted: bool,
    bias: float = 0.0,
) -> Evidence:
    """Of operators with so much `freedom` each. The moments are `counted`, or from the response.

    `bias` is the share by which finite shots raise the deviance's mean.
    """
    excess = max(moments.mean, 0) * bias
    doubt = excess + abs(moments.mean) * (_DOUBT_OF_COUNT if counted else _DOUBT_OF_RESPONSE)
    sums = float(deviances.sum()), moments.mean + excess, moments.half_variance, doubt
    return Evidence(*sums, spare, len(residuals), least_tail(freedom, residuals**2), moments.skew)


def pooled(parts: Sequence[Evidence], absorbed: int = 0) -> FitTest | None:
    """The test of all parts, which share `absorbed` further coefficients."""
    if not parts:
        return None
    sums = np.sum([astuple(part) for part in parts], axis=0).tolist()
    deviance, mean, half_variance, doubt, spare, count, _, skew = sums
    if min(spare, mean, half_variance) <= absorbed:
        return None
    mean, half_variance = mean - absorbed, half_variance - absorbed
    least = min(part.least_tail for part in parts)
    test = tested(deviance, Moments(mean, half_variance + doubt**2 / 2, skew), least, count)
    return replace(test, degrees_of_freedom=mean**2 / half_variance)


def widening_by(parts: Sequence[Evidence]) -> float | None:
    """Birge's ratio, if their test fails."""
    if (test := pooled(parts)) is None or test.p_value >= SIGNIFICANCE:
        return None
    deviance, mean = np.sum([(own.deviance, own.mean) for own in parts], axis=0)
    return float(np.sqrt(max(deviance / mean, 1)))


def tested(deviance: float, moments: Moments, least: float, count: int) -> FitTest:
    """The deviance is held against the χ², scaled and shifted, that has these moments (Pearson).

    `least` is the smallest tail probability of `count` residuals.
    """
    mean, half_variance = moments.mean, moments.half_variance
    scale = max(half_variance / mean, min(moments.skew / half_variance, half_variance**0.5))
    freedom = half_variance / scale**2
    overall = least_tail(freedom, max((deviance - mean) / scale + freedom, 0))
    largest = _least_of(least, count)
    weighted = (overall, 1 - _WEIGHT_OF_LARGEST), (largest, _WEIGHT_OF_LARGEST)
    joint = min(_least_of(p, 1 / weight) for p, weight in weighted)
    return FitTest(deviance, mean**2 / half_variance, joint, overall, largest)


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
