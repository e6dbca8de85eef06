"""How long a job waits for a rank, and the clock that measures it."""

import math
from dataclasses import dataclass
from time import perf_counter, process_time

DEFAULT_SILENCE = 300.0  # seconds
_SILENCE_WHEN_STOPPING = 30.0  # so that the job ends within a minute of a signal or its wall time
_LONGEST_STEP = 0.5  # seconds; a longer one between two readings of a clock may be a suspension


@dataclass(frozen=True)
class Timeouts:
    """What a rank knows of the job's timeouts."""

    silence: float | None = None  # the user's choice, in seconds
    deadline: float = math.inf  # of the wall time, or the moment of a signal, by `perf_counter`

    def joined(self, other: "Timeouts") -> "Timeouts":
        silence = other.silence if self.silence is None else self.silence
        return Timeouts(silence, min(self.deadline, other.deadline))

    def stopping(self) -> bool:
        return perf_counter() >= self.deadline

    def allowed_silence(self) -> float:
        silence = DEFAULT_SILENCE if self.silence is None else self.silence
        return min(silence, _SILENCE_WHEN_STOPPING) if self.stopping() else silence


class AwakeClock:
    """Stands still while the process is suspended, when the other ranks are likely to be too.

    It must be read several times a second.
    """

    def __init__(self) -> None:
        self._real, self._processor = perf_counter(), process_time()
        self._waited = self._lived = 0.0

    def waited(self) -> float:
        """The seconds in which the reading thread was able to run."""
        self._advance()
        return self._waited

    def lived(self) -> float:
        """Those, and the seconds in which another thread computed and kept it from the GIL."""
        self._advance()
        return self._lived

    def _advance(self) -> None:
        real, processor = perf_counter(), process_time()
        step = real - self._real
        self._waited += min(step, _LONGEST_STEP)
        self._lived += min(step, max(_LONGEST_STEP, processor - self._processor))
        self._real, self._processor = real, processor
