"""A result as text, HTML, tables and figures."""

import copy
import json
import math
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import reference

from hpc_mlehl import InputError, learn, measurements_from_means
from hpc_mlehl.runs.estimate import Estimate

SIGMA = 0.003
FIELDS = {"Z0": 0.1, "Z1": -0.2, "Z2": 0.3}
TERMS = {"X0": 0.7, "X1": 0.7, "X2": 0.7, **FIELDS, "Z0 Z1": -1.0, "Z1 Z2": -1.0}
LABELS = [*TERMS, "X0 X1", "Z0 Z2"]


def measured(beta, sigma=SIGMA):
    means = reference.means(reference.gibbs(TERMS, beta), LABELS)
    means += sigma * np.random.default_rng(0).normal(size=len(means))
    return measurements_from_means(LABELS, means, stderr=[sigma] * len(means) if sigma else None)


def fitted_experiment(sigma):
    formulas = {"Xi": "g", "Zi": "h[i]", "Zi Zj": "J"}
    return learn(
        {
            "parameters": {"g": 0.5, "J": {"value": -1}, "h": 0},
            "terms": [{"operator": o, "coefficient": c} for o, c in formulas.items()],
            "data": [
                {"file": measured(beta, sigma), "beta": beta, "name": rf"$\at$ {beta}"}
                for beta in (0.4, 0.8)
            ],
        }
    )


@pytest.fixture(scope="module")
def plain():
    return learn(measured(0.5), 0.5, ansatz=list(TERMS))


@pytest.fixture(scope="module")
def experiment():
    return fitted_experiment(SIGMA)


def test_the_text_has_the_status_and_parameters_with_errors(experiment):
    head, g, held, *fields = repr(experiment).split("\n  ")
    assert head.startswith("Result: converged, 5 parameters, 2 data sets, fit test p = ")
    assert (g, held, len(fields)) == (f"g = {experiment['g']}", "J = -1, held", 3)
    assert f">{experiment['g']}<" in experiment._repr_html_()


def test_many_terms_give_a_few_lines_and_text_stays_text(plain):
    labels = [f"<b{k}>" for k in range(5000)]
    summary = plain.summary | {"warnings": ["<script>"] * 100}
    large = replace(
        plain, operators=labels, coefficients=np.arange(5000.0), stderr=None, summary=summary
    )
    assert repr(large).endswith("<b4999> = 4999\n  and 4,992 smaller ones in .parameters")
    page = large._repr_html_()
    assert "&lt;b4999&gt;" in page
    assert "<b4" not in page
    assert "<script" not in page
    assert len(page) < 3000


def test_names_are_looked_up_and_iterated(plain, experiment):
    assert all(name in experiment for name in ["g", "h[ 1 ]", "Z1 Z0"])
    assert not any(name in experiment for name in ["Y0", "h", "", "X7", 0, None])
    assert list(experiment) == ["g", "J", "h[0]", "h[1]", "h[2]"]
    assert list(plain) == plain.operators
    with pytest.raises(TypeError, match="takes a name"):
        plain[0]


def test_an_estimate_survives_copies_and_prints_with_its_error():
    estimate = Estimate(1.3762, 0.069)
    pickled = [pickle.loads(pickle.dumps(estimate, protocol)) for protocol in (0, 5)]
    for own in [copy.copy(estimate), copy.deepcopy(estimate), *pickled]:
        assert (own, own.stderr) == (1.3762, 0.069)
    assert str(estimate) == f"{estimate}" == "1.376(69)"
    assert f"{estimate:>12}" == "   1.376(69)"
    assert (f"{estimate:.2f}", json.dumps([estimate])) == ("1.38", "[1.3762]")
    assert [str(Estimate(*own)) for own in [(1, math.nan), (math.inf, 1)]] == ["1", "inf"]


def test_a_result_can_be_pickled_once_it_has_been_shown(plain, experiment):
    for result in (plain, experiment):
        before = repr(result), result["Z1"].stderr, len(result.parameters)
        own = pickle.loads(pickle.dumps(result))
        assert (repr(own), own["Z1"].stderr, len(own.parameters)) == before


def test_tables_of_an_experiment(experiment):
    assert experiment.to_dataframe().to_dict("list") == {
        "operator": experiment.operators,
        "coefficient": experiment.coefficients.tolist(),
        "stderr": experiment.stderr.tolist(),
    }
    parameters = experiment.to_dataframe("parameters").set_index("parameter")
    assert parameters.loc["g"].tolist() == [experiment["g"], experiment["g"].stderr, False]
    means = experiment.to_dataframe("means")
    colder = means[means.data_set == r"$\at$ 0.8"].set_index("operator").loc[LABELS]
    terms = dict(zip(experiment.operators, experiment.coefficients, strict=True))
    expected = reference.means(reference.gibbs(terms, 0.8), LABELS)
    np.testing.assert_allclose(colder.fitted, expected, atol=1e-6)
    np.testing.assert_allclose(colder.measured, measured(0.8).means)


def test_exact_data_have_no_errors_but_held_parameters():
    table = fitted_experiment(0).to_dataframe("parameters")
    assert table.stderr.isna().all()
    assert table.parameter[table.held].tolist() == ["J"]


def test_the_means_of_an_ordinary_run(plain):
    means, terms = plain.to_dataframe("means"), dict(plain.parameters)
    expected = reference.means(reference.gibbs(terms, 0.5), LABELS)
    np.testing.assert_allclose(means.fitted, expected, atol=1e-5)
    assert (means.stderr == SIGMA).all()


def test_tables_say_what_they_lack(plain, monkeypatch):
    for method in (plain.to_dataframe, plain.plot):
        with pytest.raises(InputError, match="'terms', 'parameters', 'means'"):
            method("coefficients")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        plain.to_dataframe()


def test_a_plot_has_a_panel_with_error_bars_for_each_family(plain):
    panels = {axes.get_title("left"): axes for axes in plain.plot().axes}
    assert list(panels) == ["X", "Z", "ZZ"]
    (bars,) = panels["Z"].containers[0].lines[2]
    value, stderr = plain["Z2"], plain["Z2"].stderr
    np.testing.assert_allclose(bars.get_segments()[2], [[2, value - stderr], [2, value + stderr]])


def test_an_experiment_shows_its_parameters_and_means_in_a_notebook(experiment):
    figure = experiment.plot()
    assert [axes.get_ylabel() for axes in figure.axes] == ["", *["mean", "residual / σ"] * 2]
    assert figure.subfigs[0].texts[0].get_text() == f"g = {experiment['g']}\nJ = -1, held"
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_result_loads_neither_matplotlib_nor_pandas():
    code = "import sys, hpc_mlehl.runs.result; exit(len({'matplotlib', 'pandas'} & {*sys.modules}))"
    assert subprocess.run([sys.executable, "-c", code], check=False, timeout=60).returncode == 0


@pytest.mark.parametrize(
    "options",
    [
        {"beta": 1.5},
        {"fix": "X0=0.7"},
        {"beta": 1.5, "ansatz": [["X0", "X1", "X2"], ["Z0 Z1", "Z1 Z2"], *([z] for z in FIELDS)]},
        {"state": "ground", "ansatz": [["X0", "X1", "X2"], ["Z0 Z1"], ["Z1 Z2"]]},
    ],
)
def test_the_covariance_of_a_plain_fit_is_that_of_its_response_to_the_noise(options):
    terms = {t: c for t, c in TERMS.items() if "state" not in options or t not in FIELDS}
    means = reference.means(reference.gibbs(terms, 1e4 if "state" in options else 1.5), [*terms])

    def fitted(change):
        data = measurements_from_means([*terms], means + change, shots=10**7)
        return learn(data, tol=1e-7, **options)

    noise, centre = np.diag(np.sqrt((1 - means**2) / 10**7)), fitted(0)
    moves = np.array([fitted(own).coefficients - centre.coefficients for own in noise])
    wanted = moves.T @ moves
    assert centre.covariance == pytest.approx(wanted, abs=0.05 * wanted.max())
