"""A forward model, and the data sets that it serves: one state's, or those of all quenches.

Its inputs are the θ of each distinct H(t), and then each data set's readout rates.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.linalg import norm
from scipy.sparse import csr_array, eye_array, vstack

from hpc_mlehl.arrays import Floats, Mask, numbered, offsets_of
from hpc_mlehl.experiments.experiment import Experiment
from hpc_mlehl.measurements.correction import expressed_in
from hpc_mlehl.methods.gauss_newton.branch import Branch, decaying_strings, options_for
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.registry import method_for
from hpc_mlehl.model.forward import Evaluation, ForwardModel, Quench, Target
from hpc_mlehl.operators import neighbourhoods
from hpc_mlehl.operators.dependence import independent_expansion
from hpc_mlehl.operators.pauli import PauliStrings
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team

_UNIT_OF_A_RATE = 0.1
_FEW_MAY_MOVE = 3.0  # times as far as the inputs typically have, before the slopes are stale


class Trunk:
    """`numbers` are the places of its `branches` in the fit."""

    def __init__(
        self,
        team: Team,
        experiment: Experiment,
        branches: list[Branch],
        numbers: list[int],
        options: FitOptions,
        model: ForwardModel[Any] | None = None,
    ) -> None:
        self.branches, self.numbers, first = branches, numbers, branches[0]
        self._courses = courses = numbered([id(branch.coefficients) for branch in branches])
        self.leaders = [branches[k] for k in np.unique(courses, return_index=True)[1]]
        self._misread = [branch for branch in branches if branch.conditions.flips is not None]
        terms, typical = experiment.terms.operators, experiment.parameters.typical
        self.target = Target(
            strings=Operators.of_strings(terms.strings, terms.arrangement),
            decaying=decaying_strings(experiment),
            typical=np.nan_to_num(self.theta(typical), posinf=0, neginf=0),
            observed=first.observed,
            measured=first.measured,
            unmeasured=first.unmeasured,
            graph=experiment.graph,
            parameters=len(experiment.parameters),
        )
        self._readings: list[csr_array] = []  # of each quench's observables, from the strings
        self._is_hidden, self._sees_what_moves = np.zeros(0, bool), False
        if first.conditions.evolution:
            self._serve_quenches(courses.tolist())
            decaying, start = (
                self._may_be_cut_off(typical),
                self.theta(experiment.parameters.starts),
            )
            self.target = replace(self.target, decaying=decaying, at_start=start)
        else:
            unseen = expressed_in(first.observed, self.target.strings)[1] & bool(first.unmeasured)
            self._is_hidden = unseen & ~self.target.decaying
            moving = abs(self.theta_slopes(typical)).sum(axis=1) != 0
            self._sees_what_moves = first.is_read_truly and not (unseen & moving).any()
        options = options_for(options, first.conditions.entry.state)
        method = method_for(options.state, "newton", options.engine)
        self.model: ForwardModel[Any] = model or method.model(team, self.target, options)

    def _serve_quenches(self, courses: list[int]) -> None:
        each = [branch.observed for branch in self.branches]
        strings, places = PauliStrings.joined([own.strings for own in each]).distinct()
        firsts = offsets_of(np.array([len(own.strings) for own in each]))
        for own, first in zip(each, firsts.tolist(), strict=False):
            matrix = own.factors
            parts = matrix.data, places[first + matrix.indices], matrix.indptr
            self._readings.append(csr_array(parts, (len(own), len(strings))))
        evolutions = [found for b in self.branches if (found := b.conditions.evolution)]
        by_course = dict(zip(courses, evolutions, strict=True))
        self.target = replace(
            self.target,
            observed=Operators.of_strings(strings, each[0].arrangement),
            measured=np.zeros(len(strings)),
            quenches=tuple(
                Quench(own.initial, own.time, k) for own, k in zip(evolutions, courses, strict=True)
            ),
            courses=tuple(own.course for own in by_course.values()),
        )

    def _may_be_cut_off(self, typical: Floats) -> Mask:
        """Terms on all pairs may, unless each pair has a parameter of its own, as in J[i,j]."""
        decaying, count = self.target.decaying, len(self.target.strings)
        if not decaying.any():
            return decaying
        moved = csr_array(abs(self.theta_slopes(typical)).T)
        sites = moved @ self.input_sites()[: moved.shape[1]]
        of_pairs = moved[np.flatnonzero((sites != 0).sum(axis=1) == 2)]
        return decaying & ~np.isin(np.arange(count), of_pairs.indices % count)

    @property
    def has_one_root(self) -> bool:
        """Whether no distant θ has the same means; only known terms may then be unmeasured."""
        return self.model.is_monotone and self._sees_what_moves

    def doubts(self) -> Floats:
        """For each input, the curvature that the slopes' errors could feign."""
        shots = np.array([b.weighing.shots / b.weighing.freedom for b in self.branches])
        shots *= self.model.roughness**2 * np.array([not b.fixes_theta for b in self.branches])
        counts = [branch.nodes * len(self.target.strings) for branch in self.leaders]
        of_rates = shots[[not branch.is_read_truly for branch in self.branches]]
        of_theta = np.repeat(np.bincount(self._courses, shots), counts)
        return np.append(of_theta, np.repeat(of_rates, 2 * len(self.target.graph.sites)))

    def theta(self, parameters: Floats) -> Floats:
        return np.concatenate([branch.theta(parameters) for branch in self.leaders])

    def inputs(self, parameters: Floats) -> Floats:
        return np.append(self.theta(parameters), self._flips(parameters))

    def units(self, parameters: Floats) -> Floats:
        """For each input, a change that makes the data clearly others."""
        theta, rates = self.theta(parameters), 2 * len(self.target.graph.sites) * len(self._misread)
        return np.repeat([self.model.unit(theta), _UNIT_OF_A_RATE], [len(theta), rates])

    def size(self, parameters: Floats) -> float:
        """Of the inputs in their units, for one H at one time."""
        nodes = sum(branch.nodes for branch in self.leaders)
        return float(norm(self.inputs(parameters) / self.units(parameters)) / nodes**0.5)

    def is_possible(self, parameters: Floats) -> bool:
        flips, beta = self._flips(parameters), self.branches[0].beta(parameters)
        sound = ((flips >= 0) & (flips < 0.5)).all() and beta >= 0
        return bool(sound and np.isfinite(self.theta(parameters)).all())

    def theta_slopes(self, parameters: Floats) -> csr_array:
        return _stacked([branch.theta_slopes(parameters) for branch in self.leaders])

    def input_slopes(self, parameters: Floats) -> csr_array:
        rates = [own.jacobian(parameters) for b in self._misread if (own := b.conditions.flips)]
        return _stacked([self.theta_slopes(parameters), *rates])

    def input_sites(self) -> csr_array:
        """(input, site): not zero where it acts."""
        graph, nodes = self.target.graph, sum(branch.nodes for branch in self.leaders)
        strings = [neighbourhoods.touched_sites(self.target.strings, graph)] * nodes
        return _stacked(
            strings + [eye_array(len(graph.sites), format="csr")] * 2 * len(self._misread)
        )

    def slopes_hold(self, anchor: Floats, point: Floats, strictness: float) -> bool:
        """Whether those that were taken at the anchor will do at the point."""
        stale, inputs, units = self.model.stale / strictness, self.inputs(point), self.units(point)
        # The means may be even in a term that is not measured, so its slopes grow with it.
        count = len(self._is_hidden)
        units[:count] = np.where(
            self._is_hidden, np.minimum(units, abs(inputs))[:count], units[:count]
        )
        changes = abs(inputs - self.inputs(anchor))
        moved = changes[changes > 0] / np.maximum(units[changes > 0], 1e-100)
        if len(moved) and max(np.sqrt(np.mean(moved**2)), moved.max() / _FEW_MAY_MOVE) > stale:
            return False
        slopes = self.input_slopes(point)
        turned = (slopes - self.input_slopes(anchor)).power(2).sum(axis=0)
        return bool((turned <= stale**2 * slopes.power(2).sum(axis=0)).all())

    def evaluate(self, parameters: Floats, accuracy: Any) -> list[Evaluation]:
        """The true means of each branch."""
        found, count = (
            self.model.evaluate(self.theta(parameters), accuracy),
            len(self.target.observed),
        )
        each = enumerate(self._readings)
        return [found.read(own, slice(k * count, (k + 1) * count)) for k, own in each] or [found]

    def slopes(self, parameters: Floats, accuracy: Any) -> list[csr_array]:
        """Of the true means. The model is asked only for independent directions.

        So a change of the parameters that leaves θ as it is has no slope at all, however rough.
        """
        rows = csr_array(self.theta_slopes(parameters).T)
        rows.eliminate_zeros()
        lengths = np.diff(rows.indptr)
        acting = np.argsort(lengths, kind="stable")[np.count_nonzero(lengths == 0) :]
        if not len(acting):
            return [csr_array((len(branch.observed), len(parameters))) for branch in self.branches]
        strings = self.target.strings.strings
        strings = strings[np.arange(rows.shape[1]) % len(strings)]
        independent, expansion = independent_expansion(
            Operators(strings, rows[acting], np.zeros(len(acting)))
        )
        found = self.model.slopes(self.theta(parameters), rows[acting[independent]], accuracy)
        placed = csr_array(expansion.T @ eye_array(len(parameters), format="csr")[acting])
        if not isinstance(found, list):
            return [csr_array(csr_array(found) @ placed)]
        return [csr_array(reading @ found.pop(0) @ placed) for reading in self._readings]

    def _flips(self, parameters: Floats) -> Floats:
        return np.concatenate(
            [np.empty(0), *(branch.flips(parameters) for branch in self._misread)]
        )


def _stacked(matrices: list[csr_array]) -> csr_array:
    return matrices[0] if len(matrices) == 1 else csr_array(vstack(matrices, "csr"))


def trunks_of(
    team: Team,
    experiment: Experiment,
    branches: list[Branch],
    options: FitOptions,
    earlier: Sequence[Trunk] = (),
) -> list[Trunk]:
    """That of the quenches comes last. The others keep their models from the `earlier` ones."""
    quenches = [k for k, branch in enumerate(branches) if branch.conditions.evolution]
    groups = [[k] for k in range(len(branches)) if k not in quenches]
    models = [trunk.model for trunk in earlier[: len(groups)]]
    return [
        Trunk(team, experiment, [branches[k] for k in own], own, options, model)
        for own, model in zip_longest(groups + [quenches] * bool(quenches), models)
    ]
