"""Which ways can evaluate a system, and how an accuracy climbs through them."""

import math
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import eye_array

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.engines.evolution.rotations import MAX_SITES
from hpc_mlehl.errors import InputError
from hpc_mlehl.methods.clusters.expansion.family import LARGEST_CLOSURE
from hpc_mlehl.methods.clusters.expansion.supports import Supports
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.quench.line import MAX_WIDTH, SiteLine
from hpc_mlehl.methods.quench.pieces import Pieces, pieces_of
from hpc_mlehl.methods.quench.state import CLUSTERS, STATE_VECTOR, TEBD, WINDOWS, QuenchAccuracy
from hpc_mlehl.methods.quench.summing import PieceSums
from hpc_mlehl.methods.quench.system import QuenchedSystem
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.operators.graphs import are_edges
from hpc_mlehl.operators.neighbourhoods import closeness
from hpc_mlehl.operators.pauli import PauliStrings
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team

FIRST_ORDER = 3  # the lowest with changes enough to tell its error
_FIRST_STEP_ERROR, _FINEST_STEP_ERROR, _STEP_MARGIN, _LARGEST_TIGHTENING = 3e-3, 1e-13, 0.3, 1e-3
_FIRST_STEP_ERROR_IF_HALVED = 2.5e-2  # as the steps of the whole state vector are
_FIRST_SLOPE_ERROR, _FINEST_SLOPE_ERROR, _SHARPENING = 0.03, 2e-4, 10.0
_FIRST_MARGIN, _FIRST_THRESHOLD, _FINEST_THRESHOLD, _WIDENING = 8, 1e-5, 1e-12, 1.5
_ALWAYS_WHOLE = 8  # sites
_MOST_NEIGHBOURS = 6.0  # on average; a small graph with more has too many clusters to list
_MOST_ORDERS_AT_ONCE = 3
_ORDER_RELUCTANCE = 2.5  # times the goal, since an order costs two to ten times the last
_UNSEEN = 0.1  # of an error that cannot be lowered
_MOST_SITES_FOR_SLOPES = 12
_REACH_ON_A_LINE, _REACH_ON_A_LATTICE, _LARGEST_FAR_TURN = 8, 3, 0.15  # steps, and θ·t
_SAMPLED_ON_A_LINE, _SAMPLED_ON_A_LATTICE = 16, 6


class Ladder:
    """Refuses at once what no way can evaluate."""

    def __init__(self, team: Team, system: QuenchedSystem, options: FitOptions) -> None:
        self._team, self._system, self._options = team, system, options
        self._cap = min(options.max_cluster or LARGEST_CLOSURE, LARGEST_CLOSURE)
        self._listed, self.left_out = cache(self._pieces_of), cache(self._left_out)
        sums = partial(PieceSums, team, system)
        self.sums = cache(lambda order: sums(self._pieces(order)))
        self.last_sums = cache(lambda order: sums(self._pieces(order).last))
        self.sampled = cache(lambda order: sums(self._pieces(order).through(self._sample)))
        self.whole = PieceSums(team, system, Pieces.whole(min(system.sites, MAX_SITES)))
        is_small = system.sites <= MAX_SITES and options.engine not in (WINDOWS, CLUSTERS)
        self.whole_if_any = self.whole if is_small else None
        self._any_line = SiteLine.of(system)
        self.line = self._any_line if options.engine in ("auto", TEBD) else None
        if self.line and self.line.widest_margin < 2:
            self.line = None
        self.cause = "cutoff" if self._any_line else "expansion"
        self.first()
        if system.sites > MAX_SITES:
            self._require_weak_tails()

    def first(self) -> QuenchAccuracy:
        options, sites = self._options, self._system.sites
        first = QuenchAccuracy("whole", _FIRST_STEP_ERROR, _FIRST_SLOPE_ERROR)
        if options.engine == TEBD or options.patch_size or options.cutoff:
            if self.line is None:
                raise InputError(
                    f"TEBD's patches need a chain whose terms span up to {MAX_WIDTH} sites. A ring "
                    "must be longer than a patch, with its margins and the widest operator that is "
                    "measured; leave --engine, --patch-size and --cutoff out"
                )
            return self.first_tebd()
        order = max(FIRST_ORDER, int(self._system.observed.lengths.max()))
        if options.engine != STATE_VECTOR and self.has(order):
            return replace(first, way="pieces", order=order)
        if self.whole_if_any:
            return replace(first, step_error=_FIRST_STEP_ERROR_IF_HALVED)
        if self.line:
            return self.first_tebd()
        if options.engine == STATE_VECTOR:
            raise InputError(f"a state vector holds up to {MAX_SITES} sites, not {sites:,}")
        raise InputError(
            f"no engine can serve this quench. Its {sites:,} sites "
            + (f"are more than the {MAX_SITES} of a state vector, and " * (sites > MAX_SITES))
            + "form no chain for patches. Its terms or measured operators join so many sites that "
            f"even the first clusters are too many, or have more than {self._cap}"
        )

    @property
    def may_go_on_by_tebd(self) -> bool:
        """Windows hold more of the couplings on all pairs than it does."""
        return self.line is not None and not self.line.is_too_wide.any()

    def first_tebd(self) -> QuenchAccuracy:
        assert self.line is not None
        margin = min(self._options.cutoff or _FIRST_MARGIN, self._widest_margin)
        return QuenchAccuracy(
            "tebd", _FIRST_STEP_ERROR, _FIRST_SLOPE_ERROR, margin, _FIRST_THRESHOLD
        )

    def has(self, order: int, small_only: bool = False) -> bool:
        """Whether pieces of this order exist, and are cheaper than the whole."""
        system, graph = self._system, self._system.graph
        if self._has_far_terms:
            return False
        if self.whole_if_any:
            is_dense = 2 * len(graph.edges) > _MOST_NEIGHBOURS * system.sites
            if system.sites <= _ALWAYS_WHOLE or is_dense or system.target.decaying.any():
                return False
        # One order at a time, since listing a hopeless one takes long.
        if (order > 2 and not self.has(order - 1)) or (pieces := self._listed(order)) is None:
            return False
        if small_only and order > FIRST_ORDER and pieces.sizes.max() > _MOST_SITES_FOR_SLOPES:
            return False
        return not self.whole_if_any or pieces.costs.sum() < self.whole.pieces.costs.sum()

    def refined(
        self, accuracy: QuenchAccuracy, errors: ErrorBudget, goal: float, ratio: float, bond: int
    ) -> QuenchAccuracy:
        """After an evaluation whose series had this `ratio`, or whose states this `bond`."""

        def tightened(value: float, cause: str, finest: float) -> float:
            if errors[cause] <= goal:
                return value
            return max(
                value * max(_STEP_MARGIN * goal / errors[cause], _LARGEST_TIGHTENING), finest
            )

        step_error = tightened(accuracy.step_error, "trotter", _FINEST_STEP_ERROR)
        finer, left = replace(accuracy, step_error=step_error), errors[self.cause]
        if accuracy.way == "tebd":
            if bond < self._options.max_bond:
                threshold = tightened(accuracy.threshold, "truncation", _FINEST_THRESHOLD)
                finer = replace(finer, threshold=threshold)
            elif errors["truncation"] > errors["trotter"]:  # which finer steps would only add to
                finer = accuracy
            if left > goal and not self._options.cutoff:
                margin = min(math.ceil(_WIDENING * accuracy.order), self._widest_margin)
                finer = replace(finer, order=margin)
            return finer
        if accuracy.way == "whole" or left <= _ORDER_RELUCTANCE * goal:
            return finer
        needed = math.ceil(math.log(_ORDER_RELUCTANCE * goal / left) / math.log(ratio))
        order, wanted = accuracy.order, accuracy.order + min(needed, self._orders_at_once)
        while order < wanted and self.has(order + 1):
            order += 1
        if order == wanted:
            return replace(finer, order=order)
        if self.whole_if_any:
            return replace(finer, way="whole", order=0)
        if self.may_go_on_by_tebd and order == accuracy.order:
            margin = min(max(order, _FIRST_MARGIN), self._widest_margin)
            return replace(finer, way="tebd", order=margin, threshold=_FIRST_THRESHOLD)
        if order == accuracy.order and errors["trotter"] < _UNSEEN * left:
            return accuracy  # finer steps would not be seen
        return replace(finer, order=order)

    def sharpened(self, accuracy: QuenchAccuracy) -> QuenchAccuracy:
        finer = accuracy.slope_error / _SHARPENING
        return replace(accuracy, slope_error=finer) if finer >= _FINEST_SLOPE_ERROR else accuracy

    def layout(self, accuracy: QuenchAccuracy) -> dict[str, Any]:
        if accuracy.way == "whole":
            return {"engine": STATE_VECTOR}
        pieces, order = self.last_sums(accuracy.order).pieces, accuracy.order
        largest, count = int(pieces.sizes.max()), len(pieces.sizes)
        layout = {"engine": CLUSTERS, "patches": count, "patch_size": largest, "cutoff": order}
        if self._any_line:
            return layout | {"engine": WINDOWS}
        clusters = {"order": order, "largest": largest, "cap": self._cap, "count": count}
        return layout | {"clusters": clusters | {"order_sizes": []}}

    @property
    def _orders_at_once(self) -> int:
        return _MOST_ORDERS_AT_ONCE if self._any_line else 1

    @property
    def _widest_margin(self) -> int:
        assert self.line is not None
        size = self._options.patch_size or 3 * self._system.sites
        return max(min(self.line.widest_margin, (size - self.line.widest - 1) // 2), 1)

    def _require_weak_tails(self) -> None:
        """Or the fit would climb the whole ladder, only to find its earliest time too late."""
        system, theta = self._system, self._system.target.at_start
        times = [own.time for own in system.target.quenches if own.time]
        if theta is None or not times or not len(pairs := np.flatnonzero(system.target.decaying)):
            return
        steps, ends = (
            _REACH_ON_A_LINE if self._any_line else _REACH_ON_A_LATTICE,
            system.terms.sites,
        )
        is_far = closeness(system.graph, steps)[ends[pairs].min(1), ends[pairs].max(1)] == 0
        values = theta.reshape(-1, len(system.terms))[:, pairs[is_far]]
        turn = np.sqrt(2 * np.sum(values**2, axis=1).mean() / system.sites) * min(times)
        if turn > _LARGEST_FAR_TURN:
            raise InputError(
                f"no engine can serve this quench. Its {system.sites:,} sites are more than the "
                f"{MAX_SITES} of a state vector, and its couplings reach further than any piece: "
                f"at the parameters' starts, those over more than {steps} steps turn a spin by "
                f"{turn:.2g} within the earliest time, {min(times):g}. Measure at shorter times"
            )

    @cached_property
    def _has_far_terms(self) -> bool:
        """On two sites that are no neighbours, and not to be cut off."""
        graph, terms = self._system.graph, self._system.terms
        pairs = terms.sites[(terms.lengths == 2) & ~self._system.target.decaying, :2]
        return bool(len(pairs)) and not are_edges(graph, graph.sites[pairs]).all()

    @cached_property
    def _supports(self) -> Supports:
        """One string for each site, each edge, and each set of more sites that a term joins."""
        graph, terms = self._system.graph, self._system.terms
        wide = terms[(terms.lengths > 2) & ~self._system.target.decaying]
        tables = [np.arange(len(graph.sites))[:, None], np.searchsorted(graph.sites, graph.edges)]
        parts = [PauliStrings.of_rows(0 * own + 3, own) for own in tables if len(own)]
        if len(wide):
            parts.append(PauliStrings.of_rows(3 * (wide.letters > 0), wide.sites))
        strings = PauliStrings.joined(parts).distinct()[0]
        count = len(strings)
        operators = Operators(strings, eye_array(count, format="csr"), np.zeros(count))
        return Supports.of(operators, np.arange(len(graph.sites)))

    @cached_property
    def _sample(self) -> Ints:
        """The sites on which slopes are tried."""
        count = _SAMPLED_ON_A_LINE if self._any_line else _SAMPLED_ON_A_LATTICE
        seen = np.unique(self._system.observed.sites)
        return np.asarray(np.random.default_rng(0).permutation(seen)[:count])

    @cached_property
    def sampled_rows(self) -> Ints:
        """The wanted strings that `sampled` sums are right for."""
        system = self._system
        on_sample = np.isin(system.observed.sites, self._sample).any(axis=1)
        rows = np.flatnonzero((on_sample & (system.factors[:, 0] < 0))[system.wanted])
        return rows if len(rows) else np.arange(len(system.wanted))

    def _pieces(self, order: int) -> Pieces:
        pieces = self._listed(order)
        assert pieces is not None
        return pieces

    def _pieces_of(self, order: int) -> Pieces | None:
        return pieces_of(self._supports, order, self._cap)

    def _left_out(self, order: int) -> tuple[Floats, Mask]:
        """The terms that this order and the one before lack, and the wanted strings lacked."""
        system, pieces = self._system, self.sums(order).pieces
        lacking = (pieces.counts(system.observed)[:, 0] != 1) & (system.factors[:, 0] < 0)
        terms = np.zeros((len(system.terms), 2))
        if len(decaying := np.flatnonzero(system.target.decaying)):
            terms[decaying] = pieces.counts(system.terms[decaying])[:, :2] != 1
        return terms, lacking[system.wanted]
