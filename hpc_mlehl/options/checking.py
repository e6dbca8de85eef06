"""The base of every set of options, which turns a failed check into one message."""

import difflib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from hpc_mlehl.errors import InputError
from hpc_mlehl.operators.text import shown
from hpc_mlehl.options.config_file import Config, read_config


class Options(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)
    tables: ClassVar[tuple[str, ...]] = ()  # that may stand beside the options

    @classmethod
    def checked(cls, given: Mapping[str, Any], config: Path | Config | None = None) -> Self:
        """Options from a TOML file, overridden by those `given` that are not None."""
        given = {name: value for name, value in given.items() if value is not None}
        config = read_config(config) if isinstance(config, Path) else config or Config()
        try:
            return cls.model_validate(config.options | given)
        except ValidationError as invalid:
            error = invalid.errors()[0]
        cause = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
        if not error["loc"]:
            raise InputError(cause)
        name = str(error["loc"][0])
        option = flag(name)
        if name in config.places and name not in given:
            option = f"{config.places[name]}: {shown(name)}"
        if error["type"] == "extra_forbidden":
            near = difflib.get_close_matches(name, [*cls.model_fields, *cls.tables], n=1)
            hint = f"did you mean '{near[0]}'?" if near else f"use {', '.join(cls.model_fields)}"
            raise InputError(f"{option} is not an option; {hint}")
        if error["type"] == "missing":
            raise InputError(f"{option} is required")
        raise InputError(f"{option} {cause}, but is {shown(str(error['input']))}")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
