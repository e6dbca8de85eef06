"""What --fix holds in an experiment."""

from dataclasses import replace

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError, first_few
from hpc_mlehl.experiments.description import Description, parameter_name
from hpc_mlehl.measurements.ansatz import term_named
from hpc_mlehl.measurements.data import Ansatz
from hpc_mlehl.model.parameters import Formulas, Parameters
from hpc_mlehl.operators.text import shown

_AGREEMENT = 1e-12  # relative, of two values at which one thing is held
_MOST_NAMED = 10


def with_fixed(
    description: Description,
    terms: Ansatz,
    listed: Parameters,
    held: dict[int, float],
    each: list[Formulas],
) -> tuple[Parameters, dict[int, float]]:
    """--fix holds a parameter, a family of them, or the one that a term's coefficient follows."""
    starts, held = listed.starts.copy(), dict(held)

    def hold(number: int, value: float) -> None:
        holds = f"--fix holds {shown(listed.names[number])} at {value:g}"
        if not np.isclose(before := held.get(number, value), value, rtol=_AGREEMENT, atol=0):
            raise InputError(f"{holds}, but it is held at {before:g} already; leave one out")
        low, high = listed.lower[number], listed.upper[number]
        if not low <= value <= high:
            raise InputError(f"{holds}, but it should lie between {low:g} and {high:g}")
        starts[number] = held[number] = value

    numbers_of: dict[str, list[int]] = {}
    for number, name in enumerate(listed.names):
        for key in {name, name.partition("[")[0] if description.terms else name}:
            numbers_of.setdefault(key, []).append(number)
    of_terms = []  # last, since they may follow parameters that are held
    for label, value in description.fixed:
        if not (numbers := numbers_of.get(parameter_name(label), [])):
            of_terms.append((label, value))
        for number in numbers:
            hold(number, value)
    for label, value in of_terms:
        try:
            row, factor = term_named(terms, label)
        except InputError as error:
            known = first_few([key for key in numbers_of if "[" not in key], _MOST_NAMED)
            raise InputError(f"{error}. Nor is it one of the parameters: {known}") from None
        if solution := _solved(label, each, row, factor * value, starts, held):
            hold(*solution)
    return replace(listed, starts=starts), held


def _solved(
    label: str, each: list[Formulas], row: int, value: float, starts: Floats, held: dict[int, float]
) -> tuple[int, float] | None:
    """The one free parameter that gives a term this coefficient in `each` data set, and its value.

    None if the held ones give it already.
    """

    def is_met(parameters: Floats, scale: float) -> bool:
        found = [own.coefficients(parameters)[row] for own in each]
        return np.allclose(found, value, rtol=_AGREEMENT, atol=_AGREEMENT * scale)

    slopes = each[0].jacobian(starts)[[row]]
    free = [pair for pair in zip(slopes.indices, slopes.data, strict=True) if pair[0] not in held]
    if not free:
        if is_met(starts, 0.0):
            return None
        raise InputError(
            f"--fix gives {shown(label)} another coefficient than it is held at already, "
            f"{each[0].coefficients(starts)[row]:g}; leave one out"
        )
    (number, slope), moved = free[0], starts.copy()
    moved[number] = 0
    offset = each[0].coefficients(moved)[row]
    if len(free) == 1 and slope and np.isfinite([slope, offset]).all():
        moved[number] = (value - offset) / slope
        if is_met(moved, abs(offset)):
            return int(number), float(moved[number])
    raise InputError(
        f"--fix: the coefficient of {shown(label)} does not follow one free parameter linearly, "
        "and alike in all data sets; hold the parameters instead, as in --fix J0=1.5"
    )
