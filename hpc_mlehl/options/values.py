"""The kinds of value that options take, as people type them."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from hpc_mlehl.measurements.subsystem import parse_sites, sites_text
from hpc_mlehl.operators.text import plain_text

REAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_UNITS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def one_of(names: Callable[[], Sequence[str]]) -> BeforeValidator:
    """For the names that a registry holds when the value is checked."""

    def known(value: object) -> object:
        *others, last = names()
        if (name := _lower(value)) not in (*others, last):
            raise ValueError(f"should be {', '.join(map(repr, others))} or {last!r}")
        return name

    return BeforeValidator(known)


def check_engine(engine: str, suited: Sequence[str], kind: str) -> None:
    if engine not in ("auto", *suited):
        raise ValueError(
            f"--engine {engine} does not do {kind} states; those take {', '.join(suited) or 'auto'}"
        )


def _seconds(value: object) -> object:
    """Seconds from 90, 90s, 30m, 12h, 2d, or Slurm's [D-]HH:MM:SS and MM:SS."""
    if isinstance(value, int | float) or value is None:
        return value
    text = str(value).strip().lower()  # TOML reads a bare 12:00:00 as a time of day
    if clock := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d\d)", text):
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return ((24 * days + hours) * 60 + minutes) * 60 + seconds
    if amount := re.fullmatch(r"(\d+\.?\d*|\.\d+) *(|s|m|min|h|d)", text):
        return float(amount[1]) * _UNITS[amount[2]]
    raise ValueError("should be a time such as 90s, 30m, 12h or 1-12:00:00")


def _lower(value: object) -> object:
    return plain_text(value).strip().lower() if isinstance(value, str) else value


def _prior(value: Any) -> object:
    if (word := _lower(value)) in ("auto", "none"):
        return word
    with suppress(TypeError, ValueError):
        if 1e-100 < float(value) < 1e100:
            return float(value)
    raise ValueError("should be auto, none or a positive width")


def _segment_size(value: Any) -> object:
    if (word := _lower(value)) in ("auto", "none"):
        return word
    if re.fullmatch(r"0*[1-9]\d{0,17}", str(word)):
        return int(str(word))
    raise ValueError("should be auto, none or a number of sites")


def _readout(value: Any) -> object:
    if isinstance(value, PathLike):
        return Path(value)
    if isinstance(value, Mapping):
        return value
    text = plain_text(str(value)).strip()
    if not (number := re.fullmatch(rf"([+-]?{REAL}) *(%?)", text)):
        return Path(value) if isinstance(value, str) else value
    if not 0 <= (rate := float(number[1]) / (100 if number[2] else 1)) < 0.5:
        raise ValueError("should be the chance of a wrong bit, from 0 to below 0.5, or a file")
    return rate


def _sites(value: Any) -> object:
    if isinstance(value, Iterable) and not isinstance(value, str):
        value = ",".join(map(str, value))
    return sites_text(parse_sites(str(value)))


AnyCase = BeforeValidator(_lower)
Beta = Annotated[float, Field(gt=0, le=1e100)]
ClusterSites = Annotated[int, Field(ge=1)]
Count = Annotated[int, Field(ge=0)]
Duration = Annotated[float, BeforeValidator(_seconds), Field(ge=0)]
PathText = BeforeValidator(lambda value: str(value) if isinstance(value, PathLike) else value)
Prior = Annotated[Literal["auto", "none"] | float, BeforeValidator(_prior)]
ReadoutChoice = Annotated[float | Path | dict[str, Any], BeforeValidator(_readout)]
SegmentSize = Annotated[Literal["auto", "none"] | int, BeforeValidator(_segment_size)]
Sites = Annotated[str, BeforeValidator(_sites)]
Tolerance = Annotated[float, Field(gt=0, lt=1)]
