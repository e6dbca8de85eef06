"""Everything that a run folder knows, and its layout in `run.h5`."""

import json
from dataclasses import asdict, dataclass
from functools import cache
from importlib import metadata
from typing import Any, BinaryIO

from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.patches.accuracy import Accuracy, ErrorBudget
from hpc_mlehl.learning.state import FitState, Memory, Progress, Report
from hpc_mlehl.measurements.data import Ansatz, Measurements, Outcomes, Terms
from hpc_mlehl.measurements.readout import Readout
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.storage.container import text_array, text_of, write

_PACKAGES = ("hpc-mlehl", "numpy", "scipy", "physics-tenpy", "h5py", "mpi4py")
_STATE_ARRAYS = ("trial", "anchor", "anchor_means", "best", "best_means")


@dataclass(frozen=True)
class RunRecord:
    settings: dict[str, Any]
    data: Measurements
    ansatz: Ansatz | None
    truth: Floats | None
    state: FitState
    history: dict[str, Floats]
    summary: dict[str, Any]
    coefficients: Floats
    stderr: Floats | None = None
    residuals: Floats | None = None

    @property
    def terms(self) -> Terms:
        return self.ansatz or self.data


def encode(record: RunRecord, file: BinaryIO) -> None:
    data, state, memory = record.data, record.state, record.state.memory
    arrangement = data.operators.arrangement
    arrays: dict[str, Tensor | None] = {
        "data/operators": text_array(data.joined_labels),
        "data/order": arrangement.order,
        "data/means": data.means,
        "data/shots": data.shots,
        "data/stderr": data.stderr,
        "data/held_out": data.held_out,
        **_group("data/outcomes", vars(data.outcomes) if data.outcomes else {}),
        **_group("data/readout", vars(data.readout) if data.readout else {}),
        "truth": record.truth,
        "coefficients": record.coefficients,
        "stderr": record.stderr,
        "residuals": record.residuals,
        **_group("history", record.history),
        **{f"state/{name}": getattr(state, name) for name in _STATE_ARRAYS},
        "state/gradient": memory.gradient,
        **_group("state/steps", dict(enumerate(memory.steps))),
        **_group("state/gradient_changes", dict(enumerate(memory.gradient_changes))),
        **_group("state/warm_start", dict(enumerate(state.warm_start))),
    }
    if (matrix := data.correlations) is not None:
        arrays |= _group(
            "data/correlations", dict(enumerate([matrix.data, matrix.indices, matrix.indptr]))
        )
    if record.ansatz is not None:
        labels = text_array(record.ansatz.joined_labels)
        arrays |= _group("ansatz", {"operators": labels, "ties": record.ansatz.ties})
    scalars = {
        "iteration": state.iteration,
        "accuracy": asdict(state.accuracy),
        "stride": memory.stride,
        "softness": memory.softness,
        "objectives": memory.objectives,
        "best_report": state.best_report and asdict(state.best_report),
        "last_report": state.last_report and asdict(state.last_report),
        "progress": asdict(state.progress),
        "prior": state.prior,
        "status": state.status,
        "cause": state.cause,
    }
    documents = {
        "settings": record.settings,
        "summary": record.summary,
        "versions": _versions(),
        "data/lattice": {"ring": arrangement.ring, "qiskit_labels": arrangement.qiskit_labels},
        "data/notes": {"warnings": data.notes},
        "state/scalars": scalars,
    }
    write(file, documents, {name: array for name, array in arrays.items() if array is not None})


def decode(datasets: dict[str, Tensor]) -> RunRecord:
    arrangement = Arrangement(
        order=datasets.get("data/order"), **document(datasets, "data/lattice")
    )
    readout = _members(datasets, "data/readout")
    notes = document(datasets, "data/notes")["warnings"] if "data/notes" in datasets else ()
    labels = text_of(datasets["data/operators"]).split("\n")
    outcomes, correlations = (
        _members(datasets, "data/outcomes"),
        _sequence(datasets, "data/correlations"),
    )
    data = Measurements(
        labels,
        parse_operators(labels, arrangement),
        datasets["data/means"],
        datasets.get("data/shots"),
        datasets.get("data/stderr"),
        Outcomes(**outcomes) if outcomes else None,
        correlations=csr_array(correlations, shape=(len(labels),) * 2) if correlations else None,
        held_out=datasets.get("data/held_out"),
        readout=Readout(**readout) if readout else None,
        notes=tuple(notes),
    )
    ansatz = None
    if "ansatz/operators" in datasets:
        labels = text_of(datasets["ansatz/operators"]).split("\n")
        ansatz = Ansatz(labels, parse_operators(labels, arrangement), datasets["ansatz/ties"])
    return RunRecord(
        settings=document(datasets, "settings"),
        data=data,
        ansatz=ansatz,
        truth=datasets.get("truth"),
        state=_state(datasets),
        history=_members(datasets, "history"),
        summary=document(datasets, "summary"),
        coefficients=datasets["coefficients"],
        stderr=datasets.get("stderr"),
        residuals=datasets.get("residuals"),
    )


def _state(datasets: dict[str, Tensor]) -> FitState:
    scalars = document(datasets, "state/scalars")
    trial, anchor, anchor_means, best, best_means = (datasets[f"state/{n}"] for n in _STATE_ARRAYS)
    memory = Memory(
        scalars["stride"],
        datasets["state/gradient"],
        _sequence(datasets, "state/steps"),
        _sequence(datasets, "state/gradient_changes"),
        scalars["softness"],
        tuple(scalars["objectives"]),
    )
    return FitState(
        iteration=scalars["iteration"],
        trial=trial,
        accuracy=Accuracy(**scalars["accuracy"]),
        anchor=anchor,
        anchor_means=anchor_means,
        best=best,
        best_means=best_means,
        memory=memory,
        best_report=_report(scalars["best_report"]),
        last_report=_report(scalars["last_report"]),
        progress=Progress(**scalars["progress"]),
        prior=scalars["prior"],
        warm_start=_sequence(datasets, "state/warm_start"),
        status=scalars["status"],
        cause=scalars["cause"],
    )


def _members(datasets: dict[str, Tensor], group: str) -> dict[str, Tensor]:
    prefix = f"{group}/"
    return {k.removeprefix(prefix): v for k, v in datasets.items() if k.startswith(prefix)}


def _sequence(datasets: dict[str, Tensor], group: str) -> tuple[Tensor, ...]:
    return tuple(datasets[f"{group}/{k}"] for k in range(len(_members(datasets, group))))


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
