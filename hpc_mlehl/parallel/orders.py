"""What the master broadcasts to say what all ranks do next."""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from hpc_mlehl.errors import RankError
from hpc_mlehl.parallel.desk import Desk
from hpc_mlehl.parallel.work import Job


@dataclass(frozen=True)
class Assign:
    part: str


@dataclass(frozen=True)
class Preload:
    modules: tuple[str, ...]


@dataclass(frozen=True)
class Run:
    part: str
    job: Job
    vectors: int
    entries: int


@dataclass(frozen=True)
class Map:
    part: str
    function: Callable[[Any], Any]


@dataclass(frozen=True)
class Step:
    part: str
    function: Callable[[Desk], Any]


@dataclass(frozen=True)
class Farm:
    work: Callable[[Any, int, Callable[[Any], None]], None]
    first_tasks: Sequence[int]  # one for each crew
    more: bool  # whether others wait


@dataclass(frozen=True)
class Dismiss:
    value: object
    error: BaseException | None


def portable(error: BaseException, rank: int, place: str = "") -> BaseException:
    """The error itself if it is ours, and so sure to survive pickling."""
    if type(error).__module__.startswith("hpc_mlehl"):
        return error
    if not place:
        return RankError(f"rank {rank} failed: {type(error).__name__}: {error}")
    return RankError(f"rank {rank} failed {place}:\n{''.join(traceback.format_exception(error))}")
