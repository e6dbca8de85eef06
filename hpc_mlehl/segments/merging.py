"""The summary's entries and the history of a whole run, from those of its segments."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from itertools import zip_longest
from typing import Any

import numpy as np

from hpc_mlehl.model.statistics import goodness
from hpc_mlehl.model.statistics.findings import LISTED
from hpc_mlehl.runs.history import History
from hpc_mlehl.segments.state import Outcome, SegmentedState

_BEFORE_ANY = {"engine": "auto", "patches": 0, "patch_size": 0, "cutoff": 0}


def entries_of(state: SegmentedState, outcomes: Sequence[Outcome], worst: int) -> dict[str, Any]:
    """Those of the `worst` segment, but for counts, which are added, and sizes: the largest."""
    if not outcomes:
        return dict(_BEFORE_ANY)
    each = [json.loads(outcome.entries) for outcome in outcomes]
    entries = {k: v for k, v in each[worst].items() if k not in ("goodness_of_fit", "worst_fitted")}
    alike = [own for own in each if own["engine"] == entries["engine"]]
    entries |= {name: max(own[name] for own in alike) for name in ("patch_size", "cutoff")}
    entries["patches"] = sum(own["patches"] for own in each)
    # Many segments may have the same fault, and one example will do.
    entries["warnings"] = next((own["warnings"] for own in each if own.get("warnings")), [])
    entries.pop("contradiction", None)
    # No segment can allow for the error that the others cause, so its misfit then proves nothing.
    testable = state.cause not in ("segments", "no_progress")
    missed = [
        (own["contradiction"], o)
        for own, o in zip(each, outcomes, strict=True)
        if "contradiction" in own
    ]
    if missed and testable:
        entries["contradiction"] = _contradiction(missed, sum(o.terms for o in outcomes))
    if clusters := entries.get("clusters"):
        sizes = {name: max(own["clusters"][name] for own in alike) for name in ("order", "largest")}
        count = sum(own["clusters"]["count"] for own in alike)
        entries["clusters"] = clusters | sizes | {"count": count}
    shots, divergence, entropy = np.sum([outcome.likelihood for outcome in outcomes], axis=0)
    entries["negative_log_likelihood"] = float((divergence + entropy) / shots)
    if state.ended and testable and (test := _fit_test(state, outcomes)):
        listed = [residual for own in each for residual in own.get("worst_fitted", [])]
        listed.sort(key=lambda residual: -np.nan_to_num(abs(residual["sigmas"])))
        entries["goodness_of_fit"] = asdict(test) | {"worst_fitted": listed[:LISTED]}
    return entries


def _contradiction(parts: list[tuple[dict[str, Any], Outcome]], terms: int) -> dict[str, Any]:
    squares = sum(own["misfit"] ** 2 * outcome.terms for own, outcome in parts)
    listed = [residual for own, _ in parts for residual in own["worst_fitted"]]
    listed.sort(key=lambda residual: -abs(residual["residual"]))
    return {"misfit": math.sqrt(squares / terms), "worst_fitted": listed[:LISTED]}


def _fit_test(state: SegmentedState, outcomes: Sequence[Outcome]) -> goodness.FitTest | None:
    """The fit's own residuals come first, and then any that clusters test apart."""
    kinds = zip_longest(*(outcome.evidence for outcome in outcomes))
    tests = [
        goodness.pooled([part for part in parts if part], 0 if kind else len(state.long_ties))
        for kind, parts in enumerate(kinds)
    ]
    found = [test for test in tests if test]
    return goodness.joined(found) if found else None


def history_of(outcomes: Sequence[Outcome]) -> History:
    """Row k joins the segments' k-th rows, or their last: errors as for one vector, else maxima."""
    if not outcomes:
        return {}
    length = max(outcome.history.shape[1] for outcome in outcomes)
    kinds = dict.fromkeys(outcome.columns for outcome in outcomes)
    names = list(dict.fromkeys(name for columns in kinds for name in columns))
    places = {columns: np.array([names.index(name) for name in columns]) for columns in kinds}
    table = np.full((len(outcomes), len(names), length), np.nan)
    for own, outcome in zip(table, outcomes, strict=True):
        rows = np.minimum(np.arange(length), outcome.history.shape[1] - 1)
        own[places[outcome.columns]] = outcome.history[:, rows]
    squares, scales = np.array([(o.squares, o.scale) for o in outcomes]).T + 1e-300
    shots = np.array([outcome.likelihood[0] for outcome in outcomes])
    history = dict(zip(names, np.fmax.reduce(table), strict=True))
    for name, values in zip(names, table.swapaxes(0, 1), strict=True):
        if name.endswith("_error") or name == "delta_mu":
            history[name] = np.sqrt(
                (squares if name == "delta_mu" else scales) @ values**2 / squares.sum()
            )
        elif name == "relative_entropy":
            history[name] = shots @ values / shots.sum()
    return history
