"""What a summary says of its quenches, in words for the terminal, a notebook and the report."""

from typing import Any

from hpc_mlehl.engines.evolution.product_states import shortest

_SORTS = {"time": "time", "site": "site", "kind": "kind of operator"}


def scope(starts_and_times: list[tuple[str, float]]) -> str:
    """As in "2 initial states at 5 times from 0.2 to 1"."""
    starts = len({shortest(letters) for letters, _ in starts_and_times})
    times = {time for _, time in starts_and_times}
    when = f"the time {min(times):g}"
    if len(times) > 1:
        when = f"{len(times):,} times from {min(times):g} to {max(times):g}"
    return f"{starts:,} initial state{'s' * (starts > 1)} at {when}"


def scope_of(summary: dict[str, Any]) -> str:
    """Empty without quenches."""
    lines = [line for line in summary.get("data_sets", ()) if "time" in line]
    return scope([(line["initial"], line["time"]) for line in lines]) if lines else ""


def unfinished_stage(summary: dict[str, Any]) -> str:
    """Empty once the fit has its verdict."""
    stage = summary.get("stage")
    if stage is None or summary["status"] in ("converged", "stalled"):
        return ""
    start = f"start {stage['start']}" if stage["start"] else "the best start"
    return (
        f"at stage {stage['number']} of {stage['count']}, with the times up to "
        f"{stage['latest_time']:g}, from {start}"
    )


def misfit_lines(summary: dict[str, Any]) -> list[str]:
    """A heading and the worst places of each sort; none if the fit is good."""
    if (places := summary.get("misfit_places")) is None:
        return []
    if widening := summary.get("widening"):
        verdict, form = f"the fit test fails, so errors are widened {widening:.3g} times", "{:.1f}σ"
    else:
        verdict, form = "the fit misses the exact means", "{:.1e}"
    whose = " of the quenches" * any("time" not in line for line in summary["data_sets"])
    lines = [f"{verdict}. The rms residual{whose} is {form.format(places['rms'])}, and largest"]
    for sort, name in _SORTS.items():
        shown = "{:g} ({})" if sort == "time" else "{} ({})"
        each = (shown.format(own[sort], form.format(own["rms"])) for own in places[f"by_{sort}"])
        lines.append(f"by {name}: {', '.join(each)}")
    return lines


def is_by_windows(summary: dict[str, Any]) -> bool:
    """Whether its `patches` are the windows of a quench, and its `cutoff` their order."""
    return "windows" in summary["engine"] and "widest_term" not in summary
