"""The `run.h5` of a run in segments. It is small, and names the parts that make a checkpoint."""

from dataclasses import dataclass
from typing import Any

from hpc_mlehl.arrays import Tensor
from hpc_mlehl.segments.state import SegmentedState
from hpc_mlehl.storage.record import Checkpoint, document


@dataclass(frozen=True, kw_only=True)
class Manifest(Checkpoint[SegmentedState]):
    about: dict[str, Any]  # the summary's entries on the input
    fits: tuple[str | None, ...]  # each segment's latest file in `parts/`

    def contents(self) -> tuple[dict[str, Any], dict[str, Tensor | None]]:
        documents, arrays = super().contents()
        return documents | {"segments": {"about": self.about, "fits": self.fits}}, arrays

    @classmethod
    def decode(cls, datasets: dict[str, Tensor]) -> "Manifest":
        own = document(datasets, "segments")
        return cls(**cls.fields_in(datasets), about=own["about"], fits=tuple(own["fits"]))
