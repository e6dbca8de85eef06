"""Refuses an option that is given twice with different values, of which Typer keeps the last."""

from contextlib import suppress
from copy import copy
from itertools import pairwise
from pathlib import Path
from typing import Any, get_type_hints

from pydantic import TypeAdapter
from typer.core import TyperCommand

from hpc_mlehl.errors import InputError
from hpc_mlehl.operators.text import shown
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.simulation.options import SimulateOptions

_OUTSIDE_THE_MODELS = {"config": Path, "ranks": int}


class NoRepeats(TyperCommand):
    """A command that drops none of its arguments."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        rest = super().parse_args(ctx, list(args))  # first, for --help and mistakes of usage
        parameters = [copy(parameter) for parameter in self.params]
        single = [parameter for parameter in parameters if _takes_one_value(parameter)]
        for option in single:
            option.multiple = True
        typed = TyperCommand(self.name, params=parameters).make_parser(ctx).parse_args(args)[0]
        for option in single:
            name = option.name or ""
            for first, second in pairwise(typed.get(name, ())):
                if not _same(name, first, second):
                    raise InputError(
                        f"{option.opts[0]} takes one value, but is given as {shown(first)} "
                        f"and as {shown(second)}; leave one out"
                    )
        return rest


def _takes_one_value(parameter: Any) -> bool:
    return parameter.param_type_name == "option" and not (parameter.is_flag or parameter.multiple)


def _same(name: str, first: str, second: str) -> bool:
    """Also in another spelling, as 60s is 1m."""
    if first == second:
        return True
    for model in (Settings, SimulateOptions):
        kinds = get_type_hints(model, include_extras=True) | _OUTSIDE_THE_MODELS
        with suppress(KeyError, ValueError):  # another command's option, or no valid value
            meaning = TypeAdapter(kinds[name]).validate_python
            return bool(meaning(first) == meaning(second))
    return False
