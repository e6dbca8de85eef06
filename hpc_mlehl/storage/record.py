"""Everything that a run folder knows, and its layout in `run.h5`."""

import json
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any, BinaryIO, Generic, TypeVar

from scipy.sparse import csr_array, eye_array

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.measurements.axes import AxisShots
from hpc_mlehl.measurements.covariance import Covariance, Recorded, Root
from hpc_mlehl.measurements.data import Ansatz, Measurements, Outcomes, Terms
from hpc_mlehl.measurements.readout import Readout
from hpc_mlehl.measurements.shot_sample import ShotSample
from hpc_mlehl.methods.state import AnyState
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.text import parse_stored
from hpc_mlehl.storage import format1, states
from hpc_mlehl.storage.container import text_array, text_of, write

_SAMPLES: dict[str, type] = {"shots": ShotSample, "axes": AxisShots}
_RESULTS = ("truth", "coefficients", "stderr", "residuals")
_PACKAGES = ("hpc-mlehl", "numpy", "scipy", "physics-tenpy", "h5py", "mpi4py")


S = TypeVar("S", bound=AnyState)


@dataclass(frozen=True, kw_only=True)
class Checkpoint(Generic[S]):
    """What every `run.h5` holds."""

    settings: dict[str, Any]
    state: S  # to carry on from
    history: dict[str, Floats]
    summary: dict[str, Any]

    def contents(self) -> tuple[dict[str, Any], dict[str, Tensor | None]]:
        """As documents and arrays."""
        arrays = group("history", self.history)
        documents = {"settings": self.settings, "summary": self.summary, "versions": _versions()}
        documents["state/document"] = states.flattened(self.state, "state", arrays)
        return documents, dict(arrays)

    def encode(self, file: BinaryIO) -> None:
        write(file, *self.contents())

    @staticmethod
    def fields_in(datasets: dict[str, Tensor]) -> dict[str, Any]:
        """From what `container.read` found in a file, of this format or an older one."""
        return {
            "settings": document(datasets, "settings"),
            "state": _state(datasets),
            "history": members(datasets, "history"),
            "summary": document(datasets, "summary"),
        }


@dataclass(frozen=True, kw_only=True)
class RunRecord(Checkpoint[AnyState]):
    """That of a whole system, with its input and its results so far."""

    data: Measurements
    ansatz: Ansatz | None
    truth: Floats | None
    coefficients: Floats
    stderr: Floats | None = None
    residuals: Floats | None = None

    @property
    def terms(self) -> Terms:
        return self.ansatz or self.data

    def contents(self) -> tuple[dict[str, Any], dict[str, Tensor | None]]:
        (documents, arrays), common = encoded_input(self.data, self.ansatz), super().contents()
        results = {name: getattr(self, name) for name in _RESULTS}
        return documents | common[0], arrays | results | common[1]

    @classmethod
    def decode(cls, datasets: dict[str, Tensor]) -> "RunRecord":
        data, ansatz = decoded_input(datasets)
        return cls(
            **cls.fields_in(datasets),
            data=data,
            ansatz=ansatz,
            truth=datasets.get("truth"),
            coefficients=datasets["coefficients"],
            stderr=datasets.get("stderr"),
            residuals=datasets.get("residuals"),
        )


def encoded_input(
    data: Measurements, ansatz: Ansatz | None
) -> tuple[dict[str, Any], dict[str, Tensor | None]]:
    """As documents and arrays."""
    arrangement = data.operators.arrangement
    arrays: dict[str, Tensor | None] = {
        "data/operators": text_array(data.joined_labels),
        "data/order": arrangement.order,
        "data/means": data.means,
        "data/shots": data.shots,
        "data/stderr": data.stderr,
        "data/held_out": data.held_out,
        **group("data/outcomes", vars(data.outcomes) if data.outcomes else {}),
        **group("data/readout", vars(data.readout) if data.readout else {}),
    }
    if data.correlations is not None:
        arrays |= _encoded_noise(data.correlations)
    if (lattice := data.lattice) is not None:
        name = text_array(lattice.name) if lattice.name else None
        parts = {"sites": lattice.sites, "edges": lattice.edges, "coordinates": lattice.coordinates}
        arrays |= group("data/graph", {**parts, "name": name})
    if ansatz is not None:
        labels = text_array(ansatz.joined_labels)
        arrays |= group("ansatz", {"operators": labels, "ties": ansatz.ties})
    documents = {
        "data/lattice": {"ring": arrangement.ring, "qiskit_labels": arrangement.qiskit_labels},
        "data/notes": {"warnings": data.notes},
    }
    return documents, arrays


def decoded_input(datasets: dict[str, Tensor]) -> tuple[Measurements, Ansatz | None]:
    lattice = document(datasets, "data/lattice")
    arrangement = Arrangement(order=datasets.get("data/order"), **lattice)
    readout = members(datasets, "data/readout")
    notes = document(datasets, "data/notes")["warnings"] if "data/notes" in datasets else ()
    labels = text_of(datasets["data/operators"]).split("\n")
    outcomes = members(datasets, "data/outcomes")
    data = Measurements(
        labels,
        parse_stored(labels, arrangement),
        datasets["data/means"],
        datasets.get("data/shots"),
        datasets.get("data/stderr"),
        Outcomes(**outcomes) if outcomes else None,
        correlations=_noise(datasets, len(labels)),
        held_out=datasets.get("data/held_out"),
        readout=Readout(**readout) if readout else None,
        lattice=_lattice(members(datasets, "data/graph")),
        notes=tuple(notes),
    )
    ansatz = None
    if "ansatz/operators" in datasets:
        labels = text_of(datasets["ansatz/operators"]).split("\n")
        ansatz = Ansatz(labels, parse_stored(labels, arrangement), datasets["ansatz/ties"])
    return data, ansatz


def _encoded_noise(correlations: Covariance) -> dict[str, Tensor]:
    arrays = _encoded_matrix("data/noise/rest", correlations.rest)
    if (root := correlations.root) is not None:
        kind = next(kind for kind, cls in _SAMPLES.items() if isinstance(root.sample, cls))
        arrays |= _encoded_matrix("data/noise/mixing", root.mixing)
        arrays |= group("data/noise/strings", vars(root.strings))
        arrays |= group(f"data/noise/{kind}", vars(root.sample))
    return arrays


def _encoded_matrix(name: str, matrix: csr_array) -> dict[str, Tensor]:
    return group(name, dict(enumerate([matrix.data, matrix.indices, matrix.indptr])))


def _noise(datasets: dict[str, Tensor], count: int) -> Covariance | None:
    if upper := _sequence(datasets, "data/correlations"):  # as formats 1 and 2 have it
        above = csr_array(upper, shape=(count, count))
        return Covariance(csr_array(eye_array(count) + above + above.T))
    if not (rest := _sequence(datasets, "data/noise/rest")):
        return None
    root = None
    for kind, cls in _SAMPLES.items():
        if sample := members(datasets, f"data/noise/{kind}"):
            strings = Recorded(**members(datasets, "data/noise/strings"))
            mixing = csr_array(
                _sequence(datasets, "data/noise/mixing"), (count, len(strings.means))
            )
            root = Root(cls(**sample), strings, mixing)
    return Covariance(csr_array(rest, shape=(count, count)), root)


def _lattice(parts: dict[str, Tensor]) -> Lattice | None:
    if not parts:
        return None
    name = text_of(parts["name"]) if "name" in parts else ""
    return Lattice(parts["sites"], parts["edges"], parts.get("coordinates"), name)


def _state(datasets: dict[str, Tensor]) -> AnyState:
    if "state/scalars" in datasets:
        old, settings = document(datasets, "state/scalars"), document(datasets, "settings")
        tree = format1.migrated_state(old, settings, datasets)
    else:
        tree = document(datasets, "state/document")
    state: AnyState = states.rebuilt(tree, datasets)
    return state


def members(datasets: dict[str, Tensor], group: str) -> dict[str, Tensor]:
    prefix = f"{group}/"
    return {k.removeprefix(prefix): v for k, v in datasets.items() if k.startswith(prefix)}


def _sequence(datasets: dict[str, Tensor], group: str) -> tuple[Tensor, ...]:
    return tuple(datasets[f"{group}/{k}"] for k in range(len(members(datasets, group))))


def document(datasets: dict[str, Tensor], name: str) -> dict[str, Any]:
    """The JSON document that is stored under this name."""
    return dict(json.loads(text_of(datasets[name])))


def group(name: str, arrays: dict[Any, Any]) -> dict[str, Tensor]:
    return {f"{name}/{member}": array for member, array in arrays.items()}


@cache
def _versions() -> dict[str, str]:
    versions = {}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return versions
