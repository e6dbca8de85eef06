"""A number with its error, as physicists write it, and what a result knows of each data set."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from hpc_mlehl.arrays import Floats

_PLAIN_EXPONENTS = range(-4, 6)
_WIDTH_ONLY = re.compile(r"(.?[<>^])?([1-9]\d*)?")


def with_error(value: float, stderr: float | None) -> str:
    """As in 1.376(69): the error's two digits stand for the value's last two."""
    if math.isnan(value) or stderr == math.inf:
        return "open"
    if not stderr or math.isnan(stderr) or math.isinf(value):
        return f"{value:.7g}"
    last = int(f"{stderr:.1e}".partition("e")[2]) - 1  # the power of ten of the last digit
    first = math.floor(math.log10(max(abs(value), stderr)))
    digits = round(stderr / 10.0**last)
    if first in _PLAIN_EXPONENTS and last <= 0:
        error = f"{stderr:.1f}" if last == -1 else digits
        return f"{value:z.{-last}f}({error})"
    decimals = max(first - last, 1)
    error = f"{digits / 10:.1f}" if decimals == 1 else digits
    return f"{value / 10.0 ** (last + decimals):z.{decimals}f}({error})e{last + decimals}"


class Estimate(float):
    """A fitted number, which prints with its error and otherwise is a float.

    Attributes
    ----------
    value : float
        NaN for a parameter that the data leave open.
    stderr : float or None
        One standard error. 0 for what was held, infinite for what is open, None for exact data.
    """

    stderr: float | None

    def __new__(cls, value: float, stderr: float | None = None) -> Self:
        estimate = super().__new__(cls, value)
        estimate.stderr = stderr
        return estimate

    @property
    def value(self) -> float:
        return float(self)

    def __repr__(self) -> str:
        return with_error(self.value, self.stderr)

    def __format__(self, spec: str) -> str:
        """A width alone keeps the error; a precision or a type formats the value."""
        if _WIDTH_ONLY.fullmatch(spec):
            return format(repr(self), f">{spec}" if spec.isdigit() else spec)
        return format(self.value, spec)


@dataclass(frozen=True)
class DataSetResult:
    """One data set of an experiment, beside the fit.

    Attributes
    ----------
    name, state : str
    beta : float or None
    coefficients, stderr : ndarray of shape (terms,)
        Of `Result.operators`, under this data set's controls.
    operators : list of str
        Those whose means were fitted.
    measured, measured_stderr, fitted, residuals : ndarray of shape (len(operators),)
        The residuals are in standard deviations. Exact data have no errors, and plain residuals;
        an unfinished run has neither fitted means nor residuals.
    p_value : float or None
        Of its own line in the fit test.
    initial, time : str, float or None
        Of a quench.
    unused : bool
        Whether its time was too late for the engine. It then has no fitted means either.
    """

    name: str
    state: str
    beta: float | None
    p_value: float | None
    coefficients: Floats = field(repr=False)
    stderr: Floats | None = field(repr=False)
    operators: list[str] = field(repr=False)
    measured: Floats = field(repr=False)
    measured_stderr: Floats | None = field(repr=False)
    fitted: Floats | None = field(repr=False)
    residuals: Floats | None = field(repr=False)
    initial: str | None = field(default=None, repr=False)
    time: float | None = field(default=None, repr=False)
    unused: bool = field(default=False, repr=False)


def worst_fitted_sets(data_sets: list[DataSetResult], most: int) -> list[int]:
    """The numbers of up to so many, rising."""

    def badness(number: int) -> tuple[float, float]:
        own = data_sets[number]
        largest = 0.0 if own.residuals is None else float(abs(own.residuals).max())
        return 1.0 if own.p_value is None else own.p_value, -largest

    return sorted(sorted(range(len(data_sets)), key=badness)[:most])


@dataclass(frozen=True)
class Fitted:
    """What a result says in parameters."""

    parameters: dict[str, Estimate]
    covariance: Callable[[], Floats | None]
    data_sets: list[DataSetResult]
