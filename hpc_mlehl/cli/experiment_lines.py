"""The lines with which an experiment's status begins: its parameters, and each data set's fit."""

from typing import Any

from hpc_mlehl.runs.views.listing import Listing
from hpc_mlehl.runs.views.quenches import words
from hpc_mlehl.runs.views.text import counted

_MOST_SETS, _WORST_SETS = 8, 5  # all of so many data sets have a line, or else the worst


def experiment_lines(summary: dict[str, Any]) -> list[str]:
    listed = Listing.of_summary(summary)
    width = max(map(len, listed.names), default=0)
    lines = [f"  {listed.line(row, width)}" for row in range(len(listed))]
    if rest := summary["parameter_count"] - len(listed):
        counted = f"and {rest:,} more" if listed else f"{rest:,} parameters"
        lines.append(f"  {counted} in parameters.csv")
    if pairs := summary["correlations"]:
        each = (f"{' and '.join(pair['between'])} {pair['value']:+.2f}" for pair in pairs)
        lines.append(f"correlations: {', '.join(each)}")
    lines += _data_set_lines(summary)
    if misfit := words.misfit_lines(summary):
        lines += [misfit[0], *(f"  {line}" for line in misfit[1:])]
    return lines + [stage for stage in [words.unfinished_stage(summary)] if stage]


def _data_set_lines(summary: dict[str, Any]) -> list[str]:
    sets = summary["data_sets"]
    if len(sets) <= _MOST_SETS:
        return list(map(_data_set_line, sets))
    heading = [counted(len(sets), "data set"), words.scope_of(summary)]
    if unused := sum("unused" in about for about in sets):
        heading.append(f"{unused:,} unused")
    worst = sorted((about for about in sets if "worst" in about), key=_badness)[:_WORST_SETS]
    ending = "; summary.json has all, and the worst fitted are" if worst else ""
    return [", ".join(filter(None, heading)) + ending, *(f"  {_data_set_line(a)}" for a in worst)]


def _badness(about: dict[str, Any]) -> tuple[float, float]:
    """The least is the worst. A p-value may round to 0, and exact means have none."""
    if test := about.get("goodness_of_fit"):
        return test["p_value"], -test["deviance"] / test["degrees_of_freedom"]
    return 1.0, -abs(about["worst"]["measured"] - about["worst"]["fitted"])


def _data_set_line(about: dict[str, Any]) -> str:
    state = f"{about['state']} state" if about["beta"] is None else f"beta {about['beta']:.4g}"
    if "time" in about:
        state = f"time {about['time']:g}"
    parts = [] if about["name"].endswith(f", {state}") else [state]  # as one from a column does
    parts.append(counted(about["measured"], "mean"))
    if "unused" in about:
        parts.append("unused: too late for the engine")
    if test := about.get("goodness_of_fit"):
        parts.append(f"deviance {test['deviance']:.1f} on {test['degrees_of_freedom']:.0f}")
        parts.append(f"p = {test['p_value']:.2g}")
    if worst := about.get("worst"):
        parts.append(
            "worst {operator}: measured {measured:.4g}, fitted {fitted:.4g}".format(**worst)
        )
    return f"{about['name']}: {', '.join(parts)}"
