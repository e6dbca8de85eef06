"""Which data sets lie on one curve in time, and which few operators are worth drawing there."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpc_mlehl.arrays import Floats, Mask
from hpc_mlehl.engines.evolution.product_states import MEANS, repeated, shortest
from hpc_mlehl.experiments.description import DataEntry
from hpc_mlehl.methods.gauss_newton.trajectory import EVOLVED_WHOLE, Trajectory
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.runs.estimate import worst_fitted_sets
from hpc_mlehl.runs.views.conditions import controls_in_words, initial_in_words
from hpc_mlehl.runs.views.quenches.catalogue import Catalogue
from hpc_mlehl.runs.views.quenches.misfit import MisfitPlaces

COLUMNS = 3  # of panels
_MOST_DRAWN, _MOST_WITH_TWO_ROWS = 4, 2  # series
_REPETITION = 0.5  # how much less an operator counts once its kind, or a site of its, is shown
_STILL = 1e-9  # of an operator's norm
# A smooth curve may miss the fit's own means by this share of its range, or of the operator's norm.
_SLACK_OF_RANGE, _SLACK_OF_NORM = 0.02, 2e-3

# See `trajectories`, of which this is given the last three arguments.
Tracer = Callable[[int, Operators, Floats], Iterator[Trajectory]]


@dataclass(frozen=True)
class Curve:
    """One operator's means at the times at which it was measured. What is unknown is NaN."""

    label: str
    times: Floats  # rising
    measured: Floats
    stderr: Floats
    fitted: Floats
    residuals: Floats
    unused: Mask  # where the time was too late for the engine
    smooth: tuple[Floats, Floats] | None = None  # the fitted mean at close times


@dataclass(frozen=True)
class CurveGroup:
    title: str
    curves: list[Curve]


@dataclass(frozen=True)
class QuenchOutline:
    """Of an experiment with quenches. A series is the data sets that lie on one curve."""

    catalogue: Catalogue
    entries: list[DataEntry]
    tracer: Tracer

    @cached_property
    def misfit(self) -> MisfitPlaces | None:
        return MisfitPlaces.of(self.catalogue)

    @cached_property
    def series(self) -> list[list[int]]:
        """Those of one start whose controls differ in their ramps at most, by rising time."""
        alike: defaultdict[object, list[int]] = defaultdict(list)
        for number, entry in enumerate(self.entries):
            if entry.initial is not None:
                steady = {k: None if k in entry.ramps else v for k, v in entry.controls.items()}
                alike[shortest(entry.initial), repr(sorted(steady.items()))].append(number)
        found = [own for numbers in alike.values() for own in self._by_ramps_if_need_be(numbers)]
        return [sorted(own, key=lambda k: self.entries[k].time or 0) for own in found]

    @cached_property
    def groups(self) -> list[CurveGroup]:
        """For the few series that are fitted worst."""
        data_sets = self.catalogue.data_sets
        each = ([data_sets[k] for k in own] for own in self.series)
        worst = [own[worst_fitted_sets(own, 1)[0]] for own in each]
        return [self._group(self.series[k]) for k in worst_fitted_sets(worst, _MOST_DRAWN)]

    def _by_ramps_if_need_be(self, numbers: list[int]) -> list[list[int]]:
        """Two ramps that are measured at one time cannot share a curve."""
        by_ramps: defaultdict[str, list[int]] = defaultdict(list)
        for number in numbers:
            by_ramps[repr(sorted(self.entries[number].ramps.items()))].append(number)
        times = [time for own in by_ramps.values() for time in {self.entries[k].time for k in own}]
        return [numbers] if len(set(times)) == len(times) else list(by_ramps.values())

    def _group(self, numbers: list[int]) -> CurveGroup:
        first = self.entries[numbers[0]]
        has_one_drive = all(self.entries[k].controls == first.controls for k in numbers)
        curves = {row: self._curve(numbers, row) for row in self._chosen(numbers)}
        if has_one_drive:
            curves |= self._smoothed(numbers[0], curves)
        controls = controls_in_words(first.controls, ramps_differ=not has_one_drive)
        title = ", ".join([initial_in_words(first.initial or ""), *controls])
        return CurveGroup(title, list(curves.values()))

    def _chosen(self, numbers: list[int]) -> list[int]:
        """The operators that move the most, on as few sites as can be; and the worst fitted."""
        catalogue, norms = self.catalogue, self.catalogue.operators.norms
        low, high = np.tile(self._initial_means(numbers[0]), (2, 1))
        misses, is_measured = np.zeros(len(low)), np.zeros(len(low), bool)
        for number in numbers:
            data, rows = catalogue.data_sets[number], catalogue.rows[number]
            is_measured[rows] = True
            low[rows], high[rows] = (
                np.fmin(low[rows], data.measured),
                np.fmax(high[rows], data.measured),
            )
            if data.residuals is not None:
                misses[rows] = np.fmax(misses[rows], abs(data.residuals))
        rows_of_panels = 2 if len(self.series) <= _MOST_WITH_TWO_ROWS else 1
        count = min(COLUMNS * rows_of_panels, int(is_measured.sum()))
        moves = np.where(is_measured, (high - low) / norms + _STILL, 0)
        moving = self._varied(moves, count - count // 2 * bool(misses.any()))
        misses[moving] = 0
        worst = np.argsort(-misses, kind="stable")[: count - len(moving)]
        return [*moving, *worst[misses[worst] > 0].tolist()]

    def _varied(self, scores: Floats, count: int) -> list[int]:
        """Those that score highest among the narrowest, without repeating themselves."""
        widths, touched, kinds = (
            self.catalogue.widths,
            self.catalogue.touched,
            self.catalogue.kinds[1],
        )
        chosen = []
        for _ in range(count):
            row = int(np.argmax(scores * (widths == widths[scores > 0].min())))
            overlaps = touched @ touched[[row]].toarray()[0] > 0
            scores = scores * _REPETITION ** (1 * (kinds == kinds[row]) + overlaps)
            scores[row] = 0
            chosen.append(row)
        return chosen

    def _initial_means(self, number: int) -> Floats:
        operators, sites = self.catalogue.operators, self.catalogue.lattice.sites
        state = repeated(self.entries[number].initial or "", len(sites))
        letters, where = operators.letters_and_sites()
        places = np.searchsorted(sites, where).clip(max=len(sites) - 1)
        means = MEANS[state[places], letters].prod(axis=1)
        return np.asarray(operators.constants + operators.factors @ means)

    def _curve(self, numbers: list[int], row: int) -> Curve:
        points = []
        for number in numbers:
            data = self.catalogue.data_sets[number]
            columns = data.measured, data.measured_stderr, data.fitted, data.residuals
            for k in np.flatnonzero(self.catalogue.rows[number] == row).tolist():
                known = [np.nan if own is None else own[k] for own in columns]
                points.append([data.time, *known, data.unused])
        times, measured, stderr, fitted, residuals, unused = np.array(points, float).T
        label = self.catalogue.labels[row]
        return Curve(label, times, measured, stderr, fitted, residuals, unused > 0)

    def _smoothed(self, number: int, curves: dict[int, Curve]) -> dict[int, Curve]:
        """Those for which a cheap trajectory passes through the fit's own means."""
        operators, found = self.catalogue.operators, {}
        known = {row: own.times[~np.isnan(own.fitted)] for row, own in curves.items()}
        rows = [row for row, times in known.items() if times.any()]
        is_small = len(self.catalogue.lattice.sites) <= EVOLVED_WHOLE
        for some in [rows] * bool(rows) if is_small else [[row] for row in rows]:
            times = np.concatenate([known[row] for row in some])
            for trajectory in self.tracer(number, operators.take(np.array(some)), times):
                for row, means in zip(some, trajectory.means.T, strict=True):
                    curve = replace(curves[row], smooth=(trajectory.times, means))
                    if _is_faithful(curve, operators.norms[row]):
                        found[row] = curve
                if found.keys() >= set(some):
                    break
        return found


def _is_faithful(curve: Curve, norm: float) -> bool:
    assert curve.smooth is not None
    known, (times, means) = ~np.isnan(curve.fitted), curve.smooth
    misses = np.interp(curve.times[known], times, means) - curve.fitted[known]
    return bool(abs(misses).max() <= max(_SLACK_OF_RANGE * np.ptp(means), _SLACK_OF_NORM * norm))
