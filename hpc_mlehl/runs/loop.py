"""The one loop: step until the fit ends or is stopped, with checkpoints on the way.

`Loop` knows when to step and to save. Its subclasses are a whole run, one segment of a long
system, and the rounds over all segments.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Generic, TypeVar

from hpc_mlehl.arrays import Floats
from hpc_mlehl.interruption import Interrupted, poll
from hpc_mlehl.methods.learner import Learner
from hpc_mlehl.methods.state import AnyState
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.history import History, Observer, appended, row_of
from hpc_mlehl.runs.settings import Settings

S = TypeVar("S", bound=AnyState)


class Loop(ABC, Generic[S]):
    """One job's part of a fit."""

    def __init__(self, team: Team, settings: Settings, state: S, earlier_seconds: float) -> None:
        self.team, self.settings, self.state = team, settings, state
        self.earlier_seconds = earlier_seconds
        self._saved: S | None = None
        self._due = -math.inf

    @abstractmethod
    def step(self) -> None:
        """Replace the state by the next. A step that is interrupted leaves it as it was."""

    @abstractmethod
    def save(self) -> None: ...

    def spacing(self, seconds_to_save: float) -> float:
        """The least time between checkpoints, unless the user gives one."""
        return 0.0

    def stop(self) -> None:
        """After a signal or the wall time."""
        self.state = replace(self.state, status="interrupted")
        self.checkpoint()

    def run(self) -> None:
        try:
            while self.state.status == "running":
                if self.is_due and not self.is_saved:
                    self.checkpoint()
                poll()
                self.step()
        except Interrupted:
            self.stop()
        else:
            self.checkpoint()

    def checkpoint(self) -> None:
        began = self.seconds
        self.save()
        self.mark_saved(self.seconds - began)

    def mark_saved(self, seconds_to_save: float = 0.0) -> None:
        every, self._saved = self.settings.checkpoint_every, self.state
        self._due = self.seconds + (self.spacing(seconds_to_save) if every is None else every)

    @property
    def is_due(self) -> bool:
        return self.seconds >= self._due

    @property
    def is_saved(self) -> bool:
        return self.state is self._saved

    @property
    def seconds(self) -> float:
        """Of the run, over all its jobs."""
        return self.earlier_seconds + self.team.stopwatch.elapsed()


class LearnerLoop(Loop[Any]):
    """Its steps are a learner's, and each iteration adds a row to the history."""

    learner: Learner[Any]
    history: History
    observer: Observer | None = None

    @abstractmethod
    def delta_mu(self, theta: Floats) -> float:
        """NaN without a truth."""

    @abstractmethod
    def conclude(self, ended: Any, rows: History) -> None:
        """Work out what the last checkpoint adds to this state."""

    def row_of(self, advanced: Any) -> dict[str, float]:
        report = advanced.last_report
        evaluated = advanced.best if report is advanced.best_report else self.state.trial
        return row_of(report, self.delta_mu(evaluated), self.seconds)

    def step(self) -> None:
        advanced = self.learner.advance(self.state)
        # A long iteration may be broken off for a checkpoint, and has no row yet.
        row = self.row_of(advanced) if advanced.iteration > self.state.iteration else None
        rows = appended(self.history, row) if row else self.history
        if advanced.status != "running":
            self.conclude(advanced, rows)
        self.state, self.history = advanced, rows
        if row and self.observer:
            self.observer(row)
