import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpc_mlehl import InputError
from hpc_mlehl.model.formula import Varied, bound, evaluated, parsed

NAMES = ("a", "b", "c")


def at(text, point):
    """The value and the gradient in a, b and c."""
    formula = bound(parsed(text), lambda symbol, _: Varied(np.array(NAMES.index(symbol.name))))
    value, slopes = evaluated(formula, np.array(point, dtype=float), sloped=True)
    gradient = np.zeros(len(NAMES))
    for number, slope in slopes:
        gradient[number] += slope
    return float(value), gradient


# Smooth and of moderate size everywhere, so that any nesting is too.
SMOOTH = {
    "({0} + {1})": lambda u, v: u + v,
    "({0} - {1})": lambda u, v: u - v,
    "(-{0} * tanh({1}))": lambda u, v: -u * math.tanh(v),
    "({0} / (2 + sin({1})))": lambda u, v: u / (2 + math.sin(v)),
    "((2 + cos({0})) ^ sin({1}))": lambda u, v: (2 + math.cos(u)) ** math.sin(v),
    "(sqrt(1 + {0}**2) - exp(-{1}²))": lambda u, v: math.hypot(1, u) - math.exp(-v * v),
    "atan2({0}, 2 + cos({1}))": lambda u, v: math.atan2(u, 2 + math.cos(v)),
}
LEAVES = st.sampled_from(
    [(name, lambda point, k=k: point[k]) for k, name in enumerate(NAMES)]
    + [(text, lambda _, n=n: n) for text, n in [("2", 2), (".5", 0.5), ("pi", math.pi)]]
)


def joined(form, left, right):
    return form.format(left[0], right[0]), lambda p: SMOOTH[form](left[1](p), right[1](p))


FORMULAS = st.recursive(
    LEAVES, lambda own: st.builds(joined, st.sampled_from(list(SMOOTH)), own, own), max_leaves=8
)


def assert_agrees(text, function, point):
    value, gradient = at(text, point)
    steps = 1e-6 * np.eye(len(NAMES))
    differences = [(function(point + step) - function(point - step)) / 2e-6 for step in steps]
    assert value == pytest.approx(function(point), abs=1e-12)
    assert gradient == pytest.approx(differences, rel=1e-5, abs=1e-6)


@given(FORMULAS, st.tuples(*[st.floats(-2, 2)] * 3))
def test_values_and_slopes_of_nested_formulas(formula, point):
    assert_agrees(*formula, np.array(point))


def test_value_and_slope_of_each_function():
    own = {"ln": math.log, "abs": abs, "arcsin": math.asin, "sign": lambda a: 1}
    own |= {name: getattr(math, name) for name in ("sqrt", "exp", "log", "log2", "log10")}
    own |= {name: getattr(math, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")}
    own |= {name: getattr(math, name) for name in ("sinh", "cosh", "tanh", "floor", "ceil")}
    point = np.array([0.3, 1.7, -0.6])
    for name, function in own.items():
        assert_agrees(f"{name}(a)", lambda p, f=function: f(p[0]), point)
    for name, function in {"min": min, "max": max, "pow": pow, "atan2": math.atan2}.items():
        assert_agrees(f"{name}(b, c)", lambda p, f=function: f(p[1], p[2]), point)
    assert_agrees("b % a + b // a + abs(c)", lambda p: sum(divmod(p[1], p[0])) - p[2], point)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-a^2", -4),
        ("2^b^2", 512),
        ("1/a/b", 1 / 6),
        ("1 + a^2*b", 13),
        ("b/a² − a⁻¹", 0.25),
        ("2·a × b", 12),
        ("007 + 1E1", 17),
        ("Pi/π", 1),
        ("a +\n b", 5),
        ("(sqrt(a)**2 == a) + (sqrt(a)**2 <= a) + (sqrt(a)**2 > a) + (a < b)", 3),
    ],
)
def test_formulas_as_people_type_them(text, value):
    assert at(text, [2, 3, 0])[0] == pytest.approx(value)


def test_indices_in_any_brackets_are_the_same():
    assert parsed("J[i][j]") == parsed("J[i, j]") == parsed("J[i,j]")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2J", r"every \*"),
        ("2j", r"every \*"),
        ("0,5*J", "decimal point"),
        ("", "no arithmetic"),
        ("h[()]", "no arithmetic"),
        ("sqr(2)", "did you mean sqrt"),
        ("h(i)", r"h\[i\] for an index"),
        ("Exp[-r]", r"write exp\("),
        ("e^(-r/xi)", r"write exp\("),
        ("max(1)", "it takes 2"),
        ("inf", "no finite number"),
        ("__import__('os')", "the character"),
        ("a.real", "the character"),
        ("[a for a in b]", "no arithmetic"),
        ("9**9**9**9", "not finite"),
        ("1e999", "not finite"),
        ("a/(1/0)", "not finite"),
        pytest.param("(" * 500 + "a" + ")" * 500, "deeper than the limit", id="brackets"),
        pytest.param("-" * 1900 + "a", "limit|no arithmetic", id="signs"),
        pytest.param("a^" * 900 + "a", "limit|no arithmetic", id="powers"),
        pytest.param("a" + "[1]" * 600, "limit", id="indices"),
        pytest.param("a+" * 10**5, "longer than the limit", id="length"),
    ],
)
def test_refused_formulas(text, message):
    with pytest.raises(InputError, match=message):
        parsed(text)


def test_the_deepest_formula_is_evaluated_and_can_be_sent_to_other_ranks():
    text = "+".join("a" * 150)
    assert at(text, [1, 0, 0])[0] == 150
    assert pickle.loads(pickle.dumps(parsed(text))).rule == "Add"


@given(st.text("ae1.+-*/^%()[],<=²_ ", max_size=12))
def test_any_text_is_a_formula_or_a_message(text):
    try:
        parsed(text)
    except InputError as error:
        message = str(error)
        assert ";" in message or "not finite" in message
