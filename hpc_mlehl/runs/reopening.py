"""Whether `resume` carries a fit on."""

import math
from dataclasses import replace
from typing import Any, TypeVar

from hpc_mlehl.methods.state import AnyState, Progress
from hpc_mlehl.runs.settings import Continuation

S = TypeVar("S", bound=AnyState)


def reopened(state: S, summary: dict[str, Any], changes: Continuation) -> S | None:
    """The state to carry on from; None if the fit has ended and the changes ask for no more."""
    old_tol, old_cap = summary["tol"], summary.get("clusters", {}).get("cap", math.inf)
    new_tol = changes.tol is not None and changes.tol != old_tol
    going_on = replace(state, status="running", cause="")
    if not state.ended:
        return going_on
    if state.status == "converged":
        return going_on if changes.tol is not None and changes.tol < old_tol else None
    if state.status == "max_iterations":
        return going_on if new_tol or (changes.max_iterations or 0) >= state.iteration else None
    larger_cap = (changes.max_cluster or 0) > old_cap
    if state.status == "stalled" and (new_tol or larger_cap) and state.cause != "diverged":
        return replace(going_on, progress=Progress())
    return None
