"""Where the time goes."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter


class Stopwatch:
    """Charges every moment to exactly one part: the innermost that is open, or else `serial`."""

    def __init__(self, started: float | None = None) -> None:
        self._last = perf_counter()
        self.started = self._last if started is None else started
        self._seconds: dict[str, float] = defaultdict(float, startup=self._last - self.started)
        self._open = ["serial"]

    @contextmanager
    def part(self, name: str) -> Iterator[None]:
        self._charge()
        self._open.append(name)
        try:
            yield
        finally:
            self._charge()
            self._open.pop()

    def seconds(self) -> dict[str, float]:
        self._charge()
        return dict(self._seconds)

    def elapsed(self) -> float:
        return perf_counter() - self.started

    def _charge(self) -> None:
        now = perf_counter()
        self._seconds[self._open[-1]] += now - self._last
        self._last = now
