"""Failures that are reported as one message, without a traceback."""


class InputError(ValueError):
    """The data or the settings cannot be used. The message names the cause and the remedy."""


class StorageError(OSError):
    """A run folder cannot be written. Its last checkpoint is intact."""


class RankError(RuntimeError):
    """The work on one rank failed. The message names the rank and the patch."""


class OperatorError(InputError):
    """One operator of a list is at fault; a reader turns `index` into a file and a line."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index
