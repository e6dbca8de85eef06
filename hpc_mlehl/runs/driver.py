"""The master's loop: iterate, record, checkpoint, and write the result however the run ends."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from os import PathLike
from pathlib import Path

from hpc_mlehl.errors import InputError
from hpc_mlehl.interruption import Interrupted
from hpc_mlehl.learning.state import FitState, Progress
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.measurements.readers import read_measurements
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs import history
from hpc_mlehl.runs.assembly import Assembly, assemble, starting_point
from hpc_mlehl.runs.result import Result
from hpc_mlehl.runs.settings import Continuation, Settings
from hpc_mlehl.runs.summary import summarise
from hpc_mlehl.runs.truth import aligned_truth, distance
from hpc_mlehl.storage.folder import RunFolder
from hpc_mlehl.storage.record import RunRecord

Observer = Callable[[dict[str, float]], None]


def start(
    team: Team,
    source: Measurements | str | PathLike[str] | None,
    settings: Settings,
    observer: Observer | None,
) -> Result:
    """Nothing is written until all input has been checked."""
    folder = RunFolder(settings.out) if settings.out else None
    if not isinstance(source, Measurements | str | PathLike):
        raise InputError("rank 0 needs the measurements, from read_measurements or as a path")
    with team.stopwatch.part("io"):
        if folder:
            folder.require_unused()
        data = source if isinstance(source, Measurements) else read_measurements(source)
        truth = (
            aligned_truth(settings.truth, data.labels, data.operators) if settings.truth else None
        )
    parts = assemble(team, data, settings)
    state = parts.fit.begin(starting_point(parts.fit.problem, settings))
    record = RunRecord(settings.stored(), data, truth, state, {}, {"seconds": 0.0}, state.best)
    with folder.claimed(new=True) if folder else nullcontext():
        return _Session(team, parts, settings, record, folder).run(observer)


def resume(team: Team, path: Path, changes: Continuation, observer: Observer | None) -> Result:
    folder = RunFolder(path)
    with team.stopwatch.part("io"):
        record = folder.load()
    # A finished run is only read, so it may lie in a folder that cannot be written.
    if _reopened(record, changes) is None and folder.has_results():
        return Result.of(record)
    with folder.claimed(new=False):
        with team.stopwatch.part("io"):
            record = folder.reload_if_changed(record)
        state = _reopened(record, changes)
        if state is None:
            folder.write_results(record)
            return Result.of(record)
        settings = Settings.checked({**record.settings, **changes.model_dump(exclude_none=True)})
        parts = assemble(team, record.data, settings)
        record = replace(record, state=state, settings=settings.stored())
        return _Session(team, parts, settings, record, folder).run(observer)


def _reopened(record: RunRecord, changes: Continuation) -> FitState | None:
    """The state to carry on from; None if the run has ended and the changes ask for no more."""
    state, old_tol = record.state, record.summary["tol"]
    new_tol = changes.tol is not None and changes.tol != old_tol
    going_on = replace(state, status="running", cause="")
    if state.status in ("running", "interrupted"):
        return going_on
    if state.status == "converged":
        return going_on if changes.tol is not None and changes.tol < old_tol else None
    if state.status == "max_iterations":
        return going_on if new_tol or (changes.max_iterations or 0) >= state.iteration else None
    if state.status == "stalled" and new_tol and state.cause != "diverged":
        return replace(going_on, progress=Progress())
    return None


class _Session:
    """One job's part of a run."""

    def __init__(
        self,
        team: Team,
        parts: Assembly,
        settings: Settings,
        record: RunRecord,
        folder: RunFolder | None,
    ) -> None:
        self._team, self._parts, self._settings, self._folder = team, parts, settings, folder
        self._record = record
        self._earlier_seconds = float(record.summary["seconds"])
        self._saved_at = -math.inf
        team.deadline = math.inf if settings.walltime is None else settings.walltime

    def run(self, observer: Observer | None) -> Result:
        while (state := self._record.state).status == "running":
            if self._seconds() - self._saved_at >= (self._settings.checkpoint_every or 0):
                self._save()
            try:
                advanced = self._parts.fit.advance(state)
            except Interrupted:
                self._record = replace(self._record, state=replace(state, status="interrupted"))
                break
            assert advanced.last_report is not None
            row = history.row_of(
                advanced.last_report, self._parts.limits, self._delta_mu(state), self._seconds()
            )
            rows = history.appended(self._record.history, row)
            self._record = replace(self._record, state=advanced, history=rows)
            if observer:
                observer(row)
        self._save()
        return Result.of(self._record)

    def _seconds(self) -> float:
        return self._earlier_seconds + self._team.stopwatch.elapsed()

    def _delta_mu(self, state: FitState) -> float:
        if self._record.truth is None:
            return math.nan
        coefficients = self._parts.fit.problem.coefficients(state.trial)
        return distance(self._record.truth, coefficients / self._settings.beta_or_one)

    def _save(self) -> None:
        record, settings = self._record, self._settings
        coefficients = (
            self._parts.fit.problem.coefficients(record.state.best) / settings.beta_or_one
        )
        summary = summarise(record.state, self._parts, settings, self._team, self._seconds())
        if record.truth is not None:
            summary["delta_mu"] = distance(record.truth, coefficients)
        self._record = replace(record, summary=summary, coefficients=coefficients)
        if self._folder:
            with self._team.stopwatch.part("io"):
                self._folder.save(self._record)
        self._saved_at = self._seconds()
