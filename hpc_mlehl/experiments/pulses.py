"""The course in time of coefficients whose formulas hold controls that vary."""

from collections.abc import Collection

import numpy as np

from hpc_mlehl.engines.evolution.course import Course
from hpc_mlehl.experiments.description import DataEntry, Description
from hpc_mlehl.model.formula import Applied, Formula, Symbol, parsed

SMOOTH_DEGREE = 7  # of the polynomials that stand for a formula which is none, as cos(phase) is


def course_of(description: Description, entry: DataEntry, parts: int) -> Course:
    """The same for all data sets with these controls. A smooth stretch is cut into `parts`."""
    formulas = [parsed(family.coefficient) for family in description.terms]
    degree = max((_degree(formula, entry.ramps) for formula in formulas), default=0)
    end = max(own.time or 0 for own in description.data if own.controls == entry.controls)
    if not degree or not end:
        return Course()
    knots = np.unique([end, *(t for ramp in entry.ramps.values() for t in ramp.times if t < end)])
    if degree >= SMOOTH_DEGREE:
        knots = np.append(np.linspace(knots[:-1], knots[1:], parts, False).T, end)
    return Course(tuple(knots.tolist()), int(min(degree, SMOOTH_DEGREE)))


def _degree(formula: Formula, ramps: Collection[str]) -> float:
    """As a polynomial in time; infinite if it is none."""
    if not isinstance(formula, Applied):
        return int(isinstance(formula, Symbol) and formula.name in ramps)
    degrees = [_degree(argument, ramps) for argument in formula.arguments]
    if not any(degrees) or formula.rule in ("Add", "Sub", "UAdd", "USub"):
        return max(degrees)
    if formula.rule == "Mult" or (formula.rule == "Div" and not degrees[1]):
        return sum(degrees)
    power = formula.arguments[-1]
    is_whole = isinstance(power, np.ndarray) and power > 0 and not power % 1
    return degrees[0] * float(np.asarray(power)) if formula.rule == "Pow" and is_whole else np.inf
