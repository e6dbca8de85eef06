"""Lets long computations be abandoned: they call `poll`, which raises once a stop is wanted."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Thread
from typing import TypeVar

T = TypeVar("T")

_watcher: ContextVar[Callable[[], bool]] = ContextVar("watcher", default=lambda: False)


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
