"""The master's loop: iterate, record, checkpoint, and write the result however the run ends."""

import logging
import math
from contextlib import nullcontext
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.thermal import modules_of
from hpc_mlehl.errors import InputError
from hpc_mlehl.interruption import Interrupted, poll, watched_by
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.methods.learner import Findings, Learner, sound
from hpc_mlehl.methods.registry import learner_for
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs import entropy, history
from hpc_mlehl.runs.advice import advising
from hpc_mlehl.runs.history import Observer
from hpc_mlehl.runs.reopening import reopened
from hpc_mlehl.runs.result import Result
from hpc_mlehl.runs.scale import Scale
from hpc_mlehl.runs.settings import Continuation, Settings
from hpc_mlehl.runs.sources import Source, prepared
from hpc_mlehl.runs.summary import about_input, statistical_error, summarise, worst_fitted
from hpc_mlehl.runs.truth import aligned_truth, distance
from hpc_mlehl.segments.line import FEWEST_SITES
from hpc_mlehl.storage.folder import RunFolder
from hpc_mlehl.storage.record import RunRecord

if TYPE_CHECKING:
    from hpc_mlehl.segments.result import SegmentedRun

_LONG_FILE_BYTES = 4 << 20  # a shorter one is read by the master, even if it is then cut


def start(
    team: Team, source: Source, settings: Settings, observer: Observer | None
) -> "Result | SegmentedRun":
    """Read the measurements and begin a new run, in segments if the system is long."""
    with advising(observer) as observe:
        return _start(team, source, settings, observe)


def _start(
    team: Team, source: Source, settings: Settings, observer: Observer
) -> "Result | SegmentedRun":
    _limit(team, settings)
    may_cut, forced = settings.allows_segments, settings.forced_segment_size is not None
    if settings.out:
        RunFolder(settings.out).require_unused()
    elif forced:
        raise InputError("segment_size needs out: the segments are kept in the run folder")
    may_cut &= settings.out is not None
    if may_cut and isinstance(source, str | PathLike) and is_read_in_chunks(source, settings):
        from hpc_mlehl.segments.driver import start_from_tables

        if run := start_from_tables(team, fspath(source), settings, observer):
            return run
    if (engine := settings.likely_engine) and _is_long_file(source):
        team.preload(modules_of(engine))
    # A stop waits for the first checkpoint, so that there is a run to resume.
    with team.stopwatch.part("io"), watched_by(lambda: False):
        data, ansatz = prepared(source, settings)
    if may_cut and (forced or data.operators.extent[1] >= FEWEST_SITES):
        from hpc_mlehl.segments.driver import start_from_data

        if not isinstance(found := start_from_data(team, data, ansatz, settings, observer), tuple):
            return found
        data = replace(data, notes=data.notes + found)
    return fit(team, data, ansatz, settings, observer)


def is_read_in_chunks(path: str | PathLike[str], settings: Settings) -> bool:
    """Whether to try that; most kinds of file turn out not to allow it."""
    if settings.forced_segment_size or not settings.allows_segments:
        return settings.allows_segments
    return _is_long_file(path)


def _is_long_file(source: Source) -> bool:
    try:
        return (
            isinstance(source, str | PathLike) and Path(source).stat().st_size >= _LONG_FILE_BYTES
        )
    except (OSError, ValueError):
        return False


def fit(
    team: Team,
    data: Measurements,
    ansatz: Ansatz | None,
    settings: Settings,
    observer: Observer | None,
) -> Result:
    """A new run on prepared data. Nothing is written until all input has been checked."""
    _limit(team, settings)
    folder = RunFolder(settings.out) if settings.out else None
    with team.stopwatch.part("io"):
        truth = aligned_truth(settings, ansatz or data)
    learner = learner_for(team, data, ansatz, settings, Scale.of(ansatz or data, settings).fixed)
    for note in data.notes:
        logging.getLogger(__name__).warning(note)
    state = learner.begin()
    summary = {"seconds": 0.0}
    record = RunRecord(settings.stored(), data, ansatz, truth, state, {}, summary, state.best)
    session = _Session(team, learner, settings, record, folder)
    with folder.claimed(new=True) if folder else nullcontext():
        return session.run(observer)


def resume(
    team: Team, path: Path, changes: Continuation, observer: Observer | None
) -> "Result | SegmentedRun":
    """Carry on from the checkpoint in `path`; a run that has ended just gives its result."""
    with advising(observer) as observe:
        return _resume(team, path, changes, observe)


def _resume(
    team: Team, path: Path, changes: Continuation, observer: Observer
) -> "Result | SegmentedRun":
    _limit(team, changes)
    folder = RunFolder(path)
    with team.stopwatch.part("io"):
        record = folder.open()
    if not isinstance(record, RunRecord):
        from hpc_mlehl.segments import driver

        return driver.resume(team, folder, record, changes, observer)
    # A finished run is only read, so it may lie in a folder that cannot be written.
    if reopened(record.state, record.summary, changes) is None and folder.has_results():
        return Result.of(record)
    with folder.claimed(new=False):
        with team.stopwatch.part("io"):
            record = folder.reload_if_changed(record)
        state = reopened(record.state, record.summary, changes)
        if state is None:
            folder.write_coefficients(record)
            folder.write_summary(record.summary)
            return Result.of(record)
        settings = Settings.checked({**record.settings, **changes.model_dump(exclude_none=True)})
        fixed = Scale.of(record.terms, settings).fixed
        learner = learner_for(team, record.data, record.ansatz, settings, fixed, state)
        record = replace(record, state=state, settings=settings.stored())
        return _Session(team, learner, settings, record, folder).run(observer)


def opened(path: Path) -> "RunRecord | SegmentedRun":
    """What a run folder holds."""
    if isinstance(found := RunFolder(path).open(), RunRecord):
        return found
    from hpc_mlehl.segments.result import SegmentedRun

    return SegmentedRun(path, found)


def whole(run: "Result | RunRecord | SegmentedRun") -> Result:
    if isinstance(run, Result):
        return run
    return Result.of(run) if isinstance(run, RunRecord) else run.result()


def _limit(team: Team, job: Continuation) -> None:
    team.deadline = math.inf if job.walltime is None else job.walltime
    team.silence = job.silence


class _Session:
    """One job's part of a run."""

    def __init__(
        self,
        team: Team,
        learner: Learner[Any],
        settings: Settings,
        record: RunRecord,
        folder: RunFolder | None,
    ) -> None:
        self._team, self._learner, self._settings, self._folder = team, learner, settings, folder
        self._record = record
        self._scale = Scale.of(record.terms, settings)
        self._earlier_seconds = float(record.summary["seconds"])
        self._saved_at = -math.inf

    def run(self, observer: Observer | None) -> Result:
        findings = None
        while (state := self._record.state).status == "running":
            if self._seconds() - self._saved_at >= (self._settings.checkpoint_every or 0):
                self._save(None)
            try:
                poll()
                advanced = self._learner.advance(state)
                if advanced.status != "running":
                    findings = sound(self._learner.assess(advanced), self._record.terms.labels)
            except Interrupted:
                self._record = replace(self._record, state=replace(state, status="interrupted"))
                break
            if advanced.iteration == state.iteration:  # a long one, broken off for a checkpoint
                self._record = replace(self._record, state=advanced)
                continue
            assert advanced.last_report is not None
            improved = advanced.last_report is advanced.best_report
            evaluated = advanced.best if improved else state.trial
            row = history.row_of(advanced.last_report, self._delta_mu(evaluated), self._seconds())
            rows = history.appended(self._record.history, row)
            self._record = replace(self._record, state=advanced, history=rows)
            if observer:
                observer(row)
        self._save(findings)
        return Result.of(self._record)

    def _seconds(self) -> float:
        return self._earlier_seconds + self._team.stopwatch.elapsed()

    def _delta_mu(self, theta: Floats) -> float:
        if self._record.truth is None:
            return math.nan
        fitted = self._learner.coefficients(theta)
        unscaled = not self._settings.finds_scale and self._scale.fixed is None
        return distance(self._record.truth, fitted / self._scale.divisor(fitted), unscaled)

    def _save(self, findings: Findings | None) -> None:
        """Bring the record's results up to date, and write the checkpoint."""
        record, settings = self._record, self._settings
        fitted = self._learner.coefficients(record.state.best)
        coefficients, stderr, scaling = self._scale.applied(
            fitted, findings, settings.finds_scale, record.state
        )
        residuals = findings.residuals if findings else None
        record = replace(record, coefficients=coefficients, stderr=stderr, residuals=residuals)
        self._record = replace(record, summary=self._summary(record, findings, scaling))
        if self._folder:
            with self._team.stopwatch.part("io"):
                self._folder.save(self._record)
        self._saved_at = self._seconds()

    def _summary(
        self, record: RunRecord, findings: Findings | None, scaling: dict[str, Any]
    ) -> dict[str, Any]:
        state = record.state
        entries = self._learner.describe(state) | (findings.summary if findings else {}) | scaling
        found = findings.warnings if findings else []
        entries["warnings"] = [*record.data.notes, *found, *scaling.get("warnings", [])]
        entries |= about_input(self._settings.sites, record.data) | statistical_error(record)
        if findings and (test := entries.get("goodness_of_fit")):
            test["worst_fitted"] = worst_fitted(record.data.labels, findings.residuals)
        if record.truth is not None:
            entries["delta_mu"] = self._delta_mu(state.best)
        summary = summarise(state, entries, self._settings, self._team, self._seconds())
        return summary | entropy.if_cheap(record, summary) if findings else summary
