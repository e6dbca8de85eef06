"""Rank 0's loop over the rounds. It sees the segments' outcomes and file names, and no more."""

import math
import secrets
from dataclasses import replace
from typing import Any

from hpc_mlehl.errors import InputError, RankError
from hpc_mlehl.interruption import Interrupted
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs import history
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.runs.summary import summarise, timings
from hpc_mlehl.segments import merging, rounds
from hpc_mlehl.segments.fitting import Fitter
from hpc_mlehl.segments.manifest import Manifest
from hpc_mlehl.segments.parts import Parts
from hpc_mlehl.segments.publishing import Publisher
from hpc_mlehl.segments.state import Outcome
from hpc_mlehl.storage.folder import RunFolder

# By default, manifests are at least so far apart, and so many times the time that one takes.
_COMMIT_SECONDS, _COMMIT_SPACING = 1.0, 20


class Session:
    """One job's part of a run in segments."""

    def __init__(
        self,
        team: Team,
        folder: RunFolder,
        settings: Settings,
        manifest: Manifest,
        outcomes: dict[int, Outcome],
        observer: history.Observer | None,
    ) -> None:
        """`outcomes` are of the segments that have ended the round."""
        self._team, self._folder, self._settings = team, folder, settings
        self._manifest, self._outcomes, self._observer = manifest, outcomes, observer
        self._parts, self._job = Parts.of(folder.path), secrets.token_hex(4)
        self._state, self._fits = manifest.state, list(manifest.fits)
        self._earlier_seconds = float(manifest.summary["seconds"])
        self._judgement: rounds.Judgement | None = None
        self._superseded: set[str] = set()
        self._next_commit, self._shown = 0.0, len(outcomes)

    @property
    def has_fits(self) -> bool:
        return any(self._fits)

    def run(self) -> Manifest:
        self._commit()
        self._parts.sweep(set(self._fits))
        while self._state.status == "running":
            try:
                self._fit_the_rest()
            except Interrupted:
                self._commit()  # at once, since writing the results takes a while
                self._state = replace(self._state, status="interrupted")
                break
            except (InputError, RankError):
                self._commit()
                raise
            self._show()
            self._judgement = rounds.judged(self._state, self._done(), self._settings.tol)
            self._state = self._judgement.state
            if self._state.status == "running":
                done, self._outcomes, self._shown = self._done(), {}, 0
                self._commit(done)
        self._commit()
        return self._manifest

    def _fit_the_rest(self) -> None:
        if rest := [number for number in range(len(self._fits)) if number not in self._outcomes]:
            what = self._state, self._settings, tuple(self._fits)
            fitter = Fitter(self._parts, *what, self._job, self._earlier_seconds)
            self._team.farm(fitter, rest, self._hear)

    def _hear(self, number: int, news: tuple[str, Outcome | None]) -> None:
        if (older := self._fits[number]) is not None:
            self._superseded.add(older)
        self._fits[number], outcome = news
        if outcome is not None:
            self._outcomes[number] = outcome
        due = self._team.stopwatch.elapsed() >= self._next_commit
        if due and len(self._outcomes) < len(self._fits):
            self._commit()
            self._show()

    def _done(self) -> list[Outcome]:
        return [self._outcomes[number] for number in sorted(self._outcomes)]

    def _show(self) -> None:
        if self._observer and len(self._outcomes) > self._shown:
            rows, self._shown = merging.history_of(self._done()), len(self._outcomes)
            row = {name: float(column[-1]) for name, column in rows.items()}
            counts = {"segments_done": self._shown, "segments": len(self._fits)}
            self._observer(row | counts | {"round": self._state.round.number + 1})

    def _commit(self, last_round: list[Outcome] | None = None) -> None:
        clock = self._team.stopwatch.elapsed
        began, previous, done = clock(), self._manifest, last_round or self._done()
        with self._team.stopwatch.part("io"):
            manifest = replace(previous, settings=self._settings.stored(), state=self._state)
            rows = merging.history_of(done) or previous.history
            manifest = replace(manifest, fits=tuple(self._fits), history=rows)
            manifest = replace(manifest, summary=self._summary(manifest, done))
            self._parts.sync()
            self._folder.commit(manifest, manifest.encode, lambda: self._publish(manifest))
            self._manifest, unneeded = manifest, self._superseded - set(previous.fits)
            self._parts.remove(unneeded)
            self._superseded -= unneeded
        spacing = max(_COMMIT_SECONDS, _COMMIT_SPACING * (clock() - began))
        every = self._settings.checkpoint_every
        self._next_commit = clock() + (spacing if every is None else every)

    def _publish(self, manifest: Manifest) -> None:
        publisher, summary = Publisher.of(self._folder.path, manifest), manifest.summary
        summary |= publisher.write(self._team, self._folder.coefficients)
        scaling = publisher.scaling()
        summary["warnings"] += scaling.pop("warnings", [])
        summary |= scaling | timings(self._team, self._seconds())

    def _seconds(self) -> float:
        return self._earlier_seconds + self._team.stopwatch.elapsed()

    def _summary(self, manifest: Manifest, done: list[Outcome]) -> dict[str, Any]:
        state, about, judgement = self._state, manifest.about, self._judgement
        ended = state.ended
        if done and not ended:
            report = rounds.report_on(done, self._settings.tol or state.round.goal)
            state = replace(state, best_report=report, iteration=report.iteration + 1)
        entries = merging.entries_of(state, done, judgement.worst if judgement and ended else 0)
        warnings = about["notes"] + entries.get("warnings", [])
        entries |= {"sites": about["sites"], "warnings": warnings, **about["input"]}
        entries["segments"] = {
            "count": len(self._fits),
            "done": len(self._outcomes),
            "size": math.ceil(state.line.length / state.line.count),
            "margin": state.round.margin,
            "rounds": state.round.number + 1,
            "seam_error": judgement.seam_error if judgement else None,
            "error_bars": ended and all(outcome.variances for outcome in done),
        }
        return summarise(state, entries, self._settings, self._team, self._seconds())
