"""Begins or resumes a run in segments."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hpc_mlehl.errors import InputError
from hpc_mlehl.interruption import watched_by
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.parallel.desk import Desk
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.history import Observer
from hpc_mlehl.runs.reopening import reopened
from hpc_mlehl.runs.settings import Continuation, Settings
from hpc_mlehl.runs.truth import aligned_truth
from hpc_mlehl.segments.line import Line
from hpc_mlehl.segments.manifest import Manifest
from hpc_mlehl.segments.parts import Parts
from hpc_mlehl.segments.publishing import Publisher
from hpc_mlehl.segments.reading import from_data, from_tables, routing
from hpc_mlehl.segments.reading.intake import Intake, Store, Unsuited
from hpc_mlehl.segments.result import SegmentedRun
from hpc_mlehl.segments.session import Session
from hpc_mlehl.segments.state import Outcome, Round, SegmentedState
from hpc_mlehl.storage.atomic import created, fresh_partial
from hpc_mlehl.storage.container import Damaged
from hpc_mlehl.storage.folder import RunFolder

_log = logging.getLogger(__name__)


def start_from_tables(
    team: Team, source: str, settings: Settings, observer: Observer | None
) -> SegmentedRun | None:
    """None if the master has to read the data whole."""
    if (survey := from_tables.survey_of(team, source, settings)) is None:
        return None
    with suppress(Unsuited):
        fill = partial(from_tables.stored, team, survey=survey)
        return _start(team, survey.line, fill, settings, observer)
    return None


def start_from_data(
    team: Team,
    data: Measurements,
    ansatz: Ansatz | None,
    settings: Settings,
    observer: Observer | None,
) -> SegmentedRun | tuple[str, ...]:
    """Or, if one master is to fit them, any note on why."""
    if (line := from_data.line_of(data, ansatz, settings)) is None:
        return ()
    truth = aligned_truth(settings, ansatz or data)
    try:
        fill = partial(from_data.stored, team, data=data, ansatz=ansatz, truth=truth)
        return _start(team, line, fill, settings, observer)
    except Unsuited as cause:
        if settings.forced_segment_size:
            raise InputError(f"--segment-size cannot be used, since {cause}") from None
        return (f"one master fits all sites, which takes more memory, since {cause}",)


def _start(
    team: Team,
    line: Line,
    fill: Callable[[Store], Intake],
    settings: Settings,
    observer: Observer | None,
) -> SegmentedRun:
    """Input is checked as the segments are written and begun, so bad input removes them again."""
    assert settings.out is not None
    folder, parts = RunFolder(settings.out), Parts.of(settings.out)
    session = None
    with folder.claimed_on_trial() as give_up:
        try:
            with team.stopwatch.part("io"), watched_by(lambda: False):
                parts.begin()
                _require_shared(team, parts)
                intake = fill(Store(parts, line, settings))
            for note in intake.about["notes"]:
                _log.warning(note)
            session = Session(team, folder, settings, _first_manifest(intake), {}, observer)
            return SegmentedRun(folder.path, session.run())
        except (InputError, Unsuited):
            if session is None or not session.has_fits:
                routing.clear_desks(team)
                parts.discard()
                give_up()
            raise


def _first_manifest(intake: Intake) -> Manifest:
    none, line = np.empty(0), intake.line
    first = Round(0, line.first_margin)
    state = SegmentedState(
        trial=none, best=none, line=line, long_ties=intake.long_ties, round=first
    )
    return Manifest({}, intake.about, state, (None,) * line.count, {}, {"seconds": 0.0})


def resume(
    team: Team,
    folder: RunFolder,
    manifest: Manifest,
    changes: Continuation,
    observer: Observer | None,
) -> SegmentedRun:
    parts = Parts.of(folder.path)
    ended = reopened(manifest.state, manifest.summary, changes) is None
    # A finished run is only read, so it may lie in a folder that cannot be written.
    if ended and folder.has_results() and not _outcomes(team, parts, manifest)[1]:
        return SegmentedRun(folder.path, manifest)
    with folder.claimed(new=False):
        manifest = folder.reload_if_changed(manifest)
        try:
            _require_shared(team, parts)
        except Unsuited as cause:
            raise InputError(f"a run in segments cannot go on, since {cause}") from None
        outcomes, damaged = _outcomes(team, parts, manifest)
        if (state := reopened(manifest.state, manifest.summary, changes)) is None:
            if not damaged:
                Publisher.of(folder.path, manifest).write(team, folder.coefficients)
                folder.write_summary(manifest.summary)
                return SegmentedRun(folder.path, manifest)
            state, changes = replace(manifest.state, status="running", cause=""), Continuation()
        for damage in damaged.values():
            _log.warning(f"{damage}, so its segment is fitted again")
        settings = Settings.checked({**manifest.settings, **changes.model_dump(exclude_none=True)})
        limits = "tol", "max_iterations", "max_cluster"
        if any(getattr(settings, name) != manifest.settings[name] for name in limits):
            number = state.round.number + 1
            consensus = state.consensus or state.round.consensus
            asked = Round(
                number, state.round.margin, None, None, state.round.prior, consensus, number
            )
            state, outcomes = replace(state, round=asked), {}
        fits = tuple(None if k in damaged else name for k, name in enumerate(manifest.fits))
        manifest = replace(manifest, state=state, fits=fits)
        return SegmentedRun(
            folder.path, Session(team, folder, settings, manifest, outcomes, observer).run()
        )


def _outcomes(
    team: Team, parts: Parts, manifest: Manifest
) -> tuple[dict[int, Outcome], dict[int, str]]:
    """Of the segments that have ended the round; and what is wrong with any damaged fits."""
    reading = partial(_read_outcomes, parts, manifest.fits, manifest.state.round.number)
    found = sorted(team.everywhere("io", reading), key=lambda entry: entry[0])
    outcomes = {number: entry for number, entry in found if isinstance(entry, Outcome)}
    return outcomes, {number: entry for number, entry in found if isinstance(entry, str)}


def _read_outcomes(
    parts: Parts, fits: tuple[str | None, ...], round_number: int, desk: Desk
) -> list[tuple[int, Outcome | str]]:
    found: list[tuple[int, Outcome | str]] = []
    for number in desk.own(len(fits)):
        if (name := fits[number]) is None:
            continue
        try:
            fit = parts.fit(name)
        except Damaged as damage:
            found.append((number, f"{parts.folder / name} is damaged ({damage})"))
            continue
        if fit.outcome is not None and fit.round.number == round_number:
            found.append((number, fit.outcome))
    return found


def _require_shared(team: Team, parts: Parts) -> None:
    """A folder of the same name may be another on each node, so all ranks look for a new file."""
    if team.size == 1:
        return
    probe = fresh_partial(parts.folder / "probe")
    with created(probe):
        pass
    try:
        blind = team.everywhere("io", partial(_cannot_see, probe))
    finally:
        probe.unlink(missing_ok=True)
    if blind:
        raise Unsuited(f"rank {blind[0]} does not share the file system of {parts.folder.parent}")


def _cannot_see(path: Path, desk: Desk) -> list[int]:
    return [] if path.exists() else [desk.rank]
