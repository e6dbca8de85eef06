"""What an experiment's summary says of its parameters and its data sets."""

import math
from collections import Counter
from typing import Any

import numpy as np

from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.methods.gauss_newton.estimates import DataSetEstimates, Estimates
from hpc_mlehl.model.statistics.findings import LISTED, Findings
from hpc_mlehl.storage.experiment_record import ExperimentRecord

_MOST_LISTED = 24  # parameters; parameters.csv has all
_MOST_CORRELATIONS, _LEAST_CORRELATION = 6, 0.1


def about_experiment(record: ExperimentRecord, findings: Findings | None) -> dict[str, Any]:
    found, entries = record.estimates, dict(findings.summary) if findings else {}
    tests = entries.pop("tests", [{}] * len(record.data_sets))
    lines = [
        {
            "name": entry.name,
            "state": entry.state,
            "beta": None if entry.beta is None else own.beta,
            **({} if entry.time is None else {"initial": entry.initial, "time": entry.time}),
            "measured": len(data),
            **test,
            **_farthest(data, own),
        }
        for entry, own, data, test in zip(
            record.description.data, found.data_sets, record.data_sets, tests, strict=True
        )
    ]
    names = Counter(line["name"] for line in lines)
    for number, line in enumerate(lines, 1):
        line["name"] += f" ({number})" * (names[line["name"]] > 1)
    if "goodness_of_fit" in entries:
        entries["goodness_of_fit"] = entries["goodness_of_fit"] | {"worst_fitted": _worst(lines)}
    count = _count_to_list(found)
    return entries | {
        "beta": lines[0]["beta"],
        "state": " and ".join(dict.fromkeys(line["state"] for line in lines)),
        "parameters": [_parameter(found, k) for k in range(count)],
        "parameter_count": len(found.names),
        "correlations": _correlations(found, count),
        "data_sets": lines,
        **({} if found.widening is None else {"widening": found.widening}),
        "warnings": [
            *record.notes,
            *(findings.warnings if findings else []),
            *_misfits(found, lines),
        ],
    }


def _farthest(data: Measurements, found: DataSetEstimates) -> dict[str, Any]:
    if found.residuals is None or found.fitted is None:
        return {}
    row = int(abs(found.residuals).argmax())
    means = {"measured": float(data.means[row]), "fitted": float(found.fitted[row])}
    return {"worst": {"operator": data.labels[row], **means}}


def _count_to_list(found: Estimates) -> int:
    """All if they are few; else those that belong to no family."""
    return len(found.names) if len(found.names) <= _MOST_LISTED else min(found.lone, _MOST_LISTED)


def _parameter(found: Estimates, number: int) -> dict[str, Any]:
    value = float(found.values[number])
    stderr = None if found.stderr is None or math.isnan(value) else float(found.stderr[number])
    return {
        "name": found.names[number],
        "value": None if math.isnan(value) else value,
        "stderr": stderr,
        "held": bool(found.held[number]),
    }


def _correlations(found: Estimates, count: int) -> list[dict[str, Any]]:
    """The strongest among the listed parameters."""
    if found.covariance is None:
        return []
    matrix = np.nan_to_num(found.covariance[:count, :count])
    errors = np.sqrt(matrix.diagonal()).clip(1e-150)
    first, second = np.triu_indices(len(matrix), 1)
    values = matrix[first, second] / (errors[first] * errors[second])
    return [
        {"between": [found.names[first[k]], found.names[second[k]]], "value": float(values[k])}
        for k in np.argsort(-abs(values), kind="stable")[:_MOST_CORRELATIONS].tolist()
        if abs(values[k]) >= _LEAST_CORRELATION
    ]


def _worst(lines: list[dict[str, Any]]) -> list[dict[str, Any]]:
    listed = [
        own | {"operator": own["operator"] + f" in {line['name']}" * (len(lines) > 1)}
        for line in lines
        for own in line.get("goodness_of_fit", {}).get("worst_fitted", [])
    ]
    return sorted(listed, key=lambda own: -abs(own["sigmas"]))[:LISTED]


def _misfits(found: Estimates, lines: list[dict[str, Any]]) -> list[str]:
    warnings = []
    if found.widening is not None:
        warnings.append(
            "since the fit test fails, shot noise alone understates the errors. Widened by the "
            f"misfit they are {found.widening:.3g} times as large, as widened_stderr in "
            "parameters.csv has them; a wrong model can be off by more still"
        )
    for line in lines:
        if missed := line.get("contradiction"):
            worst = ", ".join(
                f"{w['operator']} ({w['residual']:+.2g})" for w in missed["worst_fitted"][:3]
            )
            warnings.append(
                f"the closest fit misses the exact means of {line['name']} by "
                f"{missed['misfit']:.1e}, so a term may be missing or a formula wrong; "
                f"worst fitted are {worst}"
            )
    return warnings
