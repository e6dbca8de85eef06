"""What a segment's master does in a round: the loop of an ordinary run, on a stretch."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError
from hpc_mlehl.interruption import Interrupted, poll
from hpc_mlehl.methods.registry import learner_of_task
from hpc_mlehl.methods.state import AnyState
from hpc_mlehl.methods.task import Task
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs import history
from hpc_mlehl.runs.reopening import reopened
from hpc_mlehl.runs.scale import Scale
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.runs.truth import distance
from hpc_mlehl.segments import ties
from hpc_mlehl.segments.conclusion import Conclusion
from hpc_mlehl.segments.parts import Parts, Results, SegmentFit, fit_name
from hpc_mlehl.segments.segment import Stretch
from hpc_mlehl.segments.state import Outcome, SegmentedState, TieShare

_CHECKPOINT_SECONDS = 30.0  # within a segment's fit, unless the user says otherwise

Tell = Callable[[tuple[str, Outcome | None]], None]  # takes a fit's file, and how it ended


@dataclass(frozen=True)
class Fitter:
    """All ranks get it, so it is small."""

    parts: Parts
    run: SegmentedState
    settings: Settings
    fits: tuple[str | None, ...]
    job: str  # tells this job's files from those of any other
    earlier_seconds: float

    def __call__(self, crew: Team, number: int, tell: Tell) -> None:
        serials, asked = count(), self.run.round

        def save(fit: SegmentFit) -> None:
            name = fit_name(number, f"{self.job}-{asked.number}", next(serials))
            with crew.stopwatch.part("io"):
                self.parts.write_fit(name, fit)
            tell((name, fit.outcome))

        settings = self.settings.model_copy(update={"tol": asked.tol or self.settings.tol})
        with crew.stopwatch.part("io"):
            before = None if (name := self.fits[number]) is None else self.parts.fit(name)
        if before is not None and before.round.margin != asked.margin:
            before = None
        if before is not None and self._still_holds(before, settings):
            save(replace(before, round=asked))
            return
        core = self.run.line.core(number)
        with crew.stopwatch.part("io"):
            stretch = Stretch.of(self.parts.segment(number), core, asked.margin, self.run.long_ties)
        _Fit(self, crew, stretch, core, settings, before).run(save)

    def _still_holds(self, before: SegmentFit, settings: Settings) -> bool:
        if (
            (outcome := before.outcome) is None
            or outcome.ties
            or before.round.prior != self.run.round.prior
        ):
            return False
        if outcome.status == "converged" and outcome.errors.total <= (settings.tol or math.inf):
            return True
        return reopened(before.state, _summary_of(outcome), settings) is None


def _summary_of(outcome: Outcome) -> dict[str, Any]:
    return {**json.loads(outcome.entries), "tol": outcome.tol}


class _Fit:
    def __init__(
        self,
        fitter: Fitter,
        crew: Team,
        stretch: Stretch,
        core: range,
        settings: Settings,
        before: SegmentFit | None,
    ) -> None:
        self._fitter, self._crew, self._stretch = fitter, crew, stretch
        self._asked, self._settings = fitter.run.round, settings
        try:
            scale = Scale.of(stretch.terms, settings)
        except InputError:  # the term in --fix is another segment's
            scale = Scale(1.0)
        task = Task.of(stretch.data, stretch.ansatz, settings, scale.fixed)
        task = replace(task, core=core, common_width=self._asked.prior)
        self._ties = ties.LongTies.of(stretch, task)
        self._tilt, self._earlier_ties, moved = self._pull_of_others(before)
        if self._ties is not None and self._tilt is not None:
            task = self._ties.tilted(self._tilt)
        self._learner = learner_of_task(crew, task, before.state if before else None)
        tied = self._ties, self._tilt, self._earlier_ties
        self._conclusion = Conclusion(
            stretch, core, fitter.run.line, self._asked, scale, task, self._learner, *tied
        )
        self._history: history.History = {}
        self._state: AnyState
        if before is None:
            self._state = self._learner.begin()
            return
        self._history, self._state = (
            dict(zip(before.columns, before.history, strict=True)),
            before.state,
        )
        if moved or before.round.prior != self._asked.prior:
            self._state = self._learner.restarted(before.state)
        elif before.outcome is not None:
            again = reopened(before.state, _summary_of(before.outcome), settings)
            self._state = again or self._learner.restarted(before.state)

    def _pull_of_others(
        self, before: SegmentFit | None
    ) -> tuple[Floats | None, TieShare | None, bool]:
        """The tilt, the ties' last report, and whether the tilt is a new one."""
        if self._ties is None or before is None:
            return None if self._ties is None else np.zeros(len(self._ties.numbers)), None, False
        share, consensus = before.outcome.ties if before.outcome else None, self._asked.consensus
        if before.round.prior != self._asked.prior:
            return before.tilt, None, False
        if share is None or consensus is None:
            return before.tilt, before.earlier_ties, False
        return ties.next_tilt(share, consensus), share, True

    def run(self, save: Callable[[SegmentFit], None]) -> None:
        every, clock = self._settings.checkpoint_every, self._crew.stopwatch.elapsed
        saved, saved_at = self._state, clock()
        try:
            while (ended := self._advanced()) is None:
                if clock() - saved_at >= (_CHECKPOINT_SECONDS if every is None else every):
                    save(self._so_far())
                    saved, saved_at = self._state, clock()
        except Interrupted:
            if self._state is not saved:
                save(self._so_far())
            raise
        save(ended)

    def _advanced(self) -> SegmentFit | None:
        """By one step; the fit if that has ended it."""
        poll()
        state, rows = self._state, self._history
        advanced = self._learner.advance(state)
        if advanced.iteration > state.iteration:
            rows = history.appended(rows, self._row(state, advanced))
        if advanced.status != "running":
            return self._record(advanced, rows, *self._conclusion.of(advanced, rows))
        self._state, self._history = advanced, rows
        return None

    def _row(self, state: AnyState, advanced: Any) -> dict[str, float]:
        improved, truth = advanced.last_report is advanced.best_report, self._stretch.truth
        fitted = self._learner.coefficients(advanced.best if improved else state.trial)
        delta_mu, settings = math.nan, self._settings
        if truth is not None and truth.any() and settings.fix is None:
            delta_mu = distance(truth, fitted[self._stretch.owned] / settings.beta_or_one, False)
        seconds = self._fitter.earlier_seconds + self._crew.stopwatch.elapsed()
        shots, divergence, _ = self._conclusion.likelihood(advanced)
        row = history.row_of(advanced.last_report, delta_mu, seconds)
        return row | {"relative_entropy": divergence / max(shots, 1e-300)}

    def _so_far(self) -> SegmentFit:
        owned = self._stretch.owned
        fitted = self._learner.coefficients(self._state.best)[owned]
        results = Results(fitted, self._stretch.long_tie[owned])
        return self._record(self._state, self._history, results, None)

    def _record(
        self, state: AnyState, rows: history.History, results: Results, outcome: Outcome | None
    ) -> SegmentFit:
        table = tuple(rows), np.array(list(rows.values()))
        return SegmentFit(
            self._asked, state, self._tilt, self._earlier_ties, *table, results, outcome
        )
