"""How well a fit in parameters agrees with its data: the fit test, or the misfit of exact means."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import norm

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.gauss_newton.products import leverages
from hpc_mlehl.methods.gauss_newton.state import Evaluated
from hpc_mlehl.methods.gauss_newton.steps import Stepper
from hpc_mlehl.methods.state import Report, default_tol
from hpc_mlehl.model.error_budget import ESTIMATE_SLACK
from hpc_mlehl.model.forward import USELESS_MEANS
from hpc_mlehl.model.statistics import goodness
from hpc_mlehl.model.statistics.findings import contradiction, tested_line
from hpc_mlehl.model.statistics.goodness import SIGNIFICANCE, Evidence, FitTest
from hpc_mlehl.model.statistics.uncertainty import OWN_ERROR_SLACK

_BAD_FIT = 1.5  # the deviance for each degree of freedom, from which other starts are tried
# A quench has so many minima that any failed test counts.
_GROSS_MISFIT = 0.2  # of the means: so much left unexplained is no fit at all
_MOST_EXCESS = 100.0
_MOST_COUNTED, _EQUAL_MEANS = 12, 1e-9  # past so many parameters, means would agree by chance
_RESPONDING = 0.01  # of the steepest slope: a mean of zero counts only if a parameter moves it
_TRACE_PROBES, _PROBED_IN_ALL = 32, 1 << 17  # the more parameters, the fewer probes a trace needs


@dataclass(frozen=True)
class Agreement:
    here: Stepper
    evaluated: Evaluated
    report: Report[None]

    @property
    def evidence(self) -> list[Evidence]:
        """Of each data set, if they are noisy."""
        return [own for _, own in self._tested] if self.here.fit.noisy else []

    @cached_property
    def test(self) -> FitTest | None:
        """Of all data sets together."""
        return goodness.pooled(self.evidence)

    @cached_property
    def birge_ratio(self) -> float:
        """1 unless the test fails."""
        return goodness.widening_by(self.evidence) or 1.0

    @cached_property
    def widening(self) -> float | None:
        """If the test fails: Birge's ratio, or for quenches their disagreement if that is more."""
        if self.test is None or self.test.p_value >= SIGNIFICANCE:
            return None
        is_comparable = self.here.fit.has_quenches and self.here.fit.counted.all()
        return max(self.birge_ratio, self._disagreement if is_comparable else 1)

    @property
    def is_bad(self) -> bool:
        if not self.here.fit.noisy:
            return any(self._misses)
        return self.birge_ratio**2 > (1 if self.here.fit.has_quenches else _BAD_FIT)

    @property
    def is_gross(self) -> bool:
        """Whether no small fault of the model explains it, as a false minimum would."""
        fit = self.here.fit
        in_doubt = not fit.noisy and not fit.fixes_theta
        return self.is_bad and (in_doubt or self.is_far_off)

    @property
    def is_far_off(self) -> bool:
        return self._unexplained > _GROSS_MISFIT

    @property
    def is_beyond_the_model(self) -> bool:
        """Whether some quench is missed by far, and its model admits errors as large."""
        each = zip(self.here.fit.branches, self.here.means, self.evaluated.own_errors, strict=True)
        for branch, means, errors in each:
            if branch.time and (counted := branch.counted).any():
                missed = (means - branch.weighing.target)[counted]
                if min(norm(missed), norm(errors[counted])) > USELESS_MEANS * np.sqrt(len(missed)):
                    return True
        return False

    @property
    def is_unchecked_by_symmetry(self) -> bool:
        """As on a uniform ring, where many means repeat a few, and every root fits them all."""
        fit, lengths = self.here.fit, self.here.curvature.lengths
        left = int(np.count_nonzero(fit.parameters.precision == 0))
        if fit.has_one_root or left > _MOST_COUNTED or fit.spare_measurements <= 0:
            return False
        each = zip(self.here.means, self.evaluated.own_errors, self.here.slopes, strict=True)
        for means, errors, slopes in each:
            width, moved = 2 * errors.max() + _EQUAL_MEANS, abs(slopes) @ (1 / lengths)
            sizes = abs(means[(abs(means) > width) | (moved > _RESPONDING * moved.max())])
            while len(sizes) and left >= 0:
                sizes, left = sizes[sizes > sizes.min() + width], left - 1
        return left >= 0

    @property
    def excess(self) -> float:
        """By how much the misfit exceeds the noise, or what exact means allow; 1 at least."""
        fit = self.here.fit
        if fit.noisy:
            ratio = np.sqrt(fit.deviance(self.here.means) / max(fit.spare_measurements, 1))
        else:
            ratio = self._unexplained / np.sqrt(self.report.tol)
        return float(np.clip(ratio, 1, _MOST_EXCESS))

    def residuals(self, number: int) -> Floats:
        """One data set's: in standard deviations, or for exact means as they are."""
        if self.here.fit.noisy:
            return self._tested[number][0]
        return self.here.fit.branches[number].weighing.differences(self.here.means[number])

    def line(self, number: int) -> dict[str, Any]:
        """The summary's entries on one data set."""
        data, residuals = self.here.fit.branches[number].data, self.residuals(number)
        if self.here.fit.noisy:
            return tested_line(data, residuals, [self._tested[number][1]])
        return contradiction(data, residuals) if self._misses[number] else {}

    @cached_property
    def _tested(self) -> list[tuple[Floats, Evidence]]:
        each = zip(self.here.fit.branches, self.here.means, self.evaluated.own_errors, strict=True)
        return [
            branch.weighing.tested(means, errors, *followed)
            for (branch, means, errors), followed in zip(each, self._followed, strict=True)
        ]

    @cached_property
    def _followed(self) -> list[tuple[Floats, float]]:
        """For each data set: its leverages, and in how many directions the fit follows it."""
        inverse, curvature = self.here.inverse, self.here.curvature
        found = leverages(curvature.slopes, curvature.weights, inverse.root(~inverse.null))
        each = enumerate(zip(found, (b.counted for b in self.here.fit.branches), strict=True))
        return [
            (own, float(own[counted].sum() + counted.mean() * self._in_segments(number)))
            for number, (own, counted) in each
        ]

    @property
    def _disagreement(self) -> float:
        """How many times harder the data sets pull the parameters apart than noise would.

        A model's misses are not independent, as Birge's ratio takes them to be.
        """
        here, followed = self.here, np.array([count for _, count in self._followed])
        each = zip(here.fit.branches, here.means, here.slopes, strict=True)
        pulls = (branch.weighing.pull(means) @ slopes for branch, means, slopes in each)
        expected = followed.sum() - followed @ followed / max(followed.sum(), 1e-300)
        return float(np.sqrt(abs(sum(g @ here.inverse.solve(g) for g in pulls)) / max(expected, 1)))

    def _in_segments(self, number: int) -> float:
        """In how many directions their parameters follow a data set's noise, after Hutchinson."""
        local, curvature = self.here.inverse.local, self.here.curvature
        if not local.members.any():
            return 0.0
        slopes, weights = curvature.slopes[number], curvature.weights[number]
        probes, returned = self._probes
        return float(np.sum((slopes @ returned) * (weights @ (slopes @ probes))) / probes.shape[1])

    @cached_property
    def _probes(self) -> tuple[Floats, Floats]:
        local, lengths = self.here.inverse.local, self.here.curvature.lengths[:, None]
        count = int(np.clip(_PROBED_IN_ALL // len(lengths), 1, _TRACE_PROBES))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(lengths), count))
        signs *= local.members[:, None]
        return signs / lengths, local.matrix @ (signs * lengths)

    @cached_property
    def _unexplained(self) -> float:
        """The largest share of a model's means that the fit misses, beyond their noise."""
        fit, shares = self.here.fit, []
        for trunk in fit.trunks:
            squares, sizes = 0.0, 1e-300
            for number, branch in zip(trunk.numbers, trunk.branches, strict=True):
                if branch.time or not branch.conditions.evolution:  # else H has no part in it
                    weighing, counted = branch.weighing, branch.counted
                    squares += np.sum((self.here.means[number] - weighing.target)[counted] ** 2)
                    squares -= fit.noisy * weighing.freedom**2 / weighing.shots * counted.mean()
                    sizes += np.sum(weighing.target[counted] ** 2)
            shares.append(np.sqrt(max(squares, 0) / sizes))
        return float(max(shares))

    @cached_property
    def _misses(self) -> list[bool]:
        """For each set of exact means: whether it is missed beyond the numerical errors."""
        fit, point = self.here.fit, self.here.point
        relative = max(self.report.errors.total, min(self.report.tol, default_tol(0)))
        sizes = fit.by_branch([trunk.size(point)] * len(trunk.numbers) for trunk in fit.trunks)
        each = zip(fit.branches, self.here.means, self.evaluated.own_errors, sizes, strict=True)
        return [
            bool(
                norm((means - branch.weighing.target)[branch.counted]) / ESTIMATE_SLACK
                > relative * size + OWN_ERROR_SLACK * norm(errors)
            )
            for branch, means, errors, size in each
        ]
