"""After a round: the error of the whole, and whether to stop or what to ask of the next round.

Most runs take one round. Another follows for a common prior, shared ties, a wider margin, or a
tolerance that the segments meet one by one and the whole does not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_mlehl.methods.state import Report, default_tol
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.segments import passages, seams, ties
from hpc_mlehl.segments.state import Outcome, Round, SegmentedState

# A fit that stalls on one of these has settled, and its estimate of the error holds.
_FLOORS = ("cutoff", "truncation", "trotter", "rounding", "cap", "distant")
_MOST_ROUNDS = 15
_SEAM_SHARE = 0.4  # of the tolerance, above which the margin is doubled
_LEAST_WIDENING = 1.25  # that is worth fitting all segments again
_TIGHTENING, _MOST_TIGHTENING = 0.8, 0.3
_HUGE = 1e100  # stands for an infinite error in sums of squares


@dataclass(frozen=True)
class Judgement:
    state: SegmentedState
    worst: int  # the segment that speaks for the run
    seam_error: float


def report_on(outcomes: Sequence[Outcome], tol: float | None) -> Report[None]:
    """Of the segments as they are, without their disagreements."""
    weights = np.array([outcome.scale for outcome in outcomes]) + 1e-300
    weights /= weights.sum()
    causes = list(dict.fromkeys(cause for outcome in outcomes for cause in outcome.errors))
    errors = np.minimum([[o.errors.get(cause, 0) for cause in causes] for o in outcomes], _HUGE)
    # The error of the term in --fix rescales all coefficients, so its segment counts in full.
    holders = np.array([outcome.fixed is not None for outcome in outcomes])
    counted = np.where(holders, 1 / max(holders.sum(), 1), weights)
    parts, total = np.sqrt(counted @ errors**2), math.sqrt(counted @ errors.sum(axis=1) ** 2)
    parts *= total * _inflation(outcomes) / max(parts.sum(), 1e-300)
    budget = ErrorBudget(**dict(zip(causes, parts.tolist(), strict=True)))
    shots, divergence, _ = np.sum([outcome.likelihood for outcome in outcomes], axis=0)
    if tol is None:
        tol = math.sqrt(weights @ np.array([outcome.tol for outcome in outcomes]) ** 2)
        shared, alone = np.sum([outcome.variances or (0, 0) for outcome in outcomes], axis=0)
        tol = max(tol * math.sqrt(shared / alone) if alone else tol, default_tol(0))
    iteration, bond = (max(getattr(o, n) for o in outcomes) for n in ("iteration", "largest_bond"))
    return Report(iteration - 1, float(divergence / shots), budget, None, bond, tol)


def _inflation(outcomes: Sequence[Outcome]) -> float:
    """How much larger the errors are beside the owned coefficients than beside all fitted ones."""
    scale, squares = np.sum([(outcome.scale, outcome.squares) for outcome in outcomes], axis=0)
    return math.sqrt(scale / squares) if squares else 1.0


def judged(state: SegmentedState, outcomes: Sequence[Outcome], tol: float | None) -> Judgement:
    asked, report = state.round, report_on(outcomes, tol or state.round.goal)
    scale = max(math.sqrt(math.fsum(outcome.squares for outcome in outcomes)), 1e-300)
    own, consensus, spread = report.errors.total, None, 0.0
    shares = [outcome.ties for outcome in outcomes if outcome.ties]
    if shares and all(outcome.status != "unbounded" for outcome in outcomes):
        consensus, squares = ties.consensus_of(shares, len(state.long_ties))
        spread = math.sqrt(squares) / scale
    seam = math.sqrt(seams.squared_error(outcomes, state.line, asked.margin)) / scale
    if fixed := next((outcome.fixed for outcome in outcomes if outcome.fixed), None):
        seam += seams.difference_of(fixed.key, outcomes) / max(abs(fixed.fitted), 1e-300)
    each = [outcome.passage for outcome in outcomes]
    passing = math.sqrt(passages.squared_error(each, state.line.ring)) / scale
    terms = sum(outcome.terms for outcome in outcomes)
    ring = passages.round_the_ring(each) * (1 + math.sqrt(terms) / scale) * state.line.ring
    # The seams' errors lie on a few terms, and so are orthogonal to the rest.
    errors = report.errors.replaced(
        iteration=report.errors["iteration"] + spread,
        cutoff=report.errors["cutoff"] + (math.hypot(own, seam) - own),
        distant=report.errors["distant"] + passing + ring,
    )
    report = replace(report, errors=errors)
    state = replace(
        state,
        iteration=report.iteration + 1,
        best_report=report,
        last_report=report,
        consensus=consensus,
        fixed=fixed,
    )
    worst = max(range(len(outcomes)), key=lambda number: _gravity(outcomes[number]))
    decided = _decided(state, outcomes, outcomes[worst], own, spread, seam + passing)
    if decided.status == "running" and ring > _TIGHTENING * report.tol:
        decided = replace(state, status="stalled", cause="segments")
    if decided.status == "running" and decided.round.number - asked.first >= _MOST_ROUNDS:
        decided = replace(state, status="stalled", cause="no_progress")
    return Judgement(decided, worst, seam)


def _gravity(outcome: Outcome) -> tuple[bool, bool, bool, float]:
    failed = outcome.status != "converged"
    return outcome.status == "unbounded", _is_unsettled(outcome), failed, outcome.errors.total


def _is_unsettled(outcome: Outcome) -> bool:
    on_floor = outcome.status == "stalled" and outcome.cause in _FLOORS
    return outcome.status != "converged" and not on_floor


def _decided(
    state: SegmentedState,
    outcomes: Sequence[Outcome],
    worst: Outcome,
    own: float,
    spread: float,
    seam: float,
) -> SegmentedState:
    """The errors are the segments' `own`, the `spread` of the ties, and that of a `seam`."""
    asked, report, consensus = state.round, state.best_report, state.consensus
    assert report is not None
    tol, following = report.tol, replace(asked, number=asked.number + 1, consensus=consensus)

    def again(then: Round) -> SegmentedState:
        return replace(state, round=then)

    if widths := [outcome.prior for outcome in outcomes if outcome.prior is not None]:
        width = math.sqrt(math.fsum(width**2 for width in widths) / len(widths))
        return again(replace(following, prior=width, consensus=None))
    if _is_unsettled(worst):
        return replace(state, status=worst.status, cause=worst.cause)
    # Only a fit that knows the consensus has the right error bars.
    if consensus and consensus.covariance is not None and asked.consensus is None:
        return again(following)
    if report.errors.total <= tol:
        return replace(state, status="converged")
    if spread > own:
        return again(following)
    if seam > _SEAM_SHARE * max(tol, own):
        if _LEAST_WIDENING * asked.margin <= state.line.stored_margin:
            return again(replace(following, margin=min(2 * asked.margin, state.line.stored_margin)))
        if seam > _TIGHTENING * tol or worst.status != "converged":
            return replace(state, status="stalled", cause="segments")
    if worst.status != "converged":
        return replace(state, status=worst.status, cause=worst.cause)
    factor = max(_TIGHTENING * tol / report.errors.total, _MOST_TIGHTENING)
    reached = min(own / _inflation(outcomes), asked.tol or math.inf)
    return again(replace(following, tol=factor * reached, goal=tol))
