"""The forward model of a Gibbs state on patches, for a chain or a ladder of any length.

Couplings between all pairs are cut off at some span, which grows until their tail is small enough.
The tail's error is the response of the means to the next shells of pairs, scaled up to all of them.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.engines.purification.trotter import Staircase
from hpc_mlehl.engines.thermal import (
    PURIFICATION,
    THERMAL_ENGINES,
    Hamiltonian,
    PatchedExpectations,
    Precision,
)
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.correction import expressed_in
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.patches.evaluation.accuracy import Accuracy, AccuracyLimits
from hpc_mlehl.methods.patches.evaluation.chain import PatchedChain
from hpc_mlehl.methods.patches.evaluation.cutting import choose_geometry
from hpc_mlehl.methods.patches.state import ChainAccuracy
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.model.forward import Evaluation, ForwardModel, Target
from hpc_mlehl.model.probing import by_differences, probed
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team

MAX_SPAN = 8  # positions, of a coupling that is kept
_HOPELESS_TAIL, _HOPELESS_TOLS = 0.03, 10  # of all couplings on pairs; both must be exceeded
_FIRST_TAIL, _TAIL_IN_SLOPES = 0.03, 0.02
_NEXT_SHELLS, _TAIL_PROBE, _TAIL_SAFETY, _TAIL_THRESHOLD = 2, 0.05, 1.5, 1e-4
_SLOPE_STEP, _SLOPE_THRESHOLD, _LEAST_SLOPE_CUTOFF = 0.01, 1e-5, 8
# Steps for each unit of `Staircase.strength`. With fewer, an engine might shorten them in one of
# two evaluations only, whose difference would then be useless.
_STEPS_PER_STRENGTH = 0.75
_START_ERROR = 0.02
_NATIVE = "native"


@dataclass(frozen=True)
class _CutOff:
    """The chain with the strings up to some span, and the observed ones."""

    chain: PatchedChain
    limits: AccuracyLimits
    strings: Operators
    kept: Ints  # of θ
    places: Ints  # where those are among the `strings`
    reading: csr_array  # (observable, string)

    def spread(self, theta: Floats) -> Floats:
        return np.bincount(self.places, theta[self.kept], len(self.strings)).astype(float)

    def evaluate(self, theta: Floats, precision: Precision, at: Accuracy) -> PatchedExpectations:
        chain = self.chain.folded if at.folded else self.chain
        return chain.evaluate(self.spread(theta), precision, min(at.cutoff, self.limits.max_cutoff))

    def least_steps(self, theta: Floats) -> int:
        first, sites = self.strings.extent
        strings = self.strings.strings.moved_to(self.strings.strings.start - first)
        whole = Hamiltonian(max(sites, int(strings.stop.max())), strings, self.spread(theta))
        return max(math.ceil(_STEPS_PER_STRENGTH * Staircase.of(whole).strength), 1)


class PatchModel(ForwardModel[ChainAccuracy]):
    roughness, stale, is_monotone = 1e-3, 0.03, True

    def __init__(self, team: Team, target: Target, options: FitOptions) -> None:
        self._team, self._target, self._options = team, target, options
        self.engine = PURIFICATION if options.engine == "auto" else options.engine
        self._quick_engine = _NATIVE if THERMAL_ENGINES[self.engine].uses_tenpy else self.engine
        self._widths = np.where(target.decaying, target.strings.stop - target.strings.start, 0)
        self._widest = int(self._widths.max())
        if len(target.graph.sites) > MAX_SPAN + 4:
            self._widest = min(self._widest, MAX_SPAN)
        if options.patch_size and options.patch_size < len(target.graph.sites):
            self._widest = min(self._widest, options.patch_size - 2 * (options.cutoff or 1))
        self._cuts: dict[tuple[int, str], _CutOff] = {}
        self._last: tuple[Floats, int] = (target.typical, 0)  # θ, and its largest bond
        self._require_decay()
        self.first_accuracy()  # which refuses what patches cannot hold

    def first_accuracy(self) -> ChainAccuracy:
        span = self._span_for(self._target.typical, _FIRST_TAIL)
        return ChainAccuracy(Accuracy(self._cut(span, self.engine).limits.min_cutoff), span)

    def evaluate(self, theta: Floats, accuracy: ChainAccuracy) -> Evaluation:
        cut, at = self._cut(accuracy.span, self.engine), accuracy.patches
        found = cut.evaluate(theta, at.precision(cut.limits), at)
        self._last, reading = (theta, found.largest_bond), cut.reading
        errors = {"trotter": reading @ found.trotter_error}
        bounds = {
            "truncation": abs(reading) @ found.truncation_error,
            "cutoff": abs(reading) @ _around_seams(cut.strings, found.cutoff_error, at.cutoff),
        }
        if cut.chain.geometry.ring and not at.folded:
            way_round = cut.chain.way_round(cut.spread(theta)).max()
            bounds["distant"] = np.full(reading.shape[0], way_round)
        if self._tail(theta, accuracy.span):
            errors["tail"] = self._response_to_tail(theta, accuracy)
        return Evaluation(reading @ found.means, errors, bounds, largest_bond=found.largest_bond)

    def slopes(self, theta: Floats, directions: csr_array, accuracy: ChainAccuracy) -> csr_array:
        shared = np.flatnonzero(np.diff(directions.indptr) > MAX_SPAN)
        each = [theta, abs(directions).sum(axis=0), *(directions[[k]].toarray()[0] for k in shared)]
        span = max(self._span_for(own, _TAIL_IN_SLOPES) for own in each)
        cut = self._cut(span, self._quick_engine)
        steps = cut.least_steps(theta)
        precision = Precision((steps, 2 * steps), _SLOPE_THRESHOLD, self._options.max_bond)

        def means_at(near: Floats) -> Floats:
            return np.asarray(cut.reading @ cut.evaluate(near, precision, accuracy.patches).means)

        central = self._target.unmeasured is not None
        response = by_differences(means_at, theta, _SLOPE_STEP, central)
        return probed(response, directions, self._target)

    def for_slopes(self, accuracy: ChainAccuracy) -> ChainAccuracy:
        at = accuracy.patches
        cutoff = max(1 << (at.cutoff - 1).bit_length(), _LEAST_SLOPE_CUTOFF)
        return ChainAccuracy(Accuracy(cutoff, folded=at.folded), 0)

    def refined(self, accuracy: ChainAccuracy, errors: ErrorBudget, goal: float) -> ChainAccuracy:
        (theta, bond), span, at = self._last, accuracy.span, accuracy.patches
        if errors.get("tail", 0) > goal:
            share = self._tail(theta, span) * goal / errors["tail"]
            span = min(self._span_for(theta, share), span + _NEXT_SHELLS)
        limits = self._cut(span, self.engine).limits
        spent = at.exhausted(errors, limits, bond)
        open_errors = errors.replaced(**dict.fromkeys(spent, 0.0))
        finer = at.folding(errors, goal, limits, bond) or at.refined(open_errors, goal, limits)
        return ChainAccuracy(finer, span)

    def suggestion(self, theta: Floats) -> Floats | None:
        """From the windows, as a fit of free coefficients would start."""
        target = self._target
        weights, lacking = expressed_in(target.observed, target.strings)
        if lacking.any() or target.decaying.any():
            return None
        geometry = self._cut(0, self._quick_engine).chain.geometry
        chain = PatchedChain(
            self._team, target.strings, replace(geometry, width=target.strings.reach)
        )
        found = chain.start(weights @ target.measured, _START_ERROR)
        return found.theta if found and found.error < np.inf else None

    def layout(self, accuracy: ChainAccuracy) -> dict[str, Any]:
        cut, at = self._cut(accuracy.span, self.engine), accuracy.patches
        geometry, cutoff = cut.chain.geometry, min(at.cutoff, cut.limits.max_cutoff)
        layout = (geometry.after_folding() if at.folded else geometry).layout(cutoff)
        return {
            **({"ring": {"folded": at.folded}} if geometry.ring else {}),
            **({"span": accuracy.span} if accuracy.span < self._widths.max() else {}),
            "widest_term": geometry.width,
            "patches": len(layout),
            "patch_size": layout.size,
            "cutoff": cutoff if len(layout) > 1 else 0,
        }

    def _cut(self, span: int, engine: str) -> _CutOff:
        if (span, engine) not in self._cuts:
            target, solid = self._target, np.flatnonzero(~self._target.decaying)
            kept = np.append(solid, np.flatnonzero(target.decaying & (self._widths <= span)))
            own, observed = target.strings.take(kept), target.observed
            read = Operators.of_strings(observed.strings, observed.arrangement)
            both = own.followed_by(read)
            labels = np.array(both.string_labels())[both.factors.indices].tolist()
            options = self._options.model_copy(update={"engine": engine})
            terms = Terms(labels, both, origin="the model and its data")
            geometry, limits = choose_geometry(terms, options, acting=len(solid))
            strings = Operators.of_strings(both.strings, both.arrangement)
            chain, places = PatchedChain(self._team, strings, geometry), both.factors.indices
            reading = csr_array(observed.factors @ both.factors[len(kept) :])
            self._cuts[span, engine] = _CutOff(
                chain, limits, strings, kept, places[: len(kept)], reading
            )
        return self._cuts[span, engine]

    def _tails(self, theta: Floats) -> Floats:
        """For each span, the share of the couplings on pairs that is wider."""
        sizes = np.bincount(self._widths, abs(theta) * (self._widths > 1), self._widest + 1)
        wider = np.append(np.cumsum(sizes[::-1])[::-1][1:], 0.0)
        return np.asarray(wider / max(float(sizes.sum()), 1e-300))

    def _tail(self, theta: Floats, span: int) -> float:
        return float(self._tails(theta)[span])

    def _span_for(self, theta: Floats, share: float) -> int:
        enough = int(np.argmax(self._tails(theta) <= share))
        return min(max(enough, 2), self._widest)

    def _response_to_tail(self, theta: Floats, accuracy: ChainAccuracy) -> Floats:
        span, tails = accuracy.span, self._tails(theta)
        first = int(np.argmax(tails < tails[span]))
        wider = first if tails[first] < tails[span] / 2 else span + _NEXT_SHELLS
        shells = theta * (self._widths > span) * (self._widths <= wider)
        if not shells.any() or wider > self._widest + _NEXT_SHELLS:  # as large as it could be
            size = abs(theta[self._widths > span]).sum() / len(self._target.graph.sites)
            return np.full(len(self._target.observed), 2 * size)
        options = self._options.model_copy(update={"patch_size": None, "cutoff": None})
        probing = (
            self if options == self._options else PatchModel(self._team, self._target, options)
        )
        cut, near = probing._cut(wider, _NATIVE), theta * (self._widths <= span)
        length = _TAIL_PROBE / abs(shells).max()
        steps = cut.least_steps(near + length * shells)
        precision = Precision((steps,), _TAIL_THRESHOLD, self._options.max_bond)
        at = Accuracy(accuracy.patches.cutoff)
        with_shells, without = (
            cut.evaluate(own, precision, at).means for own in (near + length * shells, near)
        )
        scale = _TAIL_SAFETY * tails[span] / (tails[span] - tails[min(wider, len(tails) - 1)])
        return np.asarray(cut.reading @ (without - with_shells) * (scale / length))

    def _require_decay(self) -> None:
        share = self._tail(self._target.typical, self._widest)
        if share > max(_HOPELESS_TAIL, _HOPELESS_TOLS * (self._options.tol or 0)):
            raise InputError(
                f"no engine can serve this model. Its {len(self._target.graph.sites):,} sites are "
                f"too many to diagonalise, and patches hold couplings that span up to "
                f"{self._widest} sites, but at the start {share:.0%} of those on all pairs reach "
                "further. If they do decay faster than that, give their parameters such a start"
            )


def _around_seams(strings: Operators, disagreement: Floats, cutoff: int) -> Floats:
    """It is known at the seams, but the error reaches about as far again into each patch."""
    first = strings.start.min()
    by_site = np.zeros(strings.start.max() - first + 1)
    np.maximum.at(by_site, strings.start - first, abs(disagreement))
    mode = "wrap" if strings.arrangement.ring else "constant"
    return np.asarray(maximum_filter1d(by_site, cutoff + 1, mode=mode)[strings.start - first])
