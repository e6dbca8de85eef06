"""What the fit minimises: half the data sets' deviances, plus the priors.

F(p) = Σ deviance / 2 + Σ (p − start)² / 2σ²
"""

from collections.abc import Iterable, Sequence
from copy import copy
from functools import cached_property
from itertools import chain
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array, vstack

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.errors import InputError
from hpc_mlehl.experiments.experiment import Experiment
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.measurements.noise import is_noisy
from hpc_mlehl.methods.gauss_newton.branch import Branch
from hpc_mlehl.methods.gauss_newton.curvature import FitCurvature, Inverse, LocalInverse
from hpc_mlehl.methods.gauss_newton.segments import MOST_TOGETHER, Segments
from hpc_mlehl.methods.gauss_newton.trunk import trunks_of
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.model.forward import Evaluation
from hpc_mlehl.model.weighing import whiten_together
from hpc_mlehl.operators import neighbourhoods
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team

T = TypeVar("T")

_ELSEWHERE = -0.9  # times some parameters, where any formula but a linear one has other slopes
_EARLY_SCATTER = 0.1  # in units of the inputs
_MOST_SHARED_ENTRIES = 2 * 10**8  # each shared parameter costs a few dense vectors


class JointFit:
    """Refuses at once what it cannot fit."""

    def __init__(
        self,
        team: Team,
        experiment: Experiment,
        data_sets: Sequence[Measurements],
        options: FitOptions,
        segment_size: int | str = "auto",
    ) -> None:
        self.experiment, self.options, self.parameters = experiment, options, experiment.parameters
        self.noisy = is_noisy(data_sets[0])
        _require_comparable(experiment, data_sets)
        self.branches = [
            Branch(team, experiment, conditions, data)
            for conditions, data in zip(experiment.conditions, data_sets, strict=True)
        ]
        self._team, self.numbers = team, list(range(len(self.branches)))
        self.is_early = False  # whether it is a stage on the way to another
        whiten_together([branch.weighing for branch in self.branches])
        self.trunks = trunks_of(team, experiment, self.branches, options)
        self.homes = self._homes()
        self.segments = Segments.of(team, experiment.graph, self.homes, segment_size)
        self.counted = np.ones(len(self.homes), bool)  # the parameters that it answers for
        self.share_of_tol, self._at_a_cut = 1.0, ~self.counted
        together = np.count_nonzero(self.homes < 0) if self.segments else len(self.homes)
        if together > MOST_TOGETHER or together * len(self.homes) > _MOST_SHARED_ENTRIES:
            remedy = "leave --segment-size out" if segment_size != "auto" else "use fewer"
            limit = min(MOST_TOGETHER, _MOST_SHARED_ENTRIES // len(self.homes))
            raise InputError(
                f"{together:,} parameters would have to be solved for together, which is past the "
                f"limit of {limit:,}; {remedy}"
            )

    def answer_for(self, core: Mask, brink: Mask, share_of_tol: float) -> None:
        """For the core only. Other sites lie near a cut, and on its brink no means can be met."""
        graph, known = self.experiment.graph, dict[int, Mask]()

        def inside(operators: Operators) -> Mask:
            if id(operators) not in known:
                homes = neighbourhoods.homes_of(operators, graph)
                known[id(operators)] = core[homes] & (homes >= 0)
            return known[id(operators)]

        self.counted, self.share_of_tol = core[self.homes] & (self.homes >= 0), share_of_tol
        self._at_a_cut = brink[self.homes] & (self.homes >= 0)
        for branch in self.branches:
            branch.counted = inside(branch.weighing.observed)
            branch.weighing.counted = inside(branch.data.operators)

    def until(self, time: float, is_early: bool) -> "JointFit":
        """Without the quenches that lasted longer. Its `numbers` are those of the sets it keeps."""
        numbers = [k for k, branch in enumerate(self.branches) if branch.time <= time]
        if numbers == self.numbers:
            return self
        part = copy(self)
        part.is_early = is_early
        part.numbers, part.branches = numbers, [self.branches[k] for k in numbers]
        part.trunks = trunks_of(
            self._team, self.experiment, part.branches, self.options, self.trunks
        )
        return part

    def by_branch(self, of_trunks: Iterable[Sequence[T]]) -> list[T]:
        """From each trunk's list of what its branches have."""
        places = [number for trunk in self.trunks for number in trunk.numbers]
        found = dict(zip(places, chain.from_iterable(of_trunks), strict=True))
        return [found[number] for number in range(len(places))]

    def evaluated(self, point: Floats, accuracies: Sequence[Any]) -> list[Evaluation]:
        """The true means of each data set."""
        each = zip(self.trunks, accuracies, strict=True)
        return self.by_branch(trunk.evaluate(point, own) for trunk, own in each)

    def recorded(self, point: Floats, true: Sequence[Evaluation]) -> list[Evaluation]:
        return [
            branch.recorded(point, own) for branch, own in zip(self.branches, true, strict=True)
        ]

    def rough_means(self, point: Floats) -> list[Floats]:
        """As recorded."""
        true = self.evaluated(point, self.first_accuracies)
        return [own.means for own in self.recorded(point, true)]

    def slopes(
        self, point: Floats, accuracies: Sequence[Any], true_means: Sequence[Floats]
    ) -> list[csr_array]:
        each = zip(self.trunks, accuracies, strict=True)
        true = self.by_branch(trunk.slopes(point, own) for trunk, own in each)
        found = zip(self.branches, true, true_means, strict=True)
        return [branch.recorded_slopes(point, *own) for branch, *own in found]

    @property
    def first_accuracies(self) -> tuple[Any, ...]:
        return tuple(trunk.model.first_accuracy() for trunk in self.trunks)

    @property
    def has_quenches(self) -> bool:
        return any(branch.time for branch in self.branches)

    @property
    def fixes_theta(self) -> bool:
        return all(branch.fixes_theta for branch in self.branches)

    @property
    def has_one_root(self) -> bool:
        return all(trunk.has_one_root for trunk in self.trunks)

    @cached_property
    def has_one_minimum(self) -> bool:
        """If the means fix θ, and that is linear in the parameters."""
        typical = self.parameters.typical
        turned = self.input_slopes(typical) - self.input_slopes(_ELSEWHERE * typical)
        return self.fixes_theta and not (turned.data != 0).any()

    @property
    def spare_measurements(self) -> int:
        fitted = np.count_nonzero(self.parameters.precision == 0)
        return sum(branch.weighing.freedom for branch in self.branches) - int(fitted)

    def inputs(self, point: Floats) -> Floats:
        return np.concatenate([trunk.inputs(point) for trunk in self.trunks])

    def units(self, point: Floats) -> Floats:
        return np.concatenate([trunk.units(point) for trunk in self.trunks])

    def input_slopes(self, point: Floats) -> csr_array:
        return csr_array(vstack([trunk.input_slopes(point) for trunk in self.trunks], "csr"))

    def moves(self, point: Floats) -> csr_array:
        """The inputs' slopes, in their units."""
        return csr_array(self.input_slopes(point).multiply(1 / self.units(point)[:, None]))

    def is_possible(self, point: Floats) -> bool:
        sound = all(trunk.is_possible(point) for trunk in self.trunks)
        return sound and bool(np.isfinite(self.input_slopes(point).data).all())

    def deviance(self, means: Sequence[Floats]) -> float:
        return sum(b.weighing.deviance(own) for b, own in zip(self.branches, means, strict=True))

    def value(self, point: Floats, means: Sequence[Floats]) -> float:
        prior = self.parameters.precision @ (point - self.parameters.starts) ** 2
        return (self.deviance(means) + float(prior)) / 2

    def gradient(
        self, point: Floats, means: Sequence[Floats], slopes: Sequence[csr_array]
    ) -> Floats:
        each = zip(self.branches, means, slopes, strict=True)
        pull = sum(branch.weighing.pull(own) @ its_slopes for branch, own, its_slopes in each)
        return np.asarray(self.parameters.precision * (point - self.parameters.starts) - pull)

    def curvature(
        self, anchor: Floats, means: Sequence[Floats], slopes: Sequence[csr_array]
    ) -> FitCurvature:
        weights = [b.weighing.information(own) for b, own in zip(self.branches, means, strict=True)]
        moves = self.moves(anchor)
        doubts, precision = [trunk.doubts() for trunk in self.trunks], self.parameters.precision
        if self.is_early:  # what its misfit would throw far is left for later times to fix
            misfit = self.deviance(means) / sum(b.weighing.freedom for b in self.branches)
            peaks = abs(moves).max(axis=0).toarray().ravel()
            precision = precision + misfit * (peaks / _EARLY_SCATTER) ** 2
        return FitCurvature(slopes, weights, precision, moves, np.concatenate(doubts), self.noisy)

    def inverse(self, curvature: FitCurvature, varied: Mask) -> Inverse:
        # After the first time, the parameters at a cut would only swing, and outdate the slopes.
        if len({branch.time for branch in self.branches} - {0}) > 1:
            varied = varied & ~self._at_a_cut
        local = LocalInverse.none(len(varied))
        if self.segments is not None:
            local = self.segments.inverse(curvature, varied)
        return Inverse.of(curvature, local, varied)

    def _homes(self) -> Ints:
        """The site of each parameter that acts near just one."""
        graph, count = self.experiment.graph, len(self.experiment.graph.sites)
        touched = csr_array((len(self.parameters), count))
        for trunk in self.trunks:
            touched += (trunk.input_slopes(self.parameters.typical) != 0).T @ trunk.input_sites()
        return neighbourhoods.homes(csr_array(touched), graph)


def _require_comparable(experiment: Experiment, data_sets: Sequence[Measurements]) -> None:
    description, noisy = experiment.description, list(map(is_noisy, data_sets))
    if not len(experiment.parameters):
        raise InputError(
            f"{description.origin}: every coefficient is known, so nothing is to be fitted"
        )
    if all(entry.time == 0 for entry in description.data):
        raise InputError(f"{description.origin}: at the time 0, no data depend on the Hamiltonian")
    if any(noisy) and not all(noisy):
        number = noisy.index(False)
        raise InputError(
            f"{description.place('data', number)}: {description.data[number].name} has no shots or "
            "stderr, so it cannot be weighed against the other data sets; add a column of either"
        )
    if experiment.parameters.precision.any() and not any(noisy):
        raise InputError("a prior needs data with shots or stderr, to be weighed against")
