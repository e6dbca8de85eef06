"""A scaling study: the times of any runs, compared wherever they solved like problems.

    strong   the same sites on more ranks      efficiency = n₀T₀ / nT
    weak     the same sites on each rank       efficiency = T₀ / T

T₀ is the time on the fewest ranks n₀ of a series; of repeated runs, their median.
"""

import json
import logging
from collections import defaultdict
from collections.abc import Hashable, Iterable
from pathlib import Path
from statistics import fmean, median
from typing import Any

from pydantic import BaseModel, PositiveFloat, PositiveInt, ValidationError

from hpc_mlehl.errors import InputError
from hpc_mlehl.storage.folder import RunFolder

Row = dict[str, Any]

OVERHEADS = ("startup", "io", "serial", "communication", "waiting")
PARTS = ("engine", "preconditioner", *OVERHEADS)  # of the master's time

_SAME_LOAD = 1.05  # a lattice cannot be doubled exactly
_UNBOOKED_SECONDS = 0.1  # a run with more time than its last job's parts was resumed


class Timed(BaseModel, frozen=True):
    """What a run's summary says of its problem and its time."""

    run: str
    status: str
    ranks: PositiveInt
    sites: PositiveInt
    patches: int
    iterations: int
    seconds: PositiveFloat
    master_seconds: dict[str, float]
    rank_seconds: dict[str, list[float]]
    state: str = "gibbs"
    method: str = "newton"
    engine: str = ""
    kernels: str = ""
    beta: float | None = None
    tol: float | None = None

    @property
    def kind(self) -> Hashable:
        """Runs of one kind differ in their size and their ranks only."""
        ending = self.status, self.iterations if self.status == "max_iterations" else None
        tol = f"{self.tol or 0:.0e}"  # the default follows the noise
        return self.state, self.method, self.engine, self.kernels, self.beta, tol, ending

    @property
    def load(self) -> float:
        return self.sites / self.ranks

    @property
    def flaw(self) -> str:
        """Why its time cannot be compared; empty if it can."""
        if self.status in ("running", "interrupted"):
            return "has not ended"
        resumed = self.seconds - sum(self.master_seconds.values()) > _UNBOOKED_SECONDS
        return "was resumed, so its time is that of several jobs" if resumed else ""


def timed(folder: Path) -> Timed:
    """From the checkpoint; or from `summary.json`, if only that was fetched from the cluster."""
    file = folder / "summary.json"
    try:
        if file.is_file() and not (folder / "run.h5").exists():
            summary = json.loads(file.read_bytes())
        else:
            summary = RunFolder(folder).load_summary()
        return Timed.model_validate({**summary, "run": str(folder)})
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{first['loc'][0]}: {first['msg'].lower()}"
        raise InputError(f"the summary in {folder} is not that of a run ({cause})") from None
    except (OSError, TypeError, UnicodeError, json.JSONDecodeError) as error:
        raise InputError(f"{file} cannot be read as a run's summary ({error})") from None


def study(folders: Iterable[Path]) -> list[Row]:
    """A row for each run. Those of one series share its number; without one, it is None."""
    runs = [timed(folder) for folder in {f.resolve(): f for f in folders}.values()]
    runs.sort(key=lambda run: (run.sites, run.ranks))
    rows, by_kind = {run.run: _row(run) for run in runs}, defaultdict(list)
    for run in runs:
        if run.flaw:
            logging.getLogger(__name__).warning(f"{run.run} {run.flaw}; it gets no efficiency")
        else:
            by_kind[run.kind].append(run)
    if len(by_kind) > 1:
        logging.getLogger(__name__).warning(
            "these runs differ in their state, method, engine, kernels, beta, tol or ending; only "
            "those that agree are compared"
        )
    for name, find in (("weak", _weak_series), ("strong", _strong_series)):
        found = (series for alike in by_kind.values() for series in find(alike))
        for number, series in enumerate(s for s in found if len({run.ranks for run in s}) > 1):
            fewest = min(run.ranks for run in series)
            pace = median(run.seconds / run.load for run in series if run.ranks == fewest)
            for run in series:
                row, efficiency = rows[run.run], pace * run.load / run.seconds
                row |= {f"{name}_series": number, f"{name}_efficiency": efficiency}
                row |= {"efficiency": efficiency, "speedup": efficiency * run.ranks / fewest}
    return list(rows.values())


def _row(run: Timed) -> Row:
    spent = {part: run.master_seconds.get(part, 0.0) for part in PARTS}
    busy = [sum(seconds) for seconds in zip(*run.rank_seconds.values(), strict=False)] or [0.0]
    return {
        **run.model_dump(include={"ranks", "sites", "patches", "iterations", "seconds"}),
        "efficiency": 1.0 if run.ranks == 1 and not run.flaw else None,
        **{part: spent[part] for part in OVERHEADS},
        "busy_mean": fmean(busy),
        "busy_max": max(busy),
        **spent,
        **dict.fromkeys(["speedup", "strong_efficiency", "weak_efficiency"]),
        **dict.fromkeys(["strong_series", "weak_series"]),
        "status": run.status,
        "run": run.run,
    }


def _strong_series(runs: list[Timed]) -> list[list[Timed]]:
    return [[r for r in runs if r.sites == sites] for sites in sorted({r.sites for r in runs})]


def _weak_series(runs: list[Timed]) -> list[list[Timed]]:
    found: list[list[Timed]] = []
    for run in sorted(runs, key=lambda run: run.load):
        if not found or run.load > _SAME_LOAD * found[-1][0].load:
            found.append([])
        found[-1].append(run)
    return [series for series in found if len({run.sites for run in series}) > 1]
