"""Which families are present, and which are uneven, by more than chance among so many terms.

A family's deviations from zero, and then from its median, are tested in units of their errors:
each term against a Bonferroni-corrected normal threshold, their squares together by a χ² test, and
their sums over stretches of the chain, which find a step or a drift.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.special import chdtri, ndtri

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.report.chart import chart_of
from hpc_mlehl.report.families import Families, group
from hpc_mlehl.report.lattice_families import group_on
from hpc_mlehl.storage.record import RunRecord

_FALSE_ALARM = 0.003  # the chance that one kind of test flags anything in a whole run
# Error bars are approximate, and neighbours' errors correlated, which a long chain would detect.
_POOLING_SLACK = 1.25
_BIAS = 0.1  # in standard errors: the part of an error that no averaging is trusted to remove
_STRETCHES = (1, 2, 8, 32)  # the parts that a family is cut into, to find a step or a drift
_ROUNDING = 1e-10  # the least relative numerical error
_ROUGHEST = 0.1  # a fit with a larger relative numerical error is not judged
_EXCEPTIONAL_SHARE = 0.25  # any more are no exceptions
_FEWEST_FOR_SCATTER = 20  # terms, to tell how far a disordered family usually strays
_SIGMAS_PER_MAD = 1.4826  # a Gaussian's σ over its median absolute deviation


class Verdict(IntEnum):
    """Of a family, apart from its exceptions."""

    UNJUDGED = 0
    ZERO = 1
    UNIFORM = 2
    VARYING = 3


@dataclass(frozen=True)
class Survey:
    """The coefficients, grouped into families and judged against their errors."""

    families: Families
    # For each term:
    values: Floats
    errors: Floats | None  # statistical and numerical together
    exceptional: Mask
    # For each family:
    verdicts: Ints
    mean: Floats
    spread: Floats
    level: Floats  # the median, which one weak bond does not move
    typical_error: Floats | None
    present: Mask
    tied: Mask
    strength: Floats  # of the largest term, as a Pauli string's coefficient
    threshold: float  # in errors, for a single term to stand out

    def ranked(self) -> Ints:
        """The families that matter first."""
        return np.lexsort((-self.strength, ~self.present))

    def exceptions(self, family: int) -> Ints:
        """The terms that stand out from a family, the farthest first."""
        members = self.families.members(family)
        terms = members[self.exceptional[members]]
        return terms[np.argsort(-abs(self.values[terms] - self.level[family]), kind="stable")]

    def word(self, family: int) -> str:
        """A family's verdict as the report prints it."""
        verdict = Verdict(self.verdicts[family])
        if verdict is Verdict.UNIFORM and self.families.sizes[family] == 1:
            return "present"
        if verdict is Verdict.UNIFORM and self.tied[family]:
            return "tied"
        return ("not judged", "zero", "uniform", "varies")[verdict]


def survey(record: RunRecord) -> Survey:
    operators, values = record.terms.operators, record.coefficients
    chart = chart_of(record)
    families = group(operators) if chart is None else group_on(chart, operators)
    own, sizes = families.family, families.sizes
    shares = _shares(record, families)
    mean, level = families.sums(values) / sizes, families.medians(values)
    strength = np.zeros(len(families))
    np.maximum.at(strength, own, abs(values) * operators.norms)
    threshold = chance_limit(shares.sum())
    if (parts := _errors(record)) is None:
        errors, exceptional = None, np.zeros(len(values), dtype=bool)
        verdicts = np.full(len(families), Verdict.UNJUDGED)
    else:
        errors = np.hypot(*parts)
        verdicts, exceptional = _judged(families, values, level, errors, parts[1], shares)
    return Survey(
        families=families,
        values=values,
        errors=errors,
        exceptional=exceptional,
        verdicts=verdicts,
        mean=mean,
        spread=np.sqrt(families.sums((values - mean[own]) ** 2) / sizes),
        level=level,
        typical_error=None if errors is None else families.medians(errors),
        present=(verdicts > Verdict.ZERO) | (np.bincount(own, exceptional) > 0),
        tied=(sizes > 1) & np.isclose(families.sums(shares), 1),
        strength=strength,
        threshold=threshold,
    )


def _shares(record: RunRecord, families: Families) -> Floats:
    """A family's tied terms are one estimate, and share its weight in the tests."""
    if record.ansatz is None:
        return np.ones(len(families.family))
    pairs = record.ansatz.ties * len(families) + families.family
    _, pair, counts = np.unique(pairs, return_inverse=True, return_counts=True)
    return np.asarray(1 / counts[pair])


def _errors(record: RunRecord) -> tuple[Floats, Floats] | None:
    """Each term's statistical and numerical error, if the run knows them."""
    summary, data, norms = record.summary, record.data, record.terms.operators.norms
    relative = summary.get("estimated_error")
    if relative is None or (relative > _ROUGHEST and summary["status"] != "converged"):
        return None
    # The run states errors relative to the whole vector. One term may carry a whole site's part.
    scale = (np.linalg.norm(record.coefficients * norms) or 1) / np.sqrt(summary["sites"]) / norms
    numerical = max(relative, _ROUNDING) * scale
    if record.stderr is not None:
        return (record.stderr, numerical) if np.isfinite(record.stderr).all() else None
    noisy = data.shots is not None or (data.stderr is not None and data.stderr.any())
    if noisy and "statistical_error" not in summary:
        return None
    return summary.get("statistical_error", 0) * scale, numerical


def _judged(
    families: Families,
    values: Floats,
    level: Floats,
    errors: Floats,
    numerical: Floats,
    shares: Floats,
) -> tuple[Ints, Mask]:
    """Each family's verdict, and the terms that are exceptions to it."""
    own, sizes, threshold = families.family, families.sizes, chance_limit(shares.sum())

    def few(outliers: Mask) -> Mask:
        return np.asarray(np.bincount(own, outliers) <= _EXCEPTIONAL_SHARE * sizes)

    def explained(deviations: Floats, noise: Floats) -> tuple[Mask, Mask]:
        """Whether noise accounts for a family's deviations but for a few, and those few."""
        sigmas = deviations / noise
        outliers = abs(sigmas) > threshold
        weights = shares * ~outliers
        limit = chdtri(np.maximum(families.sums(weights), 1), _FALSE_ALARM / len(families))
        calm = families.sums(weights * sigmas**2) <= _POOLING_SLACK**2 * limit
        shifted = _shifted(families, sigmas, weights, _BIAS + numerical / noise)
        return calm & ~shifted & few(outliers), outliers

    zero, nonzero = explained(values, errors)
    # The term that sets the scale has no error of its own, but the level that it is held to has.
    deviations, noise = values - level[own], np.maximum(errors, families.medians(errors)[own])
    even, uneven = explained(deviations, noise)

    scatter = _SIGMAS_PER_MAD * families.medians(abs(deviations))
    # The scatter is itself an estimate, so a disordered family gets the slack too.
    stray = abs(deviations) > _POOLING_SLACK * threshold * np.maximum(scatter[own], noise)
    stray &= (few(stray) & (sizes >= _FEWEST_FOR_SCATTER))[own]
    verdicts = np.select([zero, even], [Verdict.ZERO, Verdict.UNIFORM], Verdict.VARYING)
    return verdicts, np.select([zero[own], even[own]], [nonzero, uneven], stray)


def _shifted(families: Families, sigmas: Floats, weights: Floats, systematic: Floats) -> Mask:
    """Whether a stretch of terms, each within its error, lies to one side together."""
    shifted = np.zeros(len(families), dtype=bool)
    chance = _POOLING_SLACK * chance_limit(len(families) * sum(_STRETCHES))
    for parts in _STRETCHES:
        stretch = families.stretches(parts)
        total, count, allowed = (
            np.bincount(stretch, weights * summand) for summand in (sigmas, 1, systematic)
        )
        beyond = abs(total) > chance * np.sqrt(count) + allowed
        shifted[families.family[beyond[stretch]]] = True
    return shifted


def chance_limit(trials: float) -> float:
    """The number of standard errors that none of so many is likely to exceed by chance."""
    return float(-ndtri(_FALSE_ALARM / (2 * trials)))
