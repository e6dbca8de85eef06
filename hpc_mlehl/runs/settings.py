"""The options of a run, checked in one place for the command, the TOML file and Python."""

import difflib
import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from os import PathLike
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
from hpc_mlehl.learning.schedule import Schedule
from hpc_mlehl.measurements.ansatz import locality
from hpc_mlehl.measurements.formats.bitstrings import BitOrder
from hpc_mlehl.measurements.formats.decoding import read_lines
from hpc_mlehl.measurements.formats.request import LabelOrder
from hpc_mlehl.measurements.subsystem import parse_sites, sites_text
from hpc_mlehl.operators.text import plain_text, shown

_REAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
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
    return plain_text(value).strip().lower() if isinstance(value, str) else value


def _prior(value: Any) -> object:
    if (word := _lower(value)) in ("auto", "none"):
        return word
    with suppress(TypeError, ValueError):
        if 1e-100 < float(value) < 1e100:
            return float(value)
    raise ValueError("should be auto, none or a positive width")


def _readout(value: Any) -> object:
    if isinstance(value, PathLike):
        return Path(value)
    if isinstance(value, Mapping):
        return value
    text = plain_text(str(value)).strip()
    if not (number := re.fullmatch(rf"([+-]?{_REAL}) *(%?)", text)):
        return Path(value) if isinstance(value, str) else value
    if not 0 <= (rate := float(number[1]) / (100 if number[2] else 1)) < 0.5:
        raise ValueError("should be the chance of a wrong bit, from 0 to below 0.5, or a file")
    return rate


def _sites(value: Any) -> object:
    if isinstance(value, Iterable) and not isinstance(value, str):
        value = ",".join(map(str, value))
    return sites_text(parse_sites(str(value)))


def _path_text(value: object) -> object:
    return str(value) if isinstance(value, PathLike) else value


Duration = Annotated[float, BeforeValidator(_seconds), Field(ge=0)]
Beta = Annotated[float, Field(gt=0, le=1e100)]
Tolerance = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, Field(ge=0)]
AnyCase = BeforeValidator(_lower)
ReadoutChoice = Annotated[float | Path | dict[str, Any], BeforeValidator(_readout)]
EngineChoice = Annotated[
    Literal["auto", "exact", "purification", "tenpy", "lanczos", "dmrg"], AnyCase
]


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
    fix: str | None = None
    state: Annotated[Literal["gibbs", "ground"], AnyCase] = "gibbs"
    ansatz: Annotated[str | list[str] | None, BeforeValidator(_path_text)] = None
    uniform: bool = False
    prior: Annotated[Literal["auto", "none"] | float, BeforeValidator(_prior)] = "auto"
    objective: Annotated[Literal["auto", "likelihood"], AnyCase] = "auto"
    bit_order: Annotated[BitOrder, AnyCase] | None = None
    label_order: Annotated[LabelOrder, AnyCase] | None = None
    readout: ReadoutChoice | None = None
    sites: Annotated[str, BeforeValidator(_sites)] | None = None
    method: Annotated[Literal["newton", "qlg", "qlg-plain", "gd", "cm"], AnyCase] = "newton"
    rate: Annotated[float, Field(gt=0)] | None = None
    schedule: str | None = None
    g: Annotated[float, Field(gt=1)] | None = None
    start: Annotated[Literal["zero", "random"], AnyCase] = "zero"
    seed: Count = 0
    engine: EngineChoice = "auto"
    patch_size: Annotated[int, Field(ge=1)] | None = None
    cutoff: Annotated[int, Field(ge=1)] | None = None
    max_bond: Annotated[int, Field(ge=1)] = 512
    truth: Path | None = None
    out: Path | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.rate is not None and self.method in ("newton", "cm"):
            raise ValueError(
                f"--rate has no effect on --method {self.method}, which needs no tuning"
            )
        if self.method == "gd" and self.state == "ground":
            raise ValueError("--method gd descends on log Z, which a ground state does not have")
        if self.g is not None and self.method != "qlg":
            raise ValueError("--g belongs to --method qlg")
        if self.schedule is not None and self.rates() is None:
            raise ValueError("--schedule changes the --rate, which is not given")
        if self.fix is not None and self.fixed_term and self.beta is not None:
            raise ValueError("--fix finds β, so it cannot stand beside --beta")
        check_engine(self.engine, thermal=self.state == "gibbs")
        thermal_only = {"beta": self.beta, "patch_size": self.patch_size, "cutoff": self.cutoff}
        thermal_only["prior"] = self.prior if isinstance(self.prior, float) else None
        for name, value in thermal_only.items():
            if self.state == "ground" and value is not None:
                raise ValueError(f"{flag(name)} has no meaning for --state ground")
        return self

    @property
    def fixed_term(self) -> tuple[str, float]:
        label, _, value = plain_text(self.fix or "").rpartition("=")
        if (
            not label
            or not re.fullmatch(rf"\s*[+-]?{_REAL}\s*", value)
            or not 0 < abs(float(value)) < 1e100
        ):
            raise ValueError(
                "--fix should be a term and its nonzero coefficient, as in 'Z0 Z1=1.5'"
            )
        return label.strip(), float(value)

    def rates(self, unit: float = 1.0) -> Schedule | None:
        """The user's learning rates, times `unit`."""
        changes = []
        for change in self.schedule.split(",") if self.schedule is not None else []:
            if not (found := re.fullmatch(rf"\s*(\d+)\s*:\s*({_REAL})\s*", change)):
                raise ValueError(
                    "--schedule should be iterations with rates, as in 490:0.05,900:0.01"
                )
            changes.append((int(found[1]), unit * float(found[2])))
        return Schedule(unit * self.rate, tuple(changes)) if self.rate else None

    @property
    def finds_scale(self) -> bool:
        return self.state == "gibbs" and self.method != "cm"

    @property
    def tuning(self) -> float | None:
        """The g of R̃; None for the plain R."""
        return (self.g or 2.0) if self.method == "qlg" else None

    @property
    def iteration_limit(self) -> int:
        if self.max_iterations is not None:
            return self.max_iterations
        return 200 if self.method == "newton" else 1000

    @property
    def beta_or_one(self) -> float:
        return (self.beta if self.finds_scale else None) or 1.0

    def stored(self) -> dict[str, Any]:
        """What a checkpoint keeps: not the files, which may move, nor one job's wall time."""
        return self.model_dump(
            mode="json", exclude={"truth", "out", "walltime", "ansatz", "readout"}
        )


def check_engine(engine: str, thermal: bool) -> None:
    suited = ("exact", "purification", "tenpy") if thermal else ("lanczos", "dmrg")
    if engine not in ("auto", *suited):
        kind = "Gibbs" if thermal else "pure"
        raise ValueError(
            f"--engine {engine} does not do {kind} states; those take {', '.join(suited)}"
        )


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _read_config(path: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """The file's options by field name, and where each stands."""
    text = "\n".join(read_lines(path))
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
        is_file = name in ("truth", "out") or (name == "ansatz" and not locality(value))
        is_file |= name == "readout" and not re.fullmatch(rf"\s*[+-]?{_REAL}\s*%?\s*", str(value))
        options[name] = path.parent / value if is_file and isinstance(value, str) else value
        if found := re.search(rf"^[ \t\[\"']*{re.escape(key)}\b", text, re.MULTILINE):
            lines[name] = f", line {text.count(chr(10), 0, found.start()) + 1}"
    return options, lines
