"""Failures that are reported as one message, without a traceback, and words for such messages."""

from collections.abc import Sequence


class InputError(ValueError):
    """The data or the settings cannot be used.

    It is a `ValueError`. Its message names the cause and the remedy, and the file and the line if
    the fault lies in a file. The command `mlehl` prints that message, without a traceback.

    Parameters
    ----------
    *args : object
        As for any exception. The package passes one, the message, which `str(error)` gives back.
    """


class StorageError(OSError):
    """A run folder cannot be written. Its last checkpoint is intact."""


class RankError(RuntimeError):
    """The work on one rank failed. The message names the rank and the patch."""


class OperatorError(InputError):
    """One operator of a list is at fault; a reader turns `index` into a file and a line."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


class UnmeasuredError(InputError):
    """The data do not measure some term, so only a forward model can fit it."""


class UnusedSiteError(OperatorError):
    """An operator acts on a site that the given arrangement of the sites leaves out."""


def more(count: int, wording: str = " and {} more", named: int = 1) -> str:
    """What a message adds about the rest of `count` cases, of which it has `named` some."""
    return wording.format(count - named) if count > named else ""


def first_few(names: Sequence[str], most: int) -> str:
    """As in "a, b, c and 7 more"."""
    return ", ".join(names[:most]) + more(len(names), named=most)
