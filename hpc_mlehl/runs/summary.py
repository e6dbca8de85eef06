"""What a run says about itself: `summary.json`, and in words why it stopped."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from hpc_mlehl.learning.state import FitState, Report
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.assembly import Assembly
from hpc_mlehl.runs.settings import Settings

_UNBOUNDED = "so the likelihood has no maximum at finite coefficients; those written are not a fit"


def summarise(
    state: FitState, parts: Assembly, settings: Settings, team: Team, seconds: float
) -> dict[str, Any]:
    report, geometry = state.best_report, parts.geometry
    cutoff = (report or state).accuracy.cutoff
    layout = geometry.layout(cutoff)
    entropy = report and report.relative_entropy
    reason = _reason(state, parts, settings)
    warnings = [] if state.status in ("converged", "running", "interrupted") else [reason]
    if settings.beta is None:
        warnings.append("no --beta was given, so these are the coefficients of βH")
    if team.size > len(layout):
        advice = (
            "; `mlehl plan` finds a --patch-size that feeds more" if geometry.sites > 16 else ""
        )
        warnings.append(f"only {len(layout)} of {team.size} ranks have a patch{advice}")
    return {
        "status": state.status,
        "reason": reason,
        "iterations": max(state.iteration - 1, 0),
        "relative_entropy": entropy,
        "negative_log_likelihood": report
        and parts.fit.problem.likelihood.minimum + report.relative_entropy,
        "estimated_error": report and _finite(report.errors.total),
        "error_budget": report and {k: _finite(v) for k, v in asdict(report.errors).items()},
        "tol": report.tol if report else settings.tol,
        "beta": settings.beta,
        "method": settings.method,
        "engine": geometry.engine,
        "sites": geometry.sites,
        "patches": len(layout),
        "patch_size": layout.size,
        "cutoff": cutoff if len(layout) > 1 else settings.cutoff or 0,
        "largest_bond": report and report.largest_bond,
        "ranks": team.size,
        "seconds": seconds,
        "master_seconds": team.stopwatch.seconds(),
        "rank_seconds": {
            part: np.round(busy, 4).tolist() for part, busy in team.busy_seconds.items()
        },
        "warnings": warnings,
    }


def _finite(value: float) -> float:
    """JSON has no infinity."""
    return value if math.isfinite(value) else 1e300


def _reason(state: FitState, parts: Assembly, settings: Settings) -> str:
    report = state.best_report
    if state.status == "interrupted":
        return "stopped by a signal or the wall time; `mlehl resume` carries on"
    if state.status == "running" or report is None:
        return "the run has not ended"
    if state.status == "converged":
        return f"the estimated error is within --tol {report.tol:.2g}"
    cause = _cause(state.cause, report, parts, settings)
    if state.status == "max_iterations":
        reached = f"--tol {report.tol:.2g} was not met in {state.iteration - 1} iterations"
        return (
            f"{reached}, and {cause}" if cause else f"{reached}; resume with more --max-iterations"
        )
    return cause


def _cause(cause: str, report: Report, parts: Assembly, settings: Settings) -> str:
    errors, above = report.errors, f"against --tol {report.tol:.2g}"
    roomier = "raise --cutoff or leave it out" if settings.cutoff else "raise --patch-size"
    if parts.geometry.engine == "exact":
        roomier += ", with --engine purification"
    tuned = "lower --rate or leave it out" if settings.rate else "try --method newton"
    return {
        "": "",
        "cutoff": f"the cut-off {report.accuracy.cutoff} limits the accuracy: its error is up to "
        f"{errors.cutoff:.1e}, {above}; {roomier}",
        "truncation": f"truncation at bond dimension {report.largest_bond} limits the accuracy: "
        f"its error is up to {errors.truncation:.1e}, {above}; raise --max-bond or --tol",
        "trotter": f"the Trotter error stays at {errors.trotter:.1e} with the shortest steps, "
        f"{above}; raise --tol",
        "rounding": f"rounding limits the accuracy to {errors.rounding:.1e}, {above}: the means "
        "hardly depend on some coefficients, as at a very low temperature; raise --tol",
        "no_progress": f"the estimated error has stopped falling at {errors.total:.1e}, {above}; "
        + ("raise --tol" if settings.method == "newton" else tuned),
        "diverged": f"the iteration diverges; {tuned}",
        "edge": f"an outcome was never seen, or a mean is at its spectrum's end, {_UNBOUNDED}",
        "runaway": f"no Gibbs state that can be resolved has these means, {_UNBOUNDED}",
    }[cause]
