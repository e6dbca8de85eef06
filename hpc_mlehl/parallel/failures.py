"""Errors on their way from one rank to another."""

import traceback
from collections.abc import Iterable

from hpc_mlehl.errors import RankError
from hpc_mlehl.interruption import Interrupted


def portable(error: BaseException, rank: int, place: str = "") -> BaseException:
    """The error itself if it is ours, and so sure to survive pickling."""
    if type(error).__module__.startswith("hpc_mlehl"):
        return error
    if not place:
        return RankError(f"rank {rank} failed: {type(error).__name__}: {error}")
    return RankError(f"rank {rank} failed {place}:\n{''.join(traceback.format_exception(error))}")


def first_cause(errors: Iterable[BaseException | None]) -> BaseException | None:
    """A failure interrupts the other ranks, so an interruption counts only if none failed."""
    return min(filter(None, errors), key=lambda error: isinstance(error, Interrupted), default=None)
