"""What a run says about itself: `summary.json`, and in words why it stopped."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.kernels.choice import why_not_compiled
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.measurements.readout import Readout
from hpc_mlehl.methods.state import AnyState, Report
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.storage.record import RunRecord

_SIGNIFICANCE = 1e-3  # a goodness of fit with a smaller p-value draws a warning
_WORST = 10  # operators listed as the worst fitted


def summarise(
    state: AnyState, entries: dict[str, Any], settings: Settings, team: Team, seconds: float
) -> dict[str, Any]:
    """`entries` are the learner's own entries, with any warnings among them."""
    report = state.best_report
    reason = _reason(state, entries, settings)
    warnings = [] if state.status in ("converged", "running", "interrupted") else [reason]
    warnings += entries.get("warnings", [])
    return {
        "status": state.status,
        "reason": reason,
        "iterations": max(state.iteration - 1, 0),
        "relative_entropy": report.relative_entropy if report and settings.method != "cm" else None,
        "estimated_error": report and _finite(report.errors.total),
        "error_budget": report and {k: _finite(v) for k, v in asdict(report.errors).items()},
        "tol": report.tol if report else settings.tol,
        "beta": settings.beta,
        "state": settings.state,
        "method": settings.method,
        **entries,
        "largest_bond": report and report.largest_bond,
        **timings(team, seconds),
        "warnings": warnings + _cautions(entries, settings, team.size),
    }


def timings(team: Team, seconds: float) -> dict[str, Any]:
    busy = {part: np.round(spent, 4).tolist() for part, spent in team.busy_seconds.items()}
    spent = team.stopwatch.seconds()
    kernels = "numpy" if why_not_compiled() else "compiled"
    job = {"kernels": kernels, "ranks": team.size}
    return job | {"seconds": seconds, "master_seconds": spent, "rank_seconds": busy}


def about_input(sites: str | None, data: Measurements) -> dict[str, Any]:
    """The summary's entries on the chosen sites and on the readout."""
    entries = {} if sites is None else {"subsystem": sites}
    return entries if data.readout is None else entries | about_readout(data.readout)


def about_readout(readout: Readout) -> dict[str, Any]:
    rates = {"flip_0_to_1": readout.flip_0_to_1, "flip_1_to_0": readout.flip_1_to_0}
    ranges = {name: [float(f(p)) for f in (np.min, np.mean, np.max)] for name, p in rates.items()}
    shots = None if readout.shots is None else int(readout.shots.min())
    return {"readout": {**ranges, "calibration_shots": shots}}


def statistical_error(record: RunRecord) -> dict[str, float]:
    """The summary's entry |stderr| / |coefficients|, if the data have statistics."""
    if record.stderr is None or not record.coefficients.any():
        return {}
    relative = np.linalg.norm(record.stderr) / np.linalg.norm(record.coefficients)
    return {"statistical_error": float(relative)}


def worst_fitted(labels: list[str], residuals: Floats) -> list[dict[str, Any]]:
    count = min(_WORST, np.isfinite(residuals).sum())
    worst = np.argsort(-abs(residuals), kind="stable")[:count].tolist()
    return [{"operator": labels[k], "sigmas": float(residuals[k])} for k in worst]


def _cautions(entries: dict[str, Any], settings: Settings, ranks: int) -> list[str]:
    found = []
    if settings.fix is None and not settings.finds_scale:
        found.append(
            "this fit fixes H only up to a positive factor, so the coefficients are scaled to a "
            "root mean square of 1; --fix sets the scale"
        )
    elif settings.fix is None and settings.beta is None:
        found.append("no --beta was given, so these are the coefficients of βH")
    if (prior := entries.get("prior")) and prior["estimated"]:
        found.append(
            "the data alone do not fix every coefficient, so a Gaussian prior was used. Its width, "
            f"estimated from the data, is {prior['sigma']:.2g} on β times a Pauli string's "
            "coefficient; --prior sets another, or none"
        )
    if (test := entries.get("goodness_of_fit")) and test["p_value"] < _SIGNIFICANCE:
        three = test["worst_fitted"][:3]
        worst = ", ".join(f"{w['operator']} ({w['sigmas']:+.1f}σ)" for w in three)
        found.append(
            f"the ansatz does not fit the data (p = {test['p_value']:.1g}), so a term may be "
            f"missing; worst fitted are {worst}"
        )
    if missed := entries.get("contradiction"):
        worst = ", ".join(
            f"{w['operator']} ({w['residual']:+.2g})" for w in missed["worst_fitted"][:3]
        )
        found.append(
            "the fit has the means of the ansatz's terms, but misses the measured means as a whole "
            f"by {missed['misfit']:.1e}, so a term may be missing or a tie wrong; worst fitted are "
            f"{worst}"
        )
    shares_sectors = settings.state == "ground" and entries["engine"] == "lanczos"
    counted = (
        "segments" not in entries or entries["segments"]["done"] == entries["segments"]["count"]
    )
    if ranks > entries["patches"] and counted and "clusters" not in entries and not shares_sectors:
        long = settings.finds_scale and entries["sites"] > 16
        advice = "; `mlehl plan` finds a --patch-size that feeds more" if long else ""
        found.append(f"only {entries['patches']} of {ranks} ranks have a patch{advice}")
    return found


def _finite(value: float) -> float:
    """JSON has no infinity."""
    return value if math.isfinite(value) else 1e300


def _reason(state: AnyState, entries: dict[str, Any], settings: Settings) -> str:
    report = state.best_report
    if state.status == "interrupted":
        return "stopped by a signal or the wall time; `mlehl resume` carries on"
    if state.status == "running" or report is None:
        return "the run has not ended"
    if state.status == "converged":
        return f"the estimated error is within --tol {report.tol:.2g}"
    cause = _cause(state.cause, report, entries, settings)
    if state.status == "max_iterations":
        reached = f"--tol {report.tol:.2g} was not met in {state.iteration - 1} iterations"
        return reached + (f", and {cause}" if cause else "; resume with more --max-iterations")
    return cause


def _cause(cause: str, report: Report[Any], entries: dict[str, Any], settings: Settings) -> str:
    errors, above = report.errors, f"against --tol {report.tol:.2g}"
    roomier = "raise --tol"
    if settings.cutoff or settings.patch_size:
        roomier = f"raise {'--cutoff' if settings.cutoff else '--patch-size'} or leave it out"
    if entries.get("ring", {}).get("max_bond_to_fold"):
        roomier += f"; {_unfolded(entries['ring'])}"
    if entries["engine"] == "exact":
        roomier = "use --engine purification, whose patches can be wider"
    tuned = "lower --rate or leave it out" if settings.rate else "try --method newton"
    unbounded = (
        "so the likelihood has no maximum at finite coefficients, and those written are not a "
        f"fit. Running away are {', '.join(entries.get('runaway_terms', []))}. With shots or "
        "stderr in the data, a --prior keeps them finite; for a pure state, try --state ground"
    )
    return {
        "": "",
        "cutoff": f"the cut-off {entries['cutoff']} limits the accuracy: its error is up to "
        f"{errors.cutoff:.1e}, {above}; {roomier}",
        "truncation": f"truncation at bond dimension {report.largest_bond} limits the accuracy: "
        f"its error is up to {errors.truncation:.1e}, {above}; raise --max-bond or --tol",
        "trotter": f"the Trotter error stays at {errors.trotter:.1e} with the shortest steps, "
        f"{above}; raise --tol",
        "rounding": f"rounding limits the accuracy to {errors.rounding:.1e}, {above}: the means "
        "hardly depend on some coefficients, as at a very low temperature; raise --tol",
        "no_progress": f"the estimated error has stopped falling at {errors.total:.1e}, {above}; "
        + ("raise --tol" if settings.method == "newton" else tuned),
        "cap": _cap(entries.get("clusters", {}), f"{errors.expansion:.1e}, {above}"),
        "mixed": "no single ground state of these terms has these means. The H that is written has "
        "a ground space that comes close, but it is not unique. If the state is thermal or mixed, "
        "leave out --state ground; else a term may be missing",
        "misfit": "no ground state of these terms has these means: the closest misses them by "
        f"{entries.get('misfit', math.nan):.1e}, relative, which is more than --tol or the "
        "noise explains. If the state is thermal or mixed, leave out --state ground; else a term "
        "may be missing",
        "noise": "the shots are too few to fix H: the best fit follows their noise, and can be far "
        "from the true H. Take more shots, or fit fewer coefficients, by --uniform or ties",
        "constraints": f"the constraints fix H only to {errors.total:.1e}, {above}; they need "
        "wider operators, a complete ansatz or a lower temperature",
        "segments": "correlations reach past even the widest margin of a segment, which limits "
        f"the accuracy to {errors.total:.1e}, {above}; raise --segment-size, or give it as none",
        "ring": "correlations run all the way round this ring, which no open patch sees: their "
        f"error is up to {errors.distant:.1e}, {above}; {_unfolded(entries.get('ring', {}))}",
        "distant": "fields that no cluster holds together act on each other through the spins "
        f"between them: that error is up to {errors.distant:.1e}, {above}; raise --tol or, on a "
        "chain, use --engine purification",
        "response": "the linear response of the clusters could not be solved for, as happens when "
        "the state is too cold for them; ties and priors need it",
        "diverged": f"the iteration diverges; {tuned}",
        "edge": f"an outcome was never seen, or a mean is at its spectrum's end, {unbounded}",
        "runaway": f"no Gibbs state that can be resolved has these means, {unbounded}",
    }[cause]


def _unfolded(ring: dict[str, Any]) -> str:
    if bond := ring.get("max_bond_to_fold"):
        return f"with --max-bond {bond} or more, a far slower run evaluates the ring whole"
    return (
        "only a ring of few and short terms is evaluated whole, and only by purification without "
        "--patch-size or --cutoff; else raise --tol"
    )


def _cap(clusters: dict[str, Any], error: str) -> str:
    remedy = "no cap that memory allows would gain much, so raise --tol"
    if larger := clusters.get("larger_cap"):
        minutes, gigabytes = larger["core_seconds"] / 60, larger["bytes"] / 1e9
        time = (
            f"{minutes / 60:.2g} core-hours"
            if minutes > 60
            else f"{max(minutes, 1):.0f} min of one core"
        )
        remedy = (
            f"`mlehl resume --max-cluster {larger['cap']}` would take very roughly {time}, and "
            f"{max(gigabytes, 0.1):.2g} GB more on each rank; or raise --tol"
        )
    return (
        f"clusters of up to {clusters.get('cap')} sites limit the accuracy: what they leave out is "
        f"about {error}; {remedy}"
    )
