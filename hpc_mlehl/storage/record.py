"""Everything that a run folder knows, and its layout in `run.h5`."""

import json
from dataclasses import asdict, dataclass
from functools import cache
from importlib import metadata
from typing import Any

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.learning.accuracy import Accuracy, ErrorBudget
from hpc_mlehl.learning.state import FitState, Memory, Progress, Report
from hpc_mlehl.measurements.data import Measurements, Outcomes
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.storage.container import encoded, text_array, text_of

_PACKAGES = ("hpc-mlehl", "numpy", "scipy", "physics-tenpy", "h5py", "mpi4py")


@dataclass(frozen=True)
class RunRecord:
    settings: dict[str, Any]
    data: Measurements
    truth: Floats | None
    state: FitState
    history: dict[str, Floats]
    summary: dict[str, Any]
    coefficients: Floats


def encode(record: RunRecord) -> memoryview:
    data, state, memory = record.data, record.state, record.state.memory
    arrays: dict[str, Tensor | None] = {
        "data/operators": text_array(data.joined_labels),
        "data/means": data.means,
        "data/shots": data.shots,
        "data/stderr": data.stderr,
        **_group("data/outcomes", vars(data.outcomes) if data.outcomes else {}),
        "truth": record.truth,
        "coefficients": record.coefficients,
        **_group("history", record.history),
        "state/trial": state.trial,
        "state/anchor": state.anchor,
        "state/best": state.best,
        "state/gradient": memory.gradient,
        **_group("state/steps", dict(enumerate(memory.steps))),
        **_group("state/gradient_changes", dict(enumerate(memory.gradient_changes))),
    }
    scalars = {
        "iteration": state.iteration,
        "accuracy": asdict(state.accuracy),
        "stride": memory.stride,
        "softness": memory.softness,
        "best_report": state.best_report and asdict(state.best_report),
        "last_report": state.last_report and asdict(state.last_report),
        "progress": asdict(state.progress),
        "status": state.status,
        "cause": state.cause,
    }
    documents = {
        "settings": record.settings,
        "summary": record.summary,
        "versions": _versions(),
        "state/scalars": scalars,
    }
    return encoded(documents, {name: array for name, array in arrays.items() if array is not None})


def decode(datasets: dict[str, Tensor]) -> RunRecord:
    def members(group: str) -> dict[str, Tensor]:
        prefix = f"{group}/"
        return {k.removeprefix(prefix): v for k, v in datasets.items() if k.startswith(prefix)}

    def sequence(group: str) -> tuple[Floats, ...]:
        return tuple(datasets[f"{group}/{k}"] for k in range(len(members(group))))

    labels = text_of(datasets["data/operators"]).split("\n")
    outcomes = members("data/outcomes")
    data = Measurements(
        labels,
        parse_operators(labels),
        datasets["data/means"],
        datasets.get("data/shots"),
        datasets.get("data/stderr"),
        Outcomes(**outcomes) if outcomes else None,
    )
    scalars = document(datasets, "state/scalars")
    state = FitState(
        iteration=scalars["iteration"],
        trial=datasets["state/trial"],
        accuracy=Accuracy(**scalars["accuracy"]),
        anchor=datasets["state/anchor"],
        best=datasets["state/best"],
        memory=Memory(
            scalars["stride"],
            datasets["state/gradient"],
            sequence("state/steps"),
            sequence("state/gradient_changes"),
            scalars["softness"],
        ),
        best_report=_report(scalars["best_report"]),
        last_report=_report(scalars["last_report"]),
        progress=Progress(**scalars["progress"]),
        status=scalars["status"],
        cause=scalars["cause"],
    )
    settings, summary = document(datasets, "settings"), document(datasets, "summary")
    truth, history = datasets.get("truth"), members("history")
    return RunRecord(settings, data, truth, state, history, summary, datasets["coefficients"])


def document(datasets: dict[str, Tensor], name: str) -> dict[str, Any]:
    return dict(json.loads(text_of(datasets[name])))


def _group(name: str, members: dict[Any, Tensor]) -> dict[str, Tensor]:
    return {f"{name}/{member}": array for member, array in members.items()}


def _report(fields: dict[str, Any] | None) -> Report | None:
    if fields is None:
        return None
    nested = {"errors": ErrorBudget(**fields["errors"]), "accuracy": Accuracy(**fields["accuracy"])}
    return Report(**{**fields, **nested})


@cache
def _versions() -> dict[str, str]:
    versions = {}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return versions
