"""What long computations owe the job: they `poll` for a stop, or say that they cannot."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Thread
from typing import TypeVar

T = TypeVar("T")

_watcher: ContextVar[Callable[[], bool]] = ContextVar("watcher", default=lambda: False)
_SECONDS_PER_OPERATION = 2e-8  # 40 times what a real SVD takes on one core

# They are told how long the process may be silent. Like the GIL, they belong to all its threads.
announcers: list[Callable[[float], None]] = []


class Interrupted(Exception):
    """A signal, the wall time or another rank's failure ended the work in hand."""


@contextmanager
def watched_by(stop_wanted: Callable[[], bool]) -> Iterator[None]:
    token = _watcher.set(stop_wanted)
    try:
        yield
    finally:
        _watcher.reset(token)


def poll() -> None:
    """Raises once a stop is wanted."""
    if _watcher.get()():
        raise Interrupted


def abandonable(call: Callable[[], T]) -> T:
    """Run one long LAPACK call, which cannot poll, in a thread that a stop leaves behind."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    Thread(target=run).start()  # no daemon: at the exit, BLAS must not be unloaded under it
    while not wait([outcome], timeout=0.1).done:
        poll()
    return outcome.result()


@contextmanager
def long_call(rows: int, columns: int) -> Iterator[None]:
    """Announces the decomposition of such a matrix, or other hosts might take the rank for dead.

    SciPy's and TeNPy's eigensolvers and SVDs need it, since they hold the GIL. NumPy's do not.
    """
    _announce(_SECONDS_PER_OPERATION * rows * columns * min(rows, columns))
    try:
        yield
    finally:
        _announce(0.0)


def _announce(seconds: float) -> None:
    for announcer in announcers:
        announcer(seconds)
