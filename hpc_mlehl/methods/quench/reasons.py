"""Why a fit of quenches has stalled, in words."""

from hpc_mlehl.errors import first_few
from hpc_mlehl.methods.clusters.expansion.family import LARGEST_CLOSURE
from hpc_mlehl.methods.method import Shortfall

_MOST_NAMED = 8


def quench_reasons(short: Shortfall) -> dict[str, str]:
    lines, late = short.entries["data_sets"], short.entries.get("late", {})
    horizon = late.get("latest_used", 0)
    usable = [line["name"] for line in lines if line.get("time", 0) <= horizon]
    first = min((line["time"] for line in lines if line.get("time")), default=0)
    errors = short.report.errors
    cause = max((name for name in errors if name != "iteration"), key=errors.__getitem__)
    is_capped = short.entries.get("clusters", {}).get("cap", LARGEST_CLOSURE) < LARGEST_CLOSURE
    remedy = "--max-bond or " if cause == "truncation" else "--max-cluster or " * is_capped
    return {
        "late_at_once": f"even the earliest time, {first:g}, is too late for the engine: with it "
        f"alone, the {cause} error is {short.error(cause)}. Measure at shorter times, or raise "
        f"{remedy}--tol",
        "late": f"times after {horizon:g} are too late for the engine, which limits the accuracy "
        f"to {late.get('error', 0):.1e}, against --tol {short.report.tol:.2g}. The result is that "
        f"of what could be used, {len(usable)} of the {len(lines)} data sets: "
        f"{first_few(usable, _MOST_NAMED)}. Leave the others out, or raise --tol",
    }
