"""The folder `parts/` of a run in segments: each segment's input, and its latest fit.

Whichever rank leads a segment writes its files. None is ever replaced, and one counts only once the
manifest names it, so writers need no locks and a kill leaves at most a file that nothing names.
"""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Mask, Tensor
from hpc_mlehl.checkpointed import checkpointed
from hpc_mlehl.errors import InputError
from hpc_mlehl.methods.state import AnyState
from hpc_mlehl.parallel.mailbox import Mailbox
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.segments.segment import Segment
from hpc_mlehl.segments.state import Outcome, Round, TieShare
from hpc_mlehl.storage import container, record, states
from hpc_mlehl.storage.atomic import created, fresh_partial, make_folder, sync_folder

_OWN_ARRAYS = ("keys", "owned", "sites", "truth")


@checkpointed("segment results")
@dataclass(frozen=True)
class SegmentResults:
    """Of the terms that a segment owns, in βH; and of the measured operators in its core."""

    fitted: Floats
    long_tie: Ints
    variances: Floats | None = None
    covariances: Floats | None = None  # with the term that --fix names, if the segment holds it
    residuals: Floats | None = None


@checkpointed("segment fit")
@dataclass(frozen=True)
class SegmentFit:
    round: Round
    state: AnyState
    tilt: Floats | None
    earlier_ties: TieShare | None  # of the round before
    columns: tuple[str, ...]
    history: Floats  # (column, iteration)
    results: SegmentResults
    outcome: Outcome | None  # once its round has ended


@dataclass(frozen=True)
class OwnedTerms:
    """The terms that a segment owns, without the cost of parsing them."""

    labels: list[str]
    qiskit_labels: bool
    keys: Ints
    sites: Ints
    truth: Floats | None  # followed by those of any terms that it lacks


@dataclass(frozen=True)
class Parts:
    folder: Path

    @classmethod
    def of(cls, run: Path) -> "Parts":
        return cls(run.absolute() / "parts")

    def write_segment(self, number: int, segment: Segment) -> None:
        documents, arrays = record.encoded_input(segment.data, segment.ansatz)
        documents["segment/ties"] = {"names": segment.tie_names}
        own = {name: getattr(segment, name) for name in _OWN_ARRAYS}
        with created(self._input(number)) as file:
            container.write(file, documents, arrays | record.group("segment", own))

    def segment(self, number: int) -> Segment:
        with self._input_of(number) as datasets:
            names = record.document(datasets, "segment/ties")["names"]
            own = {name: datasets.get(f"segment/{name}") for name in _OWN_ARRAYS}
            return Segment(*record.decoded_input(datasets), names, **own)

    def owned(self, number: int) -> OwnedTerms:
        texts = ("ansatz/operators", "data/operators")
        only = (*texts, "data/lattice", *(f"segment/{name}" for name in _OWN_ARRAYS))
        with self._input_of(number, only) as datasets:
            owned: Mask = datasets["segment/owned"]
            text = container.text_of(datasets[texts[texts[0] not in datasets]])
            if (truth := datasets.get("segment/truth")) is not None:
                truth = np.append(truth[: len(owned)][owned], truth[len(owned) :])
            labels = list(compress(text.split("\n"), owned.tolist()))
            qiskit_labels = record.document(datasets, "data/lattice")["qiskit_labels"]
            keys, sites = datasets["segment/keys"][owned], datasets["segment/sites"]
            return OwnedTerms(labels, qiskit_labels, keys, sites, truth)

    def write_fit(self, name: str, fit: SegmentFit) -> None:
        arrays: dict[str, Tensor] = {}
        document = states.flattened(fit, "fit", arrays)
        with created(self.folder / name) as file:
            container.write(file, {"document": document}, arrays)

    def fit(self, name: str) -> SegmentFit:
        """Raises `container.Damaged`."""
        datasets = container.read(self.folder / name)
        try:
            fit: SegmentFit = states.rebuilt(record.document(datasets, "document"), datasets)
        except (KeyError, TypeError) as missing:
            raise container.Damaged(f"it is not a fit: {missing}") from None
        return fit

    def begin(self) -> None:
        """Empty, whatever a job left that died before its first checkpoint."""
        make_folder(self.folder)
        self.remove(file.name for file in self.folder.glob("[0-9]*.input.h5"))
        self.sweep(())

    def why_unshared(self, team: Team) -> str | None:
        """A folder of one name may be another on each node, so all ranks look for a new file."""
        if team.size == 1:
            return None
        with created(probe := fresh_partial(self.folder / "probe")):
            pass
        try:
            blind = team.everywhere("io", partial(_cannot_see, probe))
        finally:
            probe.unlink(missing_ok=True)
        if not blind:
            return None
        return f"rank {blind[0]} does not share the file system of {self.folder.parent}"

    def sync(self) -> None:
        sync_folder(self.folder)

    def sweep(self, kept: Collection[str | None]) -> None:
        """Remove the fits that no manifest names. Only while no rank writes."""
        self.remove(
            file.name for file in self.folder.glob("[0-9]*.fit-*.h5") if file.name not in kept
        )

    def remove(self, names: Iterable[str]) -> None:
        for name in list(names):
            with suppress(OSError):
                (self.folder / name).unlink()

    def discard(self) -> None:
        self.begin()
        with suppress(OSError):
            self.folder.rmdir()

    def _input(self, number: int) -> Path:
        return self.folder / f"{number:05}.input.h5"

    @contextmanager
    def _input_of(self, number: int, only: Collection[str] | None = None) -> Iterator[Any]:
        try:
            yield container.read(self._input(number), only)
        except (container.Damaged, KeyError) as damage:
            raise InputError(
                f"{self._input(number)} is damaged ({damage}). It holds a part of the "
                "measurements, so restore it from a copy or learn them again"
            ) from None


def _cannot_see(path: Path, mailbox: Mailbox) -> list[int]:
    return [] if path.exists() else [mailbox.rank]


def fit_name(number: int, job: str, serial: int) -> str:
    return f"{number:05}.fit-{job}-{serial}.h5"
