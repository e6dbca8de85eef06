"""The `run.h5` of a run in segments. It is small, and names the parts that make a checkpoint."""

from dataclasses import dataclass
from typing import Any, BinaryIO

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.segments.state import SegmentedState
from hpc_mlehl.storage import record, states
from hpc_mlehl.storage.container import write


@dataclass(frozen=True)
class Manifest:
    settings: dict[str, Any]
    about: dict[str, Any]  # the summary's entries on the input
    state: SegmentedState
    fits: tuple[str | None, ...]  # each segment's latest file in `parts/`
    history: dict[str, Floats]
    summary: dict[str, Any]

    def encode(self, file: BinaryIO) -> None:
        arrays = record.group("history", self.history)
        documents = record.about_run(self.settings, self.summary)
        documents["state/document"] = states.flattened(self.state, "state", arrays)
        documents["segments"] = {"about": self.about, "fits": self.fits}
        write(file, documents, arrays)

    @classmethod
    def decode(cls, datasets: dict[str, Tensor]) -> "Manifest":
        segments = record.document(datasets, "segments")
        return cls(
            settings=record.document(datasets, "settings"),
            about=segments["about"],
            state=states.rebuilt(record.document(datasets, "state/document"), datasets),
            fits=tuple(segments["fits"]),
            history=record.members(datasets, "history"),
            summary=record.document(datasets, "summary"),
        )
