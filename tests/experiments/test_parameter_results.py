"""What a fit says of its parameters: errors, bounds, open combinations and misfits."""

import csv

import numpy as np
import pytest
import reference
import support
from experimenting import family, ising, seen

from hpc_mlehl import learn

SHOTS = 10**5
FIELD = family("Xi", "g")


def data(terms=None, labels=()):
    return seen([*ising(4), *labels], terms or ising(4), 1, SHOTS)


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_covariance_is_the_inverse_information_and_reaches_each_coefficient(tmp_path):
    def terms(coupling, slope, field):
        bonds = {f"Z{k} Z{k + 1}": coupling * np.exp(slope * k) for k in range(3)}
        return ising(4, field=field) | bonds

    def slopes_of(function, point, step=1e-5):
        return np.array([function(point + s) - function(point - s) for s in step * np.eye(3)]) / (
            2 * step
        )

    def means(point):
        return reference.means(reference.gibbs(terms(*point), 1), [*ising(4)])

    point, model = np.array([0.7, -0.2, -0.4]), [family("Zi Zj", "J * exp(s * i)"), FIELD]
    starts = {"J": 0.5, "s": 0, "g": 0}
    result = learn(data(terms(*point)), 1, terms=model, parameters=starts, out=tmp_path)
    slopes = slopes_of(means, point)
    covariance = np.linalg.inv(SHOTS * slopes / (1 - means(point) ** 2) @ slopes.T)
    assert result.covariance == pytest.approx(covariance, rel=0.02)
    carried = slopes_of(lambda near: np.array([*terms(*near).values()]), point)
    errors = np.sqrt(np.diag(carried.T @ covariance @ carried))
    assert support.column(tmp_path / "coefficients.csv", "stderr") == pytest.approx(
        errors, rel=0.01
    )
    listed, table = rows(tmp_path / "parameters.csv"), rows(tmp_path / "covariance.csv")
    assert [row["parameter"] for row in listed] == [*starts]
    assert [float(row["value"]) for row in listed] == pytest.approx(point, abs=1e-3)
    assert [float(row["stderr"]) ** 2 for row in listed] == pytest.approx(
        np.diag(result.covariance)
    )
    assert [[float(row[name]) for name in starts] for row in table] == result.covariance.tolist()


@pytest.mark.parametrize(("formula", "ratio"), [("a + 2 * b", -0.5), ("a - b", 1)])
def test_an_open_combination_is_named_and_gets_no_number(formula, ratio, tmp_path):
    result = learn(data(), 1, terms=[family("Zi Zj", formula), FIELD], out=tmp_path)
    assert result.status == "stalled"
    assert result.summary["open"][0]["changes"] == pytest.approx({"a": 1, "b": ratio})
    assert "a joint change of a, b" in result.summary["reason"]
    assert [row["value"] == "nan" for row in rows(tmp_path / "parameters.csv")] == [
        True,
        True,
        False,
    ]
    assert result.coefficients == pytest.approx([*ising(4).values()], abs=1e-3)
    assert np.isfinite(result.stderr).all()


def test_a_free_temperature_beside_a_free_scale_is_open():
    terms = [family("Zi Zj", "J"), FIELD]
    result = learn({"terms": terms, "data": [{"file": data(), "beta": "b"}]})
    assert result.status == "stalled"
    assert set(result.summary["open"][0]["changes"]) == {"J", "g", "b"}


def test_an_exponent_that_runs_away_is_open():
    model = [family("Zi Zj", "J / r**a", "pairs"), FIELD]
    result = learn(data(labels=["Z0 Z2", "Z1 Z3"]), 1, terms=model, parameters={"J": 1, "a": 2})
    assert np.isnan(result["a"]) or result["a"].stderr > result["a"]
    assert result["J"] == pytest.approx(0.7, abs=2e-3)


def test_a_bound_is_named_and_the_misfit_widens_the_errors(tmp_path):
    given = {"J": {"start": 0, "max": 0.66}}
    result = learn(data(), 1, terms=[family("Zi Zj", "J"), FIELD], parameters=given, out=tmp_path)
    assert (result["J"], result.summary["on_bound"]) == (0.66, ["J"])
    assert any("on a bound, with J = 0.66" in warning for warning in result.warnings)
    squares = np.sum(result.data_sets[0].residuals ** 2)
    assert result.summary["widening"] == pytest.approx(np.sqrt(squares / (7 - 1)), rel=0.1)
    assert any("Widened by the misfit" in warning for warning in result.warnings)
    field = rows(tmp_path / "parameters.csv")[1]
    widened = float(field["stderr"]) * result.summary["widening"]
    assert float(field["widened_stderr"]) == pytest.approx(widened)


def test_a_prior_is_weighed_against_the_data():
    model = [family("Zi Zj", "J"), family("Xi", -0.4)]
    free = learn(data(), 1, terms=model)["J"]
    given = {"J": {"start": 0.69, "prior": free.stderr}}
    found = learn(data(), 1, terms=model, parameters=given)["J"]
    assert found == pytest.approx((0.69 + free) / 2, abs=0.1 * free.stderr)
    assert found.stderr == pytest.approx(free.stderr / np.sqrt(2), rel=0.02)


def test_a_fit_that_is_cut_short_blames_neither_the_model_nor_its_minimum():
    means, starts = seen(["X0", "X1", "Z0 Z1"], ising(4), 1), {"J": 0, "g": 0}
    model = [family("Zi Zj", "J"), FIELD]
    result = learn(means, 1, lattice="chain:4", terms=model, parameters=starts, max_iterations=0)
    assert result.warnings == [result.summary["reason"]]
    assert 1 < result.estimated_error < 1e3


def test_means_of_zero_give_parameters_of_zero():
    result = learn(seen([*ising(4)], ising(4), 0), 1, terms=[family("Zi Zj", "J"), FIELD])
    assert result.converged
    assert result.coefficients == pytest.approx(np.zeros(7), abs=1e-12)
