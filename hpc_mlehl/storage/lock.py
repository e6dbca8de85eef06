"""One writer for a folder, on file systems with or without working locks.

The lock file names its holder, who touches it every second. Where `flock` works, it settles the
matter at once and dies with its process. Otherwise, or if the holder is on another host and the
lock may be local to that one, a newcomer watches whether the file is still being touched.
"""

import errno
import fcntl
import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hpc_mlehl.errors import InputError, StorageError

_BEAT_SECONDS = 1.0
SILENCE_SECONDS = 15.0  # after which a holder on another host counts as dead
_GRACE_SECONDS = 2.0  # for a holder that was killed a moment ago to disappear


class Lock:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._token = secrets.token_hex(8)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold the lock, or raise `InputError` if another job does."""
        with self._path.open("a+") as file:
            flocked = self._flock(file.fileno())
            holder = self.holder()
            # A lock that we were granted proves only that a holder on this host has gone.
            if holder and not (flocked and _is_local(holder)) and self._alive(holder):
                raise self._busy()
            file.truncate(0)
            ours = {"host": socket.gethostname(), "pid": os.getpid(), "token": self._token}
            json.dump(ours, file)
            file.flush()
            os.fsync(file.fileno())
            released = threading.Event()
            heart = threading.Thread(target=self._beat, args=[released], daemon=True)
            heart.start()
            try:
                yield
            finally:
                released.set()
                heart.join()
                # Emptied, not removed: a newcomer may already have the file open.
                if self.holder().get("token") == self._token:
                    with suppress(OSError):
                        file.truncate(0)

    def confirm(self) -> None:
        """Called before each write, in case this job was frozen for long and taken for dead."""
        if self.holder().get("token") != self._token:
            raise StorageError(f"{self._path.parent} was removed or taken over by another job")

    def holder(self) -> dict[str, Any]:
        """The host, process and token in the lock file; empty if it is free."""
        try:
            return dict(json.loads(self._path.read_text()))
        except (OSError, ValueError, TypeError):
            return {}

    def seems_held(self) -> bool:
        """A quick look that takes no lock and does not wait."""
        holder = self.holder()
        if not holder or _died_here(holder):
            return False
        return time.time() - self._touched() < SILENCE_SECONDS

    def _flock(self, descriptor: int) -> bool:
        """False if the file system has no locks."""
        deadline = time.monotonic() + _GRACE_SECONDS
        while True:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    return False
                if time.monotonic() > deadline:
                    raise self._busy() from None
                time.sleep(0.05)
            else:
                return True

    def _alive(self, holder: dict[str, Any]) -> bool:
        if _died_here(holder):
            return False
        # Clocks differ between hosts, so only a change counts.
        seen, deadline = self._touched(), time.monotonic() + SILENCE_SECONDS
        while time.monotonic() < deadline and self._touched() == seen:
            time.sleep(0.2)
        return self._touched() != seen and bool(self.holder())

    def _touched(self) -> float:
        try:
            with self._path.open() as file:  # opening makes NFS fetch fresh attributes
                return os.fstat(file.fileno()).st_mtime
        except OSError:
            return 0.0

    def _beat(self, released: threading.Event) -> None:
        while not released.wait(_BEAT_SECONDS):
            with suppress(OSError):
                os.utime(self._path)

    def _busy(self) -> InputError:
        holder = self.holder()
        who = f" (process {holder.get('pid')} on {holder.get('host')})" if holder else ""
        return InputError(f"{self._path.parent} is in use by another job{who}; wait for it to end")


def _is_local(holder: dict[str, Any]) -> bool:
    return holder.get("host") == socket.gethostname()


def _died_here(holder: dict[str, Any]) -> bool:
    """Whether the holder was a process on this host, and is gone."""
    try:
        if _is_local(holder):
            os.kill(int(holder["pid"]), 0)
    except (OSError, KeyError, ValueError) as error:
        return not isinstance(error, PermissionError)  # which another user's live process gives
    return False
