"""A run as its checkpoint has it, whole or in segments, and the one way to resume it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

from hpc_mlehl.methods.state import AnyState
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.history import Observer
from hpc_mlehl.runs.result import Result
from hpc_mlehl.runs.settings import Continuation, Settings
from hpc_mlehl.storage.folder import RunFolder
from hpc_mlehl.storage.record import Checkpoint

S = TypeVar("S", bound=AnyState)


class Run(ABC):
    settings_kind: ClassVar[type[Settings]] = Settings

    @property
    @abstractmethod
    def checkpoint(self) -> Checkpoint[Any]: ...

    @abstractmethod
    def result(self) -> Result:
        """With all coefficients in one place."""

    @abstractmethod
    def write_coefficients(self, team: Team, folder: RunFolder) -> None: ...

    @abstractmethod
    def carried_on(
        self, team: Team, folder: RunFolder, state: Any, settings: Settings, observer: Observer
    ) -> "Run":
        """From this `state`, in a folder that has been claimed."""

    def has_lost_work(self, team: Team) -> bool:
        """Whether files beside the checkpoint are damaged, so that their work must be redone."""
        return False


def resumed(
    team: Team,
    folder: RunFolder,
    open_run: Callable[[RunFolder], Run],
    changes: Continuation,
    observer: Observer,
) -> Run:
    """Carried on as far as the changes ask."""
    with team.stopwatch.part("io"):
        run = open_run(folder)
    ended = reopened(run.checkpoint.state, run.checkpoint.summary, changes) is None
    # A finished run is only read, so it may lie in a folder that cannot be written.
    if ended and folder.has_results() and not run.has_lost_work(team):
        return run
    with folder.claimed(new=False):
        if folder.has_changed():
            with team.stopwatch.part("io"):
                run = open_run(folder)
        saved = run.checkpoint
        if (state := reopened(saved.state, saved.summary, changes)) is None:
            if not run.has_lost_work(team):
                run.write_coefficients(team, folder)
                folder.write_summary(saved.summary)
                return run
            state, changes = replace(saved.state, status="running", cause=""), Continuation()
        settings = run.settings_kind.checked(saved.settings | changes.model_dump(exclude_none=True))
        return run.carried_on(team, folder, state, settings, observer)


def reopened(state: S, summary: dict[str, Any], changes: Continuation) -> S | None:
    """The state to carry on from; None if the fit has ended and the changes ask for no more."""
    old_tol, old_cap = summary["tol"], summary.get("clusters", {}).get("cap", math.inf)
    new_tol = changes.tol is not None and changes.tol != old_tol
    going_on = replace(state, status="running", cause="")
    if not state.ended:
        return going_on
    if state.status == "converged":
        return going_on if changes.tol is not None and changes.tol < old_tol else None
    if state.status == "max_iterations":
        return going_on if new_tol or (changes.max_iterations or 0) >= state.iteration else None
    larger_cap = (changes.max_cluster or 0) > old_cap
    if state.status == "stalled" and (new_tol or larger_cap) and state.cause != "diverged":
        return state.unstalled()
    return None
