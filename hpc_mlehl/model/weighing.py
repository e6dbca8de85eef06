"""How far a model's means x are from one data set, in a fit of parameters.

Means from shots of their own have the binomial likelihood. Means that share their shots are weighed
by their covariance instead (generalised least squares): from one basis, that is far from diagonal,
and what tells of an unmeasured term lies in small differences between them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.measurements import noise
from hpc_mlehl.measurements.covariance import Covariance
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.model.data_set import DataSet
from hpc_mlehl.model.statistics import goodness
from hpc_mlehl.model.statistics.goodness import Evidence, Moments
from hpc_mlehl.model.statistics.uncertainty import OWN_ERROR_SLACK, plain_residuals
from hpc_mlehl.model.whitening import Noise, Whitening, whitenings_of
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team

_FEWEST_TO_PROBE = 100  # means
_PSEUDO_SHOTS, _LEAST_CONTRAST = 2.0, 0.9


class Weighing(ABC):
    """x are the means of `observed`, which are traceless, of norm 1 and independent."""

    observed: Operators
    target: Floats  # the measured x
    freedom: int  # how many numbers were measured
    shots: float  # over all operators
    counted: Mask  # the operators of the data that the fit test is of

    @abstractmethod
    def deviance(self, means: Floats) -> float:
        """Twice its share of the objective."""

    @abstractmethod
    def counted_totals(self, means: Floats) -> tuple[float, float]:
        """The deviance and the shots of what is `counted`."""

    @abstractmethod
    def pull(self, means: Floats) -> Floats:
        """Minus the slope of that share."""

    @abstractmethod
    def information(self, means: Floats) -> csr_array:
        """W, its curvature."""

    @abstractmethod
    def differences(self, means: Floats) -> Floats:
        """Each operator of the data: its measured mean less the model's."""

    @abstractmethod
    def tested(
        self, means: Floats, own_errors: Floats, leverages: Floats, absorbed: float
    ) -> tuple[Floats, Evidence]:
        """The residuals in standard deviations, and what they bring to the fit test.

        The fit follows the noise in `absorbed` directions, of which each mean has its `leverages`.
        """

    @property
    def is_rough(self) -> bool:
        """Whether W is only nearly the inverse covariance."""
        return False

    def noise_of(self, changes: Floats) -> Floats:
        """The covariance of the pulls along these columns of changes; only if it `is_rough`."""
        raise NotImplementedError


def weighing_of(team: Team, data: Measurements, graph: Lattice, is_pure: bool = False) -> Weighing:
    """A state that `is_pure` forbids some outcomes, and a model's least error may forbid others."""
    data = replace(data, held_out=None)
    if data.correlations is None or not noise.is_noisy(data):
        return ByLikelihood(DataSet.of(data), is_pure)
    return ByCovariance(team, data, graph)


def whiten_together(weighings: list[Weighing]) -> None:
    """Once the first is needed, so that the ranks can share them."""
    peers = [own for own in weighings if isinstance(own, ByCovariance)]
    for own in peers:
        own.peers = peers


class ByLikelihood(Weighing):
    """Exact means count as one shot each."""

    def __init__(self, data_set: DataSet, is_soft: bool) -> None:
        likelihood, self._contrasts = data_set.likelihood, np.ones(1)
        self.observed, self.target = data_set.basis.operators, likelihood.target
        if is_soft:
            likelihood, self._contrasts = likelihood.softened(_PSEUDO_SHOTS, _LEAST_CONTRAST)
        self._likelihood, self.counted = likelihood, np.ones(likelihood.operators, bool)
        self.freedom, self.shots = likelihood.freedom, likelihood.mean_shots * likelihood.operators

    def deviance(self, means: Floats) -> float:
        return self._likelihood.deviance(means)

    def counted_totals(self, means: Floats) -> tuple[float, float]:
        shots, excess, _ = self._likelihood.totals(means, self.counted)
        return 2 * excess, shots

    def pull(self, means: Floats) -> Floats:
        return self._likelihood.mean_shots * self._likelihood.likelihood_gradient(means)

    def information(self, means: Floats) -> csr_array:
        return self._likelihood.mean_shots * self._likelihood.information(means)

    def differences(self, means: Floats) -> Floats:
        return self._likelihood.residuals(means, standardised=False) / self._contrasts

    def tested(
        self, means: Floats, own_errors: Floats, leverages: Floats, absorbed: float
    ) -> tuple[Floats, Evidence]:
        likelihood, own = self._likelihood, self.counted
        freedom = int(likelihood.freedoms[own].sum())
        plain, mean = plain_residuals(likelihood, means, own_errors), freedom - absorbed
        residuals = goodness.standardised_residuals(likelihood, plain, 1 - leverages)
        bias = float(likelihood.excess_deviance(means)[own].sum() / freedom)
        sums = likelihood.freedoms[own], round(mean), Moments(mean, mean)
        return residuals, goodness.evidence_of(plain[own] ** 2, residuals[own], *sums, True, bias)


@dataclass
class ByCovariance(Weighing):
    team: Team
    data: Measurements
    graph: Lattice

    def __post_init__(self) -> None:
        operators, self.freedom = self.data.operators, len(self.data)
        self._order = order = np.argsort(operators.start, kind="stable")
        self.observed = operators.normalised().take(order)
        self.target = ((self.data.means - operators.constants) / operators.norms)[order]
        shots = noise.effective_shots(self.data) if self.data.shots is None else self.data.shots
        assert shots is not None
        self._shots, self.shots = shots[order], float(shots.sum())
        self.peers, self._whitened = [self], list[Whitening]()
        self.counted = np.ones(self.freedom, bool)

    @cached_property
    def _covariance(self) -> Covariance:
        normalising = csr_array(diags_array(1 / self.data.operators.norms))[self._order]
        return noise.covariance(self.data).of_sums(normalising)

    @cached_property
    def _whitening(self) -> Whitening:
        if not self._whitened:
            found = whitenings_of(self.team, [own._noise() for own in self.peers], self.graph)
            for own, whitening in zip(self.peers, found, strict=True):
                own._whitened.append(whitening)
        return self._whitened[0]

    def _noise(self) -> tuple[Noise, Ints]:
        firsts = self.observed.arrangement.sites(self.observed.start)
        letters = np.count_nonzero(self.observed.terms.compact()[0], axis=1)
        letters = np.maximum.reduceat(letters, self.observed.factors.indptr[:-1])
        single = (self._covariance.root is not None) / self._shots**2
        return Noise(self._covariance, letters, single), np.searchsorted(self.graph.sites, firsts)

    @cached_property
    def _probed(self) -> Floats:
        """The covariance of some random sums of the whitened means."""
        probes = goodness.probes(self.counted[self._order]) @ self._whitening.rows
        return self._covariance.among(probes)

    @cached_property
    def _information(self) -> csr_array:
        return csr_array(self._whitening.rows.T @ self._whitening.rows)

    def _white(self, means: Floats) -> Floats:
        return np.asarray(self._whitening.rows @ (self.target - means) + self._whitening.shift)

    def deviance(self, means: Floats) -> float:
        return float(np.sum(self._white(means) ** 2))

    def counted_totals(self, means: Floats) -> tuple[float, float]:
        own = self.counted[self._order]
        return float(np.sum(self._white(means)[own] ** 2)), float(self._shots[own].sum())

    def pull(self, means: Floats) -> Floats:
        return np.asarray(self._white(means) @ self._whitening.rows)

    def information(self, means: Floats) -> csr_array:
        return self._information

    def differences(self, means: Floats) -> Floats:
        return (self.target - means)[np.argsort(self._order)] * self.data.operators.norms

    @property
    def is_rough(self) -> bool:
        return True

    def noise_of(self, changes: Floats) -> Floats:
        root, inflation = self._whitening.rows, self._whitening.inflation
        return self._covariance.among((root @ changes).T * inflation @ root)

    def tested(
        self, means: Floats, own_errors: Floats, leverages: Floats, absorbed: float
    ) -> tuple[Floats, Evidence]:
        own, spare = OWN_ERROR_SLACK * own_errors, int(self.counted.sum()) - absorbed
        mean = max(self._whitening.expected * spare / self.freedom, 1e-9)
        added = float(self._information.diagonal() @ own**2) / self.freedom
        own = own[np.argsort(self._order)] * self.data.operators.norms
        residuals = self.differences(means) / np.hypot(noise.standard_errors(self.data), own)
        moments = Moments(mean, mean)
        if self.freedom > _FEWEST_TO_PROBE:  # the whitened means of a large system are correlated
            probed = Moments.probed(mean, self._probed, self._covariance.shots)
            moments = Moments(mean, max(probed.half_variance, mean), probed.skew)
        # With the shift in one factor only, no shot meets a weight that it has set itself.
        white = self._white(means)
        deviance = (white * self.counted[self._order]) @ (white - self._whitening.shift)
        deviances = np.maximum(deviance, [0.0]) / (1 + added)
        return residuals, goodness.evidence_of(
            deviances, residuals[self.counted], 1, round(spare), moments, False
        )
