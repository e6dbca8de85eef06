"""The job's timeouts as its command line gives them, for a rank that rank 0 could not tell."""

import math
from itertools import pairwise

from hpc_mlehl.parallel.timeouts import Timeouts


def typed_timeouts(arguments: list[str], started: float) -> Timeouts:
    """`started` is the process's start, by `perf_counter`."""
    walltime = _seconds_of("--walltime", arguments)
    deadline = math.inf if walltime is None else started + walltime
    return Timeouts(_seconds_of("--silence", arguments), deadline)


def _seconds_of(option: str, arguments: list[str]) -> float | None:
    words = [word for argument in arguments for word in argument.split("=", 1)]
    if not (texts := [text for word, text in pairwise(words) if word == option]):
        return None
    from pydantic import TypeAdapter

    from hpc_mlehl.options.values import Duration

    try:
        (seconds,) = set(map(TypeAdapter(Duration).validate_python, texts))
        return float(seconds)
    except ValueError:  # no time, or two different ones, which is rank 0's to report
        return None
