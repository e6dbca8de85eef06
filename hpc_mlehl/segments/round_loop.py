"""Rank 0's loop over the rounds. It sees the segments' outcomes and file names, and no more."""

import math
import secrets
from dataclasses import replace
from typing import Any

from hpc_mlehl.errors import InputError, RankError
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs import history
from hpc_mlehl.runs.loop import Loop
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.runs.summary import summarise, timings
from hpc_mlehl.segments import merging, rounds
from hpc_mlehl.segments.fitting import Fitter
from hpc_mlehl.segments.manifest import Manifest
from hpc_mlehl.segments.parts import Parts
from hpc_mlehl.segments.publishing import Publisher
from hpc_mlehl.segments.state import Outcome, SegmentedState
from hpc_mlehl.storage.folder import RunFolder

# By default, manifests are at least so far apart, and so many times the time that one takes.
_COMMIT_SECONDS, _COMMIT_SPACING = 1.0, 20


class RoundLoop(Loop[SegmentedState]):
    """A step is one round over all segments."""

    def __init__(
        self,
        team: Team,
        folder: RunFolder,
        settings: Settings,
        manifest: Manifest,
        outcomes: dict[int, Outcome],
        observer: history.Observer,
    ) -> None:
        """`outcomes` are of the segments that have ended the round."""
        super().__init__(team, settings, manifest.state, float(manifest.summary["seconds"]))
        self._folder, self._manifest = folder, manifest
        self._outcomes, self._observer = outcomes, observer
        self._parts, self._job = Parts.of(folder.path), secrets.token_hex(4)
        self._fits = list(manifest.fits)
        self._judgement: rounds.Judgement | None = None
        self._last_round: list[Outcome] = []  # speaks for the run until this one has outcomes
        self._superseded: set[str] = set()
        self._shown = len(outcomes)

    @property
    def has_fits(self) -> bool:
        return any(self._fits)

    def finished(self) -> Manifest:
        self.checkpoint()
        self._parts.sweep(set(self._fits))
        self.run()
        return self._manifest

    def step(self) -> None:
        if rest := [number for number in range(len(self._fits)) if number not in self._outcomes]:
            what = self.state, self.settings, tuple(self._fits)
            fitter = Fitter(self._parts, *what, self._job, self.earlier_seconds)
            try:
                self.team.farm(fitter, rest, self._hear)
            except (InputError, RankError):
                self.checkpoint()
                raise
        self._show()
        self._judgement = rounds.judged(self.state, self._done(), self.settings.tol)
        self.state = self._judgement.state
        if self.state.status == "running":
            self._last_round, self._outcomes, self._shown = self._done(), {}, 0
            self.checkpoint()

    def stop(self) -> None:
        self.checkpoint()  # at once, since writing the results takes a while
        super().stop()

    def spacing(self, seconds_to_save: float) -> float:
        return max(_COMMIT_SECONDS, _COMMIT_SPACING * seconds_to_save)

    def _hear(self, number: int, news: tuple[str, Outcome | None]) -> None:
        if (older := self._fits[number]) is not None:
            self._superseded.add(older)
        self._fits[number], outcome = news
        if outcome is not None:
            self._outcomes[number] = outcome
        if self.is_due and len(self._outcomes) < len(self._fits):
            self.checkpoint()
            self._show()

    def _done(self) -> list[Outcome]:
        return [self._outcomes[number] for number in sorted(self._outcomes)]

    def _show(self) -> None:
        if len(self._outcomes) > self._shown:
            rows, self._shown = merging.history_of(self._done()), len(self._outcomes)
            row = {name: float(column[-1]) for name, column in rows.items()}
            counts = {"segments_done": self._shown, "segments": len(self._fits)}
            self._observer(row | counts | {"round": self.state.round.number + 1})

    def save(self) -> None:
        previous, done = self._manifest, self._done() or self._last_round
        with self.team.stopwatch.part("io"):
            manifest = replace(previous, settings=self.settings.stored(), state=self.state)
            rows = merging.history_of(done) or previous.history
            manifest = replace(manifest, fits=tuple(self._fits), history=rows)
            manifest = replace(manifest, summary=self._summary(manifest, done))
            self._parts.sync()
            self._folder.commit(manifest, lambda: self._publish(manifest))
            self._manifest, unneeded = manifest, self._superseded - set(previous.fits)
            self._parts.remove(unneeded)
            self._superseded -= unneeded

    def _publish(self, manifest: Manifest) -> None:
        publisher, summary = Publisher.of(self._folder.path, manifest), manifest.summary
        summary |= publisher.write(self.team, self._folder.coefficients)
        scaling = publisher.scaling()
        summary["warnings"] += scaling.pop("warnings", [])
        summary |= scaling | timings(self.team, self.seconds)

    def _summary(self, manifest: Manifest, done: list[Outcome]) -> dict[str, Any]:
        state, about, judgement = self.state, manifest.about, self._judgement
        ended = state.ended
        if done and not ended:
            report = rounds.report_on(done, self.settings.tol or state.round.goal)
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
        return summarise(state, entries, self.settings, self.team, self.seconds)
