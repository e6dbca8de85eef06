"""Formulas such as `J0 / r**alpha + h[i]`: their text, their values and their slopes.

Python's parser gives the tree, of which only arithmetic is kept. Nothing is ever run as Python, and
all numbers are floats, so that a huge power is just infinite. A formula is evaluated for many terms
at once, with its slopes in the parameters by the chain rule (forward differentiation).
"""

import ast
import difflib
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.errors import InputError
from hpc_mlehl.operators.text import plain_text, shown

MAX_CHARACTERS, MAX_BRACKETS = 2000, 30
_DEEPEST_TREE = 150  # a sum of so many parts is that deep too
_TOKEN = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|([^\W\d]\w*)|([^-+*/%^()\[\],<>=!\s])")
_SUPERSCRIPTS = re.compile("[⁻⁺⁰¹²³⁴-⁹]+")
_HOW_TO_WRITE = "write it like 'J0 / 2 / r**alpha + h[i]', with a decimal point and every *"
_NOT_FINITE = "is not finite: it divides by zero, overflows, or leaves a function's range"
_PI = ("pi", "Pi", "PI", "π")
_NO_NUMBERS = ("inf", "infinity", "nan", "none", "true", "false")  # would pass for parameters
_ROUNDING = 1e-9  # relative; so that r == 1 holds on every bond of a triangular lattice
COORDINATES = ("x", "y", "z")  # functions of a site

# Each function's value, and its slope in each argument.
_Rule = tuple[Callable[..., Any], ...]
_FUNCTIONS: dict[str, _Rule] = {
    "sqrt": (np.sqrt, lambda a: 0.5 / np.sqrt(a)),
    "exp": (np.exp, np.exp),
    "log": (np.log, lambda a: 1 / a),
    "log2": (np.log2, lambda a: 1 / (a * math.log(2))),
    "log10": (np.log10, lambda a: 1 / (a * math.log(10))),
    "sin": (np.sin, np.cos),
    "cos": (np.cos, lambda a: -np.sin(a)),
    "tan": (np.tan, lambda a: np.cos(a) ** -2),
    "asin": (np.arcsin, lambda a: (1 - a * a) ** -0.5),
    "acos": (np.arccos, lambda a: -((1 - a * a) ** -0.5)),
    "atan": (np.arctan, lambda a: 1 / (1 + a * a)),
    "atan2": (np.arctan2, lambda a, b: b / (a * a + b * b), lambda a, b: -a / (a * a + b * b)),
    "sinh": (np.sinh, np.cosh),
    "cosh": (np.cosh, np.sinh),
    "tanh": (np.tanh, lambda a: 1 - np.tanh(a) ** 2),
    "abs": (np.abs, lambda a: np.where(a < 0, -1.0, 1.0)),
    "sign": (np.sign, np.zeros_like),
    "floor": (np.floor, np.zeros_like),
    "ceil": (np.ceil, np.zeros_like),
    "min": (np.minimum, np.less_equal, np.greater),
    "max": (np.maximum, np.greater_equal, np.less),
}
_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "pow": "Pow"}


def _equal(a: Floats, b: Floats) -> Mask:
    return np.asarray(np.isclose(a, b, rtol=_ROUNDING, atol=0))


_STEPS: dict[str, Callable[..., Any]] = {
    "FloorDiv": np.floor_divide,
    "Lt": lambda a, b: (a < b) & ~_equal(a, b),
    "LtE": lambda a, b: (a < b) | _equal(a, b),
    "Gt": lambda a, b: (a > b) & ~_equal(a, b),
    "GtE": lambda a, b: (a > b) | _equal(a, b),
    "Eq": _equal,
    "NotEq": lambda a, b: ~_equal(a, b),
}
# By the names of their nodes in `ast`.
_OPERATIONS: dict[str, _Rule] = {
    "UAdd": (np.positive, np.ones_like),
    "USub": (np.negative, lambda a: -1.0),
    "Add": (np.add, lambda a, b: 1.0, lambda a, b: 1.0),
    "Sub": (np.subtract, lambda a, b: 1.0, lambda a, b: -1.0),
    "Mult": (np.multiply, lambda a, b: b, lambda a, b: a),
    "Div": (np.divide, lambda a, b: 1 / b, lambda a, b: -a / b / b),
    "Mod": (np.mod, lambda a, b: 1.0, lambda a, b: -np.floor(a / b)),
    "Pow": (
        np.power,
        lambda a, b: np.where(b == 0, 0.0, b * a ** (b - 1)),
        lambda a, b: np.where(a == 0, 0.0, a**b * np.log(a)),
    ),
    **{name: (step, lambda a, b: 0.0, lambda a, b: 0.0) for name, step in _STEPS.items()},
}
_RULES = _FUNCTIONS | _OPERATIONS


@dataclass(frozen=True)
class Symbol:
    """A name, perhaps with indices as in `J[i,j]`; or a coordinate, as in `x(i)`."""

    name: str
    indices: tuple["Formula", ...] = ()
    is_coordinate: bool = False


@dataclass(frozen=True)
class Applied:
    rule: str
    arguments: tuple["Formula", ...]


@dataclass(frozen=True)
class Varied:
    """In place of a symbol that stands for parameters: their number, for each term."""

    numbers: Ints


Formula = Symbol | Applied | Varied | Floats
Slopes = list[tuple[Ints, Floats]]  # parameters' numbers and the slopes in them, for each term


def parsed(text: str) -> Formula:
    """The messages of its errors continue a sentence that names the formula."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"is longer than the limit of {MAX_CHARACTERS} characters")
    if max(accumulate((c in "([") - (c in ")]") for c in text), default=0) > MAX_BRACKETS:
        raise InputError(f"nests brackets deeper than the limit of {MAX_BRACKETS}")
    words: list[str | float] = []

    def stand_in(token: re.Match[str]) -> str:
        """So that `lambda` is a name, and `2j` or `007` are none of Python's numbers."""
        if token[3]:
            raise InputError(f"has the character {token[3]!r}; {_HOW_TO_WRITE}")
        words.append(float(token[1]) if token[1] else token[2])
        return f" _{len(words) - 1} "

    raised = _SUPERSCRIPTS.sub(lambda run: f"**({unicodedata.normalize('NFKC', run[0])})", text)
    source = _TOKEN.sub(stand_in, plain_text(raised)).replace("^", "**")
    try:
        tree = ast.parse(" ".join(source.split()), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise InputError(f"is no arithmetic; {_HOW_TO_WRITE}") from None
    return _converted(tree, words, 0)


def _converted(node: ast.expr, words: list[str | float], depth: int) -> Formula:
    if depth > _DEEPEST_TREE:
        raise InputError(f"has more than the limit of {_DEEPEST_TREE} operations within each other")

    def each(*nodes: ast.expr) -> tuple[Formula, ...]:
        return tuple(_converted(own, words, depth + 1) for own in nodes)

    def word(named: ast.expr) -> str | float | None:
        return words[int(named.id[1:])] if isinstance(named, ast.Name) else None

    match node:
        case ast.Name() if isinstance(name := word(node), str):
            return _named(name, ())
        case ast.Name():
            return _folded(np.array(word(node), dtype=float))
        case ast.UnaryOp(op, operand) if type(op).__name__ in _OPERATIONS:
            return _folded(Applied(type(op).__name__, each(operand)))
        case ast.BinOp(base, ast.Pow(), power) if word(base) == "e" and not isinstance(
            word(power), float
        ):
            raise InputError("has a power of e; write exp(…), or give the parameter another name")
        case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if (
            type(sign).__name__ in _OPERATIONS
        ):
            return _folded(Applied(type(sign).__name__, each(left, right)))
        case ast.Subscript(value, index) if isinstance(inner := each(value)[0], Symbol):
            indices = each(*index.elts) if isinstance(index, ast.Tuple) else each(index)
            if indices and not inner.is_coordinate:
                return _named(inner.name, inner.indices + indices)  # J[i][j] is J[i,j]
        case ast.Call(function, arguments, []) if isinstance(name := word(function), str):
            return _folded(_call(name, each(*arguments)))
    raise InputError(f"is no arithmetic; {_HOW_TO_WRITE}")


def _named(name: str, indices: tuple[Formula, ...]) -> Formula:
    if (function := name.lower() if indices else name) in _FUNCTIONS:
        raise InputError(f"names the function {name} without round brackets; write {function}(…)")
    if name.lower() in _NO_NUMBERS:
        raise InputError(f"has {name}, which is no finite number; write one, or a parameter's name")
    return np.array(math.pi) if name in _PI else Symbol(name, indices)


def _call(name: str, arguments: tuple[Formula, ...]) -> Formula:
    if name not in (known := [*_FUNCTIONS, *COORDINATES]) and name not in _ALIASES:
        hint = f"write {name}*(…) for a product, {name}[i] for an index, or {', '.join(known)}"
        if near := difflib.get_close_matches(name.lower(), _FUNCTIONS, n=1, cutoff=0.7):
            hint = f"did you mean {near[0]}?"
        raise InputError(f"has the unknown function {shown(name)}; {hint}")
    rule = _ALIASES.get(name, name)
    if len(arguments) != (count := 1 if name in COORDINATES else len(_RULES[rule]) - 1):
        raise InputError(f"gives {name} {len(arguments)} arguments, but it takes {count}")
    return Symbol(name, arguments, True) if name in COORDINATES else Applied(rule, arguments)


def _folded(formula: Formula) -> Formula:
    """Worked out, if its arguments are numbers."""
    if isinstance(formula, Applied) and all(isinstance(a, np.ndarray) for a in formula.arguments):
        formula = evaluated(formula, np.empty(0))[0]
    if isinstance(formula, np.ndarray) and not np.isfinite(formula).all():
        raise InputError(_NOT_FINITE)
    return formula


def symbols_in(formula: Formula) -> Iterator[Symbol]:
    if isinstance(formula, Symbol):
        yield formula
    for part in getattr(formula, "arguments", getattr(formula, "indices", ())):
        yield from symbols_in(part)


def bound(formula: Formula, meaning: Callable[[Symbol, list[Floats]], Floats | Varied]) -> Formula:
    """With every symbol replaced by its `meaning`, given its indices, and constants worked out."""
    if isinstance(formula, Symbol):
        indices = [bound(index, meaning) for index in formula.indices]
        known = [index for index in indices if isinstance(index, np.ndarray)]
        if len(known) < len(indices):
            raise InputError(f"has a parameter in the index of {formula.name}; use i, j or numbers")
        return meaning(formula, known)
    if isinstance(formula, Applied):
        return _folded(Applied(formula.rule, tuple(bound(a, meaning) for a in formula.arguments)))
    return formula


def for_terms(formula: Formula, kept: Ints, renumbered: Callable[[Ints], Ints]) -> Formula:
    """A `bound` formula for only some of its terms, with other numbers for its parameters."""
    if isinstance(formula, Applied):
        arguments = (for_terms(own, kept, renumbered) for own in formula.arguments)
        return Applied(formula.rule, tuple(arguments))
    if isinstance(formula, Varied):
        numbers = formula.numbers
        return Varied(renumbered(numbers[kept] if numbers.size > 1 else numbers))
    assert isinstance(formula, np.ndarray)
    return formula[kept] if formula.size > 1 else formula


def evaluated(formula: Formula, parameters: Floats, sloped: bool = False) -> tuple[Floats, Slopes]:
    """Of a formula that is `bound`. Neither values nor slopes need be finite."""
    if isinstance(formula, Varied):
        return parameters[formula.numbers], [(formula.numbers, np.ones(()))] if sloped else []
    if not isinstance(formula, Applied):
        return np.asarray(formula), []
    function, *partials = _RULES[formula.rule]
    values, inner = zip(*(evaluated(a, parameters, sloped) for a in formula.arguments), strict=True)
    with np.errstate(all="ignore"):
        slopes = [
            (numbers, slope * partial(*values))
            for partial, own in zip(partials, inner, strict=True)
            for numbers, slope in own
        ]
        return np.asarray(function(*values), dtype=float), slopes
