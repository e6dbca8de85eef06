"""Begins a run in segments."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from hpc_mlehl.errors import InputError
from hpc_mlehl.interruption import watched_by
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.history import Observer
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.runs.truth import aligned_truth
from hpc_mlehl.segments.line import Line
from hpc_mlehl.segments.manifest import Manifest
from hpc_mlehl.segments.parts import Parts
from hpc_mlehl.segments.reading import from_data, from_tables, routing
from hpc_mlehl.segments.reading.intake import NotSegmentable, SegmentWriter, StoredInput
from hpc_mlehl.segments.round_loop import RoundLoop
from hpc_mlehl.segments.run import SegmentedRun
from hpc_mlehl.segments.state import Round, SegmentedState
from hpc_mlehl.storage.folder import RunFolder

_log = logging.getLogger(__name__)


def start_from_tables(
    team: Team, source: str, settings: Settings, observer: Observer
) -> SegmentedRun | None:
    """None if the master has to read the data whole."""
    if (survey := from_tables.survey_of(team, source, settings)) is None:
        return None
    with suppress(NotSegmentable):
        fill = partial(from_tables.stored, team, survey=survey)
        return _start(team, survey.line, fill, settings, observer)
    return None


def start_from_data(
    team: Team,
    data: Measurements,
    ansatz: Ansatz | None,
    settings: Settings,
    observer: Observer,
) -> SegmentedRun | tuple[str, ...]:
    """Or, if one master is to fit them, any note on why."""
    if (line := from_data.line_of(data, ansatz, settings)) is None:
        return ()
    truth = aligned_truth(settings, ansatz or data)
    try:
        fill = partial(from_data.stored, team, data=data, ansatz=ansatz, truth=truth)
        return _start(team, line, fill, settings, observer)
    except NotSegmentable as cause:
        if settings.forced_segment_size:
            raise InputError(f"--segment-size cannot be used, since {cause}") from None
        return (f"one master fits all sites, which takes more memory, since {cause}",)


def _start(
    team: Team,
    line: Line,
    fill: Callable[[SegmentWriter], StoredInput],
    settings: Settings,
    observer: Observer,
) -> SegmentedRun:
    """Input is checked as the segments are written and begun, so bad input removes them again."""
    assert settings.out is not None
    folder, parts = RunFolder(settings.out), Parts.of(settings.out)
    loop = None
    with folder.claimed_on_trial() as give_up:
        try:
            with team.stopwatch.part("io"), watched_by(lambda: False):
                parts.begin()
                if cause := parts.why_unshared(team):
                    raise NotSegmentable(cause)
                intake = fill(SegmentWriter(parts, line, settings))
            for note in intake.about["notes"]:
                _log.warning(note)
            loop = RoundLoop(team, folder, settings, _first_manifest(intake), {}, observer)
            return SegmentedRun(folder.path, loop.finished())
        except (InputError, NotSegmentable):
            if loop is None or not loop.has_fits:
                routing.clear_mailboxes(team)
                parts.discard()
                give_up()
            raise


def _first_manifest(intake: StoredInput) -> Manifest:
    none, line = np.empty(0), intake.line
    first = Round(0, line.first_margin)
    state = SegmentedState(
        trial=none, best=none, line=line, long_ties=intake.long_ties, round=first
    )
    return Manifest(
        settings={},
        state=state,
        history={},
        summary={"seconds": 0.0},
        about=intake.about,
        fits=(None,) * line.count,
    )
