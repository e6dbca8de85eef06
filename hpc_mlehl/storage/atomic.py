"""Files are never changed in place: write, sync, rename."""

import errno
import glob
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from hpc_mlehl.errors import InputError, StorageError

_TOKEN_BYTES = 8
_ADVICE = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "the disk quota is used up",
    errno.EROFS: "the folder is read-only",
    errno.EACCES: "the folder is read-only for this user",
    errno.EPERM: "the folder is read-only for this user",
}


def cause_of(error: OSError) -> str:
    """Why a write failed, in a user's words."""
    return _ADVICE.get(error.errno or 0, error.strerror or str(error))


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {path}: {cause_of(error)}") from None


@contextmanager
def replacing(path: Path, keep_as: Path | None = None) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole; the old one becomes `keep_as`.

    Until then, other ranks may open it by its `name`.
    """
    partial = fresh_partial(path)
    with writing(path, partial):
        with _synced(partial) as file:
            yield file
        if not partial.exists():  # this job was frozen meanwhile, and taken for dead
            raise StorageError(f"{path.parent} was removed or taken over by another job")
        if keep_as is not None and path.exists():
            _keep(path, keep_as)
        partial.replace(path)
        sync_folder(path.parent)


@contextmanager
def created(path: Path) -> Iterator[BinaryIO]:
    """A file under a new name, which nothing refers to until it is whole."""
    with writing(path, path), _synced(path) as file:
        yield file


def fresh_partial(path: Path) -> Path:
    """A name beside `path` that no host has seen. NFS may remember the file behind a used one.

    Removes the earlier ones: a killed job's leftovers, or what a frozen one must not publish.
    """
    with suppress(OSError):
        for leftover in list(path.parent.glob(f".{glob.escape(path.name)}.*partial")):
            with suppress(OSError):
                leftover.unlink()
    return path.with_name(f".{path.name}.{secrets.token_hex(_TOKEN_BYTES)}.partial")


@contextmanager
def writing(path: Path, unfinished: Path) -> Iterator[None]:
    """Explains a failure to write `path`, and removes what there is of it."""
    try:
        yield
    except OSError as error:
        with suppress(OSError):
            unfinished.unlink()
        if isinstance(error, StorageError):
            raise
        raise StorageError(
            f"cannot write {path}: {cause_of(error)}. What was written before is intact"
        ) from None


@contextmanager
def _synced(path: Path) -> Iterator[BinaryIO]:
    path.unlink(missing_ok=True)  # a frozen job may still have that one open
    with path.open("x+b") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def _keep(path: Path, older: Path) -> None:
    """By a second name, so that `path` exists at every moment; else by moving it."""
    link = fresh_partial(older)
    try:
        link.hardlink_to(path)
    except OSError:
        path.replace(older)
    else:
        link.replace(older)
        link.unlink(missing_ok=True)  # renaming does nothing if both names were one file already


def sync_folder(folder: Path) -> None:
    with suppress(OSError):  # some network file systems cannot
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
