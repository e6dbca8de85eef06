"""The options of a run, checked in one place for the command, the TOML file and Python."""

import difflib
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.tables import read_text
from hpc_mlehl.operators.text import plain_text, shown

_UNITS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_PLAIN_QUOTES = str.maketrans("“”„‘’\u00a0−", '"""\'\' -')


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
    return value.strip().lower() if isinstance(value, str) else value


Duration = Annotated[float, BeforeValidator(_seconds), Field(ge=0)]
Beta = Annotated[float, Field(gt=0, le=1e100)]
Tolerance = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, Field(ge=0)]
AnyCase = BeforeValidator(_lower)
EngineChoice = Annotated[Literal["auto", "exact", "purification", "tenpy"], AnyCase]


class Options(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def checked(cls, given: Mapping[str, Any], config: Path | None = None) -> Self:
        """Options from a TOML file, overridden by those `given` that are not None."""
        given = {name: value for name, value in given.items() if value is not None}
        from_file, lines = _read_config(config) if config else ({}, {})
        try:
            return cls.model_validate({**from_file, **given})
        except ValidationError as invalid:
            error = invalid.errors()[0]
        cause = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
        if not error["loc"]:
            raise InputError(cause)
        name = str(error["loc"][0])
        option = flag(name)
        if name in from_file and name not in given:
            option = f"{config}{lines.get(name, '')}: {shown(name)}"
        if error["type"] == "extra_forbidden":
            near = difflib.get_close_matches(name, cls.model_fields, n=1)
            hint = f"did you mean '{near[0]}'?" if near else f"use {', '.join(cls.model_fields)}"
            raise InputError(f"{option} is not an option; {hint}")
        if error["type"] == "missing":
            raise InputError(f"{option} is required")
        raise InputError(f"{option} {cause}, but is {shown(str(error['input']))}")


class Continuation(Options):
    """What `resume` may change."""

    tol: Tolerance | None = None
    max_iterations: Count | None = None
    walltime: Duration | None = None
    checkpoint_every: Duration | None = None


class Settings(Continuation):
    """The options of `learn`. None leaves the choice to the program."""

    beta: Beta | None = None
    method: Annotated[Literal["newton", "qlg", "qlg-plain"], AnyCase] = "newton"
    rate: Annotated[float, Field(gt=0)] | None = None
    g: Annotated[float, Field(gt=1)] | None = None
    start: Annotated[Literal["zero", "random"], AnyCase] = "zero"
    seed: Count = 0
    engine: EngineChoice = "auto"
    patch_size: Annotated[int, Field(ge=1)] | None = None
    cutoff: Annotated[int, Field(ge=1)] | None = None
    max_bond: Annotated[int, Field(ge=1)] = 256
    truth: Path | None = None
    out: Path | None = None

    @model_validator(mode="after")
    def _belong_to_the_method(self) -> Self:
        if self.rate is not None and self.method == "newton":
            raise ValueError("--rate has no effect on --method newton, which needs no tuning")
        if self.g is not None and self.method != "qlg":
            raise ValueError("--g belongs to --method qlg")
        return self

    @property
    def iteration_limit(self) -> int:
        if self.max_iterations is not None:
            return self.max_iterations
        return 200 if self.method == "newton" else 1000

    @property
    def beta_or_one(self) -> float:
        return self.beta or 1.0

    def stored(self) -> dict[str, Any]:
        """What a checkpoint keeps: not the files, which may move, nor one job's wall time."""
        return self.model_dump(mode="json", exclude={"truth", "out", "walltime"})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _read_config(path: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """The file's options by field name, and where each stands."""
    text = read_text(path)
    try:
        try:
            document = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            document = tomllib.loads(text.translate(_PLAIN_QUOTES))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write lines such as beta = 1.5 and "
            "method = 'qlg', with a decimal point and with text in quotes"
        ) from None
    options: dict[str, Any] = {}
    lines = {}
    for key, value in document.items():
        name = plain_text(key).lower().lstrip("-").replace("-", "_")
        if name in options:
            raise InputError(f"{path} sets {shown(name)} twice")
        if isinstance(value, bool) and name != "uniform":
            value = str(value).lower()  # or it would pass for the number 1 or 0
        # A file that the configuration names lies beside it, wherever the job was started.
        options[name] = (
            path.parent / value if name in ("truth", "out") and isinstance(value, str) else value
        )
        if found := re.search(rf"^[ \t\[\"']*{re.escape(key)}\b", text, re.MULTILINE):
            lines[name] = f", line {text.count(chr(10), 0, found.start()) + 1}"
    return options, lines
