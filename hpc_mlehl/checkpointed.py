"""Marks the dataclasses and mappings that a checkpoint can hold."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

KINDS: dict[str, type] = {}


def checkpointed(kind: str) -> Callable[[type[T]], type[T]]:
    """`kind` and the names of the fields are part of the format of `run.h5`; the class's is not."""

    def register(cls: type[T]) -> type[T]:
        KINDS[kind] = cls
        return cls

    return register
