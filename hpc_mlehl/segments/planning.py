"""What a run in segments will cost, from the costs of the one in the middle."""

from dataclasses import dataclass, replace

import numpy as np

from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.measurements.noise import is_noisy
from hpc_mlehl.methods.costs import MASTER_BYTES, Costs, Forecast, Plan
from hpc_mlehl.parallel.crews import crew_count
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.segments.line import Line
from hpc_mlehl.segments.reading import from_data, from_tables
from hpc_mlehl.segments.segment import anchors
from hpc_mlehl.segments.ties import MOST_LONG_TIES

_HANDLING_PER_SCAN = 5.0  # all reading and writing, over the first pass through the tables
_HANDLING_PER_READ = 0.8  # and over the master's reading them whole
_MAIL_BYTES = 120  # per operator of a rank's share, as tables are read and written
_ROUNDS_OF_TIES = 2.5  # the cost of settling them on noisy data, over that of one round
_CREWS, _SIZES = (1, 2, 4, 8, 16, 32), (0.5, 2.0)  # tried for a suggestion; times the given size
_WORTHWHILE = 0.9  # of the time


@dataclass(frozen=True)
class MiddleSegment:
    """The middle segment's whole stretch, and what is known of the rest."""

    line: Line
    data: Measurements
    ansatz: Ansatz | None
    serial_seconds: float
    handling_seconds: float  # on one rank
    read_whole: bool

    def plan(self, costs: Costs, ranks: int) -> Plan:
        as_given = suggested = self._plan_for(self.line, costs, ranks)
        others = [self._plan_for(line, costs, ranks) for line in self._other_lines(ranks)]
        best = min(others, key=lambda plan: plan.as_given.seconds, default=as_given)
        if best.as_given.seconds < _WORTHWHILE * as_given.as_given.seconds:
            suggested = best
        return replace(as_given, suggested=suggested.as_given)

    def _other_lines(self, ranks: int) -> list[Line]:
        """Those whose segments come in whole waves of crews."""
        line, crews = self.line, np.maximum(ranks // np.array(_CREWS), 1)
        counts = np.unique([crews * (line.count // crews + more) for more in (0, 1)])
        counts = counts[(counts >= _SIZES[0] * line.count) & (counts <= _SIZES[1] * line.count)]
        sizes = (line.length // counts).tolist()
        return [found for n in sizes if (found := Line.of(line.length, line.ring, line.reach, n))]

    def _plan_for(self, line: Line, costs: Costs, ranks: int) -> Plan:
        size, crews = line.length // line.count, crew_count(ranks, line.count)
        crew, waves = ranks // crews, -(-line.count // crews)
        stored = len(self.line.stretch(self.line.count // 2))
        one = costs.resized((size + 2 * line.first_margin) / stored).plan(crew, 0.0)
        each, handlers = one.as_given, min(ranks, line.count)
        seconds = self.serial_seconds + costs.loading + self.handling_seconds / handlers
        forecast = Forecast(
            patch_size=each.patch_size,
            patches=each.patches * line.count,
            busy_ranks=each.busy_ranks * crews,
            most_patches=each.most_patches * waves,
            balance=each.patches * line.count / (each.most_patches * waves * ranks),
            redundancy=each.redundancy * (1 + 2 * line.first_margin / size),
            seconds=seconds + waves * each.seconds * self._rounds(),
            segment_size=size,
            segments=line.count,
            crew=crew,
        )
        whole = costs.resized(line.length / stored).plan(ranks, 0.0)
        most = one.master_bytes + _MAIL_BYTES * whole.operators / handlers
        return replace(
            whole,
            as_given=forecast,
            suggested=forecast,
            master_bytes=most + self.read_whole * MASTER_BYTES * whole.operators,
            worker_bytes=most,
        )

    def _rounds(self) -> float:
        tied = self.ansatz is not None and _long_ties(self.ansatz, self.line.reach) > 0
        return _ROUNDS_OF_TIES if tied and is_noisy(self.data) else 1.0


def middle_of_tables(team: Team, source: str, settings: Settings) -> MiddleSegment | None:
    startup = team.stopwatch.elapsed()
    if (survey := from_tables.survey_of(team, source, settings)) is None:
        return None
    scanning = float(team.busy_seconds["io"].sum())
    if (found := from_tables.one_segment(team, survey, settings, survey.line.count // 2)) is None:
        return None
    return MiddleSegment(
        survey.line, *found, startup, _HANDLING_PER_SCAN * scanning, read_whole=False
    )


def middle_of_data(
    team: Team, data: Measurements, ansatz: Ansatz | None, settings: Settings
) -> MiddleSegment | None:
    if not settings.allows_segments or (line := from_data.line_of(data, ansatz, settings)) is None:
        return None
    if ansatz is not None and _long_ties(ansatz, line.reach) > MOST_LONG_TIES:
        return None
    seconds = team.stopwatch.elapsed()
    cutter = from_data.Cutter(line, data, ansatz)
    if not cutter.fills_the_line:
        return None
    serial, shared = (1 + _HANDLING_PER_READ / 2) * seconds, _HANDLING_PER_READ / 2 * seconds
    return MiddleSegment(line, *cutter.segment(line.count // 2), serial, shared, read_whole=True)


def _long_ties(ansatz: Ansatz, reach: int) -> int:
    places = np.unique(np.column_stack([ansatz.ties, anchors(ansatz, reach)]), axis=0)
    return int(np.count_nonzero(np.bincount(places[:, 0]) > 1))
