"""Passes over the segments. The ranks share them, and the master hears of them in order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

from hpc_mlehl.interruption import poll
from hpc_mlehl.parallel.desk import Desk
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.report.segments.piece import Grouping, Outline, Piece
from hpc_mlehl.report.verdicts import relative_error
from hpc_mlehl.segments.manifest import Manifest
from hpc_mlehl.segments.publishing import Publisher

T = TypeVar("T")

# Segments whose answers the master holds at once: so many for each rank, within these limits.
_WAVE_PER_RANK, _LARGEST_WAVE = 8, 512


@dataclass(frozen=True)
class Reader:
    path: Path
    publisher: Publisher
    outline: Outline

    @classmethod
    def of(cls, path: Path, manifest: Manifest) -> "Reader":
        publisher, line, summary = (
            Publisher.of(path, manifest),
            manifest.state.line,
            manifest.summary,
        )
        grouping = Grouping.of(publisher.parts.segment(line.count // 2))
        errors = relative_error(summary), summary["segments"]["seam_error"] or 0.0
        return cls(path.absolute(), publisher, Outline(line, grouping, *errors))

    def each(self, team: Team, look: Callable[[Piece], T], numbers: Sequence[int]) -> Iterator[T]:
        """In the order of `numbers`, so that sums have the same bits on any number of ranks."""
        size = min(_WAVE_PER_RANK * team.size, _LARGEST_WAVE)
        for first in range(0, len(numbers), size):
            poll()
            wave = numbers[first : first + size]
            answers = dict(team.everywhere("report", partial(self._look_at_own, look, wave)))
            yield from (answers.pop(number) for number in wave)

    def _look_at_own(
        self, look: Callable[[Piece], T], wave: Sequence[int], desk: Desk
    ) -> list[tuple[int, T]]:
        return [(wave[k], look(self._piece(wave[k]))) for k in desk.own(len(wave))]

    def _piece(self, number: int) -> Piece:
        segment = self.publisher.parts.segment(number)

        def read(publisher: Publisher) -> Piece:
            fit = None if (name := publisher.fits[number]) is None else publisher.parts.fit(name)
            return Piece(number, self.outline, segment, publisher.share(number), fit)

        return self.publisher.following(number, read)
