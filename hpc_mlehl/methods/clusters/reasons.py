"""In words, why a fit by clusters fell short, and what would help."""

from typing import Any

from hpc_mlehl.methods.method import Shortfall


def cluster_reasons(short: Shortfall) -> dict[str, str]:
    return {
        "cap": _cap(short.entries.get("clusters", {}), short.error("expansion")),
        "distant": "fields that no cluster holds together act on each other through the spins "
        f"between them: that error is up to {short.error('distant')}; raise --tol or, on a chain, "
        "use --engine purification",
        "response": "the linear response of the clusters could not be solved for, as happens when "
        "the state is too cold for them; ties and priors need it",
    }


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
