"""What a segment's master does in a round: it fits its subdomain, as any run would."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError
from hpc_mlehl.interruption import Interrupted
from hpc_mlehl.methods.gibbs.choice import gibbs_learner
from hpc_mlehl.methods.gibbs.task import GibbsTask
from hpc_mlehl.methods.state import AnyState
from hpc_mlehl.methods.task import Task
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs import history
from hpc_mlehl.runs.loop import LearnerLoop
from hpc_mlehl.runs.run import reopened
from hpc_mlehl.runs.scale import Scale
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.runs.truth import distance
from hpc_mlehl.segments import ties
from hpc_mlehl.segments.conclusion import Conclusion
from hpc_mlehl.segments.parts import Parts, SegmentFit, SegmentResults, fit_name
from hpc_mlehl.segments.segment import Subdomain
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
            subdomain = Subdomain.of(
                self.parts.segment(number), core, asked.margin, self.run.long_ties
            )
        SegmentLoop(self, crew, subdomain, core, settings, before, save).run()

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


class SegmentLoop(LearnerLoop):
    def __init__(
        self,
        fitter: Fitter,
        crew: Team,
        subdomain: Subdomain,
        core: range,
        settings: Settings,
        before: SegmentFit | None,
        write: Callable[[SegmentFit], None],
    ) -> None:
        self._subdomain, self._asked, self._write = subdomain, fitter.run.round, write
        try:
            scale = Scale.of(subdomain.terms, settings)
        except InputError:  # the term in --fix is another segment's
            scale = Scale(1.0)
        task = GibbsTask.formulated(
            Task.of(subdomain.data, subdomain.ansatz, settings, scale.fixed)
        )
        task = task.in_segment(core, self._asked.prior)
        self._ties = ties.LongTies.of(subdomain, task)
        self._tilt, self._earlier_ties, moved = self._pull_of_others(before)
        if self._ties is not None and self._tilt is not None:
            task = self._ties.tilted(self._tilt)
        self.learner = learner = gibbs_learner(crew, task, before.state if before else None)
        tied = self._ties, self._tilt, self._earlier_ties
        self._conclusion = Conclusion(
            subdomain, core, fitter.run.line, self._asked, scale, task, learner, *tied
        )
        self._ended: tuple[SegmentResults, Outcome] | None = None
        if before is None:
            state = learner.begin()
        elif moved or before.round.prior != self._asked.prior:
            state = learner.restarted(before.state)
        elif before.outcome is None:
            state = before.state
        else:
            again = reopened(before.state, _summary_of(before.outcome), settings)
            state = again or learner.restarted(before.state)
        self.history = dict(zip(before.columns, before.history, strict=True)) if before else {}
        super().__init__(crew, settings, state, fitter.earlier_seconds)
        self.mark_saved()  # this state can be found again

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

    def spacing(self, seconds_to_save: float) -> float:
        return _CHECKPOINT_SECONDS

    def stop(self) -> None:
        """It is for rank 0 to mark the run as interrupted."""
        if not self.is_saved:
            self.checkpoint()
        raise Interrupted

    def delta_mu(self, theta: Floats) -> float:
        truth, settings = self._subdomain.truth, self.settings
        if truth is None or not truth.any() or settings.fix is not None:
            return math.nan
        fitted = self.learner.coefficients(theta)[self._subdomain.owned]
        return distance(truth, fitted / settings.beta_or_one, False)

    def row_of(self, advanced: Any) -> dict[str, float]:
        shots, divergence, _ = self._conclusion.likelihood(advanced)
        return super().row_of(advanced) | {"relative_entropy": divergence / max(shots, 1e-300)}

    def conclude(self, ended: AnyState, rows: history.History) -> None:
        self._ended = self._conclusion.of(ended, rows)

    def save(self) -> None:
        owned = self._subdomain.owned
        fitted = self.learner.coefficients(self.state.best)[owned]
        found = self._ended or (SegmentResults(fitted, self._subdomain.long_tie[owned]), None)
        tied = self._tilt, self._earlier_ties
        table = tuple(self.history), np.array(list(self.history.values()))
        self._write(SegmentFit(self._asked, self.state, *tied, *table, *found))
