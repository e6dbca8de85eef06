"""In words, why a fit on patches fell short, and what would help."""

from typing import Any

from hpc_mlehl.engines.thermal import THERMAL_ENGINES
from hpc_mlehl.methods.method import Shortfall


def patch_reasons(short: Shortfall) -> dict[str, str]:
    return {
        "cutoff": f"the cut-off {short.entries['cutoff']} limits the accuracy: its error is up to "
        f"{short.error('cutoff')}; {_roomier(short)}",
        "trotter": f"the Trotter error stays at {short.error('trotter')}, even with the shortest "
        "steps; raise --tol",
        "ring": "correlations run all the way round this ring, which no open patch sees: their "
        f"error is up to {short.error('distant')}; {_unfolded(short.entries.get('ring', {}))}",
        "diverged": f"the iteration diverges; {short.tuning}",
    }


def _roomier(short: Shortfall) -> str:
    options, engine = short.options, THERMAL_ENGINES.get(short.entries["engine"])
    if engine is not None and engine.diagonalises:
        return "use --engine purification, whose patches can be wider"
    remedy = "raise --tol"
    if options.cutoff or options.patch_size:
        remedy = f"raise {'--cutoff' if options.cutoff else '--patch-size'} or leave it out"
    ring = short.entries.get("ring", {})
    return f"{remedy}; {_unfolded(ring)}" if ring.get("max_bond_to_fold") else remedy


def _unfolded(ring: dict[str, Any]) -> str:
    if bond := ring.get("max_bond_to_fold"):
        return f"with --max-bond {bond} or more, a far slower run evaluates the ring whole"
    return (
        "only a ring of few and short terms is evaluated whole, and only by purification without "
        "--patch-size or --cutoff; else raise --tol"
    )
