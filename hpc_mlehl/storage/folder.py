"""A run folder: the checkpoint, the one before it, and the results as text."""

import json
import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from hpc_mlehl.arrays import Tensor
from hpc_mlehl.errors import InputError
from hpc_mlehl.storage import container
from hpc_mlehl.storage.atomic import cause_of, make_folder, replacing
from hpc_mlehl.storage.lock import Lock
from hpc_mlehl.storage.record import Checkpoint, RunRecord, document
from hpc_mlehl.storage.tables import write_table

T = TypeVar("T")
C = TypeVar("C", bound=Checkpoint[Any])

_LOCK = ".lock"
_log = logging.getLogger(__name__)


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._checkpoint, self._previous = path / "run.h5", path / "run.previous.h5"
        self.coefficients, self._summary = path / "coefficients.csv", path / "summary.json"
        self._lock = Lock(path / _LOCK)
        self._damage: str | None = None  # set while `run.h5` is known to be unusable
        self._warnings: list[str] = []
        self._loaded: tuple[int, int] | None = None

    def require_unused(self, *further: str) -> None:
        """Refuse a folder that already holds a run, or `further` files that this one will write."""
        try:
            if self.path.exists() and not self.path.is_dir():
                raise InputError(f"--out {self.path} is a file; name a folder")
            files = (self._checkpoint, self._previous, self.coefficients, self._summary)
            used = any(file.exists() for file in files)
            if not used and (taken := [name for name in further if (self.path / name).exists()]):
                raise InputError(f"--out {self.path} already has a {taken[0]}; name another folder")
        except OSError as error:
            raise InputError(f"cannot use --out {self.path}: {error.strerror}") from None
        if used:
            raise InputError(
                f"--out {self.path} already holds a run; carry it on with `mlehl resume`, "
                "or name another folder"
            )

    @contextmanager
    def claimed(self, new: bool) -> Iterator[None]:
        """Become the folder's only writer."""
        make_folder(self.path)
        with ExitStack() as stack:
            try:
                stack.enter_context(self._lock.held())
            except OSError as error:
                raise InputError(f"cannot write to {self.path}: {cause_of(error)}") from None
            if new:
                self.require_unused()
            yield

    @contextmanager
    def claimed_on_trial(self) -> Iterator[Callable[[], None]]:
        """For a new run whose input may yet be refused: gives the call that leaves no trace."""
        made, given_up = not self.path.exists(), False

        def give_up() -> None:
            nonlocal given_up
            given_up = True
            for file in (self._summary, self._previous, self._checkpoint):
                file.unlink(missing_ok=True)

        try:
            with self.claimed(new=True):
                yield give_up
        finally:
            if made and given_up:
                with suppress(OSError):
                    (self.path / _LOCK).unlink()
                    self.path.rmdir()

    def in_use(self) -> bool:
        return self._lock.seems_held()

    def has_results(self) -> bool:
        return self.coefficients.exists() and self._summary.exists()

    def save(self, record: RunRecord) -> None:
        """Write a checkpoint, and the results if the run has ended."""
        self.commit(record, partial(self.write_coefficients, record))

    def commit(self, run: Checkpoint[Any], write_coefficients: Callable[[], None]) -> None:
        """The text files never say less than the checkpoint about a run's end.

        They are written before a checkpoint that ends it, and after one that carries it on.
        """
        self._lock.confirm()
        run.summary["warnings"] += self._warnings
        ended = run.state.status != "running"
        if ended:
            write_coefficients()
            self.write_summary(run.summary)
        with replacing(self._checkpoint, keep_as=None if self._damage else self._previous) as file:
            run.encode(file)
        self._damage = None
        if not ended:
            self.write_summary(run.summary)

    def write_coefficients(self, record: RunRecord) -> None:
        labels = record.terms.labels
        stderr: Any = [""] * len(labels) if record.stderr is None else record.stderr
        numbers = {"coefficient": record.coefficients, "stderr": stderr}
        for name, columns in record.further_tables().items():
            write_table(self.path / name, columns)
        write_table(self.coefficients, {"operator": labels, **numbers})

    def open(self, decode: Callable[[dict[str, Tensor]], C]) -> C:
        """The latest checkpoint, or with a warning the one before it if that is damaged."""
        self._loaded = self._stamp()
        run = self._read(decode)
        run.summary["warnings"] += self._warnings
        return run

    def load(self) -> RunRecord:
        """`open`, for a run with one master."""
        return self.open(RunRecord.decode)

    def has_changed(self) -> bool:
        """Another job may have written between our `open` and our claim."""
        return self._stamp() != self._loaded

    def load_summary(self) -> dict[str, Any]:
        return self._read(lambda datasets: document(datasets, "summary"), only=["summary"])

    def _read(
        self, convert: Callable[[dict[str, Tensor]], T], only: Collection[str] | None = None
    ) -> T:
        self._damage = None
        try:
            return convert(container.read(self._checkpoint, only))
        except (container.Damaged, KeyError) as damage:
            self._damage = f"{self._checkpoint} is damaged ({damage})"
        if not self._checkpoint.exists() and not self._previous.exists():
            raise InputError(f"{self.path} holds no run: there is no run.h5 in it")
        try:
            found = convert(container.read(self._previous, only))
        except (container.Damaged, KeyError) as damage:
            raise InputError(
                f"{self._damage}, and the checkpoint before it cannot be used either ({damage})"
            ) from None
        self._warnings = [f"{self._damage}; the previous checkpoint is used instead"]
        _log.warning(self._warnings[0])
        return found

    def _stamp(self) -> tuple[int, int] | None:
        try:
            status = self._checkpoint.stat()
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns

    def write_summary(self, summary: dict[str, Any]) -> None:
        with replacing(self._summary) as file:
            file.write(json.dumps(summary, indent=2).encode() + b"\n")
