"""The lines with which an experiment's status begins: its parameters, and each data set's fit."""

from typing import Any

from hpc_mlehl.runs.views.listing import Listing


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
    return lines + list(map(_data_set_line, summary["data_sets"]))


def _data_set_line(about: dict[str, Any]) -> str:
    state = f"{about['state']} state" if about["beta"] is None else f"beta {about['beta']:.4g}"
    if "time" in about:
        state = f"time {about['time']:g}"
    parts = [f"{about['name']}: {state}", f"{about['measured']:,} means"]
    if test := about.get("goodness_of_fit"):
        parts.append(f"deviance {test['deviance']:.1f} on {test['degrees_of_freedom']:.0f}")
        parts.append(f"p = {test['p_value']:.2g}")
    if worst := about.get("worst"):
        parts.append(
            "worst {operator}: measured {measured:.4g}, fitted {fitted:.4g}".format(**worst)
        )
    return ", ".join(parts)
