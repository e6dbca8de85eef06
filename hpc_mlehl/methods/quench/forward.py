"""The forward model of quenches. It climbs a ladder of ways, only as far as the tolerance needs.

    pieces of a rising order  →  the whole state vector, once that is cheaper
                              →  or on a chain TEBD, once the pieces would be too large

Slopes come from pieces too, of the lowest order that a trial along one direction shows to do.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.linalg import norm
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.evolution.splitting import Sweeps, sweeps_for
from hpc_mlehl.experiments.pulses import SMOOTH_DEGREE
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.quench.ladder import FIRST_ORDER, Ladder
from hpc_mlehl.methods.quench.series import OrdersLeft
from hpc_mlehl.methods.quench.state import QuenchAccuracy
from hpc_mlehl.methods.quench.summing import SHIFT, PieceSums
from hpc_mlehl.methods.quench.system import QuenchedSystem
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.model.forward import USELESS_MEANS, Evaluation, ForwardModel, Target
from hpc_mlehl.model.probing import by_differences, probed
from hpc_mlehl.parallel.team import Team

if TYPE_CHECKING:
    from hpc_mlehl.methods.quench.patches import TebdPatches

_LOWER_ORDERS, _STEP_SAFETY = 2, 1.5  # the steps' error is taken from so much smaller pieces
_EXACT_SLOPES = 1e-6  # their roughness, if they are those of the very model that gives the means
_FEW_DIRECTIONS, _CHEAP_SLOPES = 7, 2e6  # for which a trial costs more than it saves
_STEP_ERROR_OF_SLOPES, _FINER_STEPS = 0.1, 10.0  # of their relative error, at first
_USELESS_SLOPES, _TEBD_SHIFT, _TEBD_ROUGHNESS = 0.2, 0.02, 0.01
_TEBD_COST = 5e5  # of a site, as in `Pieces.costs`
_LONGEST_TAIL = 100.0
_STALE, _STALE_IF_EXACT = 0.05, 0.003


class QuenchModel(ForwardModel[QuenchAccuracy]):
    def __init__(self, team: Team, target: Target, options: FitOptions) -> None:
        self._team, self._options = team, options
        self._system = system = QuenchedSystem(target)
        self._ladder = Ladder(team, system, options)
        self._ratio, self._bond = 0.0, 0  # of the last evaluation

    def first_accuracy(self) -> QuenchAccuracy:
        return self._ladder.first()

    def unit(self, theta: Floats) -> float:
        return self._system.unit

    def evaluate(self, theta: Floats, accuracy: QuenchAccuracy) -> Evaluation:
        if accuracy.way == "tebd":
            found = self._patches.evaluate(theta, accuracy)
            self._bond = found.largest_bond
        else:
            found = self._by_state_vectors(theta, accuracy)
        system = self._system
        smooth = [own for own in system.drives if own.course.degree == SMOOTH_DEGREE]
        missed = [own.course.remainder(system.values(own, theta)) for own in smooth]
        floors = {"controls": max(missed)} if missed else {}
        # Means so far off have no slopes that could tell what that does to the parameters.
        for cause, error in {**found.errors, **found.bounds}.items():
            by_set = error.reshape(-1, len(system.wanted))
            if (size := float(np.sqrt(np.mean(by_set**2, axis=1).max()))) > USELESS_MEANS:
                floors[cause] = size
        return replace(found, floors=floors)

    def refined(self, accuracy: QuenchAccuracy, errors: ErrorBudget, goal: float) -> QuenchAccuracy:
        return self._ladder.refined(accuracy, errors, goal, self._ratio, self._bond)

    def sharpened(self, accuracy: QuenchAccuracy) -> QuenchAccuracy:
        return self._ladder.sharpened(accuracy) if self.roughness > _EXACT_SLOPES else accuracy

    def for_slopes(self, accuracy: QuenchAccuracy) -> QuenchAccuracy:
        if accuracy.way == "whole" and self._has_exact_slopes:
            return accuracy
        return replace(accuracy, step_error=0.0, order=0, threshold=0.0, way="pieces")

    def slopes(
        self, theta: Floats, directions: csr_array, accuracy: QuenchAccuracy
    ) -> list[csr_array]:
        # At short times the slopes of what is seen only indirectly grow in proportion to H.
        system = self._system
        share = min(max(system.strength(own, theta) for own in system.drives) / system.unit, 1)
        if accuracy.way == "whole":
            self.roughness, self.stale = _EXACT_SLOPES, share * _STALE_IF_EXACT
            fine = self._sweeps(theta, accuracy.step_error, halved=True)
            return self._ladder.whole.slopes(theta, fine, directions, _EXACT_SLOPES)
        sharpening = accuracy.slope_error / self._ladder.first().slope_error
        self.stale = share * _STALE * math.sqrt(sharpening)
        sums, sweeps, self.roughness, relative = self._tried(
            theta, directions, accuracy.slope_error
        )
        if sums is None or (self._ladder.may_go_on_by_tebd and relative > _USELESS_SLOPES):
            return self._slopes_by_tebd(theta, directions)
        return sums.slopes(theta, sweeps, directions, self.roughness)

    def work(self, accuracy: QuenchAccuracy) -> Floats:
        if accuracy.way == "tebd":
            layout = self.layout(accuracy)
            return np.full(layout["patches"], _TEBD_COST * layout["patch_size"])
        ladder = self._ladder
        return (ladder.whole if accuracy.way == "whole" else ladder.sums(accuracy.order)).tile_costs

    def nearest_to(self, accuracy: QuenchAccuracy) -> QuenchAccuracy:
        order = accuracy.order
        while accuracy.way == "pieces" and order > FIRST_ORDER and not self._ladder.has(order):
            order -= 1
        return replace(accuracy, order=order)

    def layout(self, accuracy: QuenchAccuracy) -> dict[str, Any]:
        if accuracy.way != "tebd":
            return self._ladder.layout(accuracy)
        cores, margin = self._patches.cores(accuracy.order), accuracy.order
        size = min(max(map(len, cores)) + 2 * margin, self._system.sites)
        layout = {"patches": len(cores), "patch_size": size, "cutoff": margin * (len(cores) > 1)}
        return layout | {"engine": "tebd"}

    @cached_property
    def _patches(self) -> "TebdPatches":
        from hpc_mlehl.methods.quench.patches import TebdPatches  # TeNPy is slow to load

        assert self._ladder.line is not None
        return TebdPatches(self._team, self._system, self._ladder.line, self._options)

    @property
    def _has_exact_slopes(self) -> bool:
        count, starts = self._system.target.parameters, len(self._system.drives[0].initial)
        cost = count * starts * self._ladder.whole.pieces.costs.sum()
        return bool(count <= _FEW_DIRECTIONS or cost <= _CHEAP_SLOPES)

    def _sweeps(self, theta: Floats, error: float, halved: bool = False) -> list[Sweeps]:
        system = self._system
        return [
            sweeps_for(own.course, own.times, system.strength(own, theta), error, halved)
            for own in system.drives
        ]

    def _by_state_vectors(self, theta: Floats, accuracy: QuenchAccuracy) -> Evaluation:
        coarse, fine = (self._sweeps(theta, accuracy.step_error, own) for own in (False, True))
        gain, ladder = min(own.gain for own in coarse), self._ladder
        if accuracy.way == "whole":
            rough, means = ladder.whole.means([(theta, coarse), (theta, fine)]).reshape(2, -1)
            return Evaluation(means, {"trotter": (rough - means) / gain})
        sums = ladder.sums(accuracy.order).means([(theta, coarse)])[0]
        lower = ladder.last_sums(max(accuracy.order - _LOWER_ORDERS, FIRST_ORDER - 1))
        rough, finer = lower.means([(theta, coarse), (theta, fine)]).reshape(2, -1)
        remainder = OrdersLeft.of(sums, self._tail(theta, accuracy.order))
        remainder.errors[0][:, ladder.left_out(accuracy.order)[1]] = 1
        errors = {
            "trotter": _STEP_SAFETY * (rough - finer),
            ladder.cause: remainder.errors.reshape(len(remainder.errors), -1),
        }
        self._ratio = remainder.ratio
        return Evaluation(sums[0].ravel(), errors)

    def _tail(self, theta: Floats, order: int) -> float:
        """The terms that no piece holds, against those which this order has taken in."""
        system = self._system
        sizes = sum(abs(system.values(own, theta)).max(axis=0) for own in system.drives)
        tail, before = sizes @ self._ladder.left_out(order)[0]
        return float(tail / max(before - tail, tail / _LONGEST_TAIL)) if tail else 0.0

    def _tried(
        self, theta: Floats, directions: csr_array, goal: float
    ) -> tuple[PieceSums | None, Sequence[Sweeps], float, float]:
        """The cheapest sums and sweeps for slopes; their roughness, and that as their share."""
        system, ladder = self._system, self._ladder
        lengths = np.sqrt(directions.power(2).sum(axis=1))
        along = np.random.default_rng(0).choice([-1.0, 1.0], len(lengths)) / lengths @ directions
        along *= system.unit / abs(along).max()
        has_pieces = ladder.has(FIRST_ORDER)
        rows = ladder.sampled_rows if has_pieces else np.arange(len(system.wanted))
        squares = sum(len(own.data_sets) * np.sum(along[own.span] ** 2) for own in system.drives)
        size = math.sqrt(squares * len(rows) / len(system.wanted)) / system.unit

        def response(sums: PieceSums, sweeps: Sequence[Sweeps]) -> Floats:
            here, there = sums.means([(theta, sweeps), (theta + SHIFT * along, sweeps)])[..., rows]
            return np.asarray((there - here) / SHIFT)

        def magnitude(change: Floats) -> float:
            return max(float(norm(change)), _EXACT_SLOPES * size)

        first = ladder.sampled(FIRST_ORDER) if has_pieces else ladder.whole_if_any
        if first is None:
            return None, [], _TEBD_ROUGHNESS, 1.0
        step_error = _STEP_ERROR_OF_SLOPES * goal
        while True:
            sweeps, halved = (self._sweeps(theta, step_error, own) for own in (False, True))
            finer = response(first, halved)[0]
            by_steps = _STEP_SAFETY * float(norm(response(first, sweeps)[0] - finer))
            signal = magnitude(finer)
            if by_steps <= goal * signal / 2 or step_error < _EXACT_SLOPES:
                break
            step_error /= _FINER_STEPS
        chosen, error, order = ladder.whole_if_any, 0.0, FIRST_ORDER
        needs_tebd = False  # which costs far more than the largest windows
        while ladder.has(order, small_only=not needs_tebd):
            sums = response(ladder.sampled(order), sweeps)
            chosen, error = (
                ladder.last_sums(order),
                OrdersLeft.of(sums, self._tail(theta, order)).size,
            )
            # At late times small pieces respond far more than the system does.
            signal = min(signal, magnitude(sums[0]))
            # The last change is the error of the order before, which may do already.
            if (before := float(norm(sums[0] - sums[1])) + error) <= goal * signal:
                chosen, error = ladder.last_sums(order - 1), before
            if error <= goal * signal:
                break
            order += 1
            is_useless = math.hypot(error, by_steps) > _USELESS_SLOPES * signal
            needs_tebd = is_useless and ladder.may_go_on_by_tebd and not ladder.whole_if_any
        else:
            if ladder.whole_if_any:
                chosen, error = ladder.whole, 0.0
        error = math.hypot(error, by_steps)
        return chosen, sweeps, max(error / size, 2 * _EXACT_SLOPES), error / signal

    def _slopes_by_tebd(self, theta: Floats, directions: csr_array) -> list[csr_array]:
        system, target, accuracy = self._system, self._system.target, self._ladder.first_tebd()
        count, self.roughness = len(target.observed), _TEBD_ROUGHNESS
        repeated = replace(
            target,
            strings=target.strings.take(np.arange(len(theta)) % len(system.terms)),
            observed=target.observed.take(np.tile(np.arange(count), len(target.quenches))),
        )
        response = by_differences(
            lambda near: self._patches.rough_means(near, accuracy, theta),
            theta,
            _TEBD_SHIFT * system.unit,
            central=False,
        )
        found = probed(response, directions, repeated)
        return [found[first : first + count] for first in range(0, found.shape[0], count)]
