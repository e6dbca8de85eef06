"""`Result.predict` after a quench."""

import pickle
import re

import numpy as np
import pytest
import reference
from dense_dynamics import evolved, ising_x, uniform

from hpc_mlehl import InputError, learn, load_result, measurements_from_means
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.runs.dynamics import after_a_plain_fit
from hpc_mlehl.runs.occasion import Occasion

RAMP = {"times": [0, 0.4, 1.5], "values": [0, 1.5, 0.5]}
SEEN = reference.translates(4, "X", "Y", "Z", "ZZ")
ASKED, LETTERS = ["Y0", "X0 Z3", "Z1 Y2 X3"], np.array([1, 2, 3])
COUPLED, DRIVEN, LOSS = uniform(4, ZZ=0.7), uniform(4, X=0.9), 0.15


def ramped(initial, time):
    return evolved(COUPLED, initial, time, DRIVEN, lambda t: np.interp(t, *RAMP.values()))


def faded(rho, time):
    return reference.means(rho, ASKED) * np.exp(-LOSS * time * LETTERS)


def fitted(*kinds, **options):
    """To a thermal state, and to quenches that lose contrast and are misread."""
    contrast = [0.9 * np.exp(-LOSS * time) for time in (0.4, 0.8)]
    lengths = np.array([len(label.split()) for label in SEEN])
    means = [reference.means(ramped("0+r1", time), SEEN) for time in (0.4, 0.8)]
    quench = {"initial": "0+r1", "controls": {"g": RAMP}, "decay": "loss", "readout": "misread"}
    thermal = reference.means(reference.gibbs(COUPLED | DRIVEN, 0.5), SEEN)
    tables = {
        "warm": (thermal, {"beta": 0.5, "controls": {"g": 1}}),
        "early": (means[0] * contrast[0] ** lengths, quench | {"time": 0.4}),
        "late": (means[1] * contrast[1] ** lengths, quench | {"time": 0.8}),
    }
    parameters = {"J": {"value": 0.7}, "w": {"start": 1, "min": 0}} | (
        {"loss": 0.1, "misread": {"value": 0.05}} if kinds[1:] else {}
    )
    experiment = {
        "parameters": parameters,
        "terms": [
            {"operator": "Zi Zj", "coefficient": "J"},
            {"operator": "Xi", "coefficient": "w * g"},
        ],
        "data": [
            {"name": kind, "file": measurements_from_means(SEEN, tables[kind][0])} | tables[kind][1]
            for kind in kinds
        ],
    }
    return learn(experiment, tol=1e-6, **options)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    fitted("early", "late", "warm", out=(out := tmp_path_factory.mktemp("quench") / "run"))
    return pickle.loads(pickle.dumps(load_result(out)))


@pytest.fixture(scope="module")
def plain():
    terms = reference.random_terms(reference.translates(4, "X", "Z", "XY", "ZZ"), 0)
    means = reference.means(reference.gibbs(terms, 0.5), list(terms))
    return terms, learn(measurements_from_means(list(terms), means), beta=0.5, tol=1e-7)


def test_the_first_data_set_is_the_default_with_its_decay_but_without_its_readout(result):
    assert result.predict(ASKED) == pytest.approx(faded(ramped("0+r1", 0.4), 0.4), abs=1e-5)
    assert result.predict(ASKED, initial="-1") == pytest.approx(
        faded(ramped("-1-1", 0.4), 0.4), abs=1e-5
    )


def test_times_have_a_row_each_and_may_lie_past_the_data(result, caplog):
    times = [1.5, 0, 0.3, 1.5]
    expected = [faded(ramped("0+r1", time), time) for time in times]
    assert result.predict(ASKED, time=times) == pytest.approx(np.array(expected), abs=1e-5)
    assert result.predict(["2*Z0 + 1"], time=[0]).tolist() == [[pytest.approx(3)]]
    assert not caplog.records


def test_another_data_set_or_other_controls(result):
    warm = reference.means(reference.gibbs(COUPLED | DRIVEN, 0.5), SEEN)
    assert result.predict(SEEN, data_set="warm") == pytest.approx(warm, abs=1e-5)
    late = faded(ramped("0+r1", 0.8), 0.8)
    assert result.predict(ASKED, data_set=1) == pytest.approx(late, abs=1e-5)
    steady = evolved(COUPLED | DRIVEN, "0+r1", 3)
    found = result.predict(ASKED, time=3, controls={"g": 1})
    assert found == pytest.approx(faded(steady, 3), abs=2e-5)
    found = result.predict(ASKED, initial="0+r1", time=3, data_set=-1)
    assert found == pytest.approx(reference.means(steady, ASKED), abs=2e-5)


def test_a_time_turns_to_the_first_quench_behind_a_thermal_state():
    result = fitted("warm", "early")
    warm = reference.means(reference.gibbs(COUPLED | DRIVEN, 0.5), SEEN)
    assert result.predict(SEEN) == pytest.approx(warm, abs=1e-5)
    assert result.predict(ASKED, time=1) == pytest.approx(faded(ramped("0+r1", 1), 1), abs=1e-5)


def test_a_thermal_experiment_predicts_a_ramp():
    found = fitted("warm").predict(ASKED, initial="+l", time=1, controls={"g": RAMP})
    assert found == pytest.approx(reference.means(ramped("+l+l", 1), ASKED), abs=1e-5)


def test_a_plain_fit_predicts_dynamics_under_h_and_not_beta_h(plain):
    terms, result = plain
    expected = [reference.means(evolved(terms, "r0r0", time), ASKED) for time in (0.5, 2)]
    found = result.predict(ASKED, initial="r0", time=np.array([0.5, 2]))
    assert found == pytest.approx(np.array(expected), abs=5e-6)


def on_many_sites(terms, labels, time, tol):
    learned = Terms(list(terms), operators := parse_operators(list(terms)))
    values, occasion = np.array(list(terms.values())), Occasion("+", time, None, None)
    return after_a_plain_fit(learned, operators.sites_in_use, values, labels, tol, occasion)


def test_a_long_chain():
    found = on_many_sites(uniform(40, ZZ=0.7, Z=0.3), ["X0", "X20"], 0.9, 1e-6)
    assert found == pytest.approx(ising_x(0.9, 0.7, 0.3, [1, 2]), abs=1e-6)


def test_a_time_that_is_too_late_for_the_engine_is_named(monkeypatch, caplog):
    monkeypatch.setattr("hpc_mlehl.methods.quench.ladder.LARGEST_CLOSURE", 6)
    bonds = [(k, k + 1) for k in range(25) if k % 5 < 4] + [(k, k + 5) for k in range(20)]
    terms = {f"Z{a} Z{b}": 0.7 for a, b in bonds} | uniform(25, Y=0.3)
    on_many_sites(terms, ["X12"], [1e-3, 1], 1e-3)
    assert "cannot reach tol = 0.001 at 1 of 2 times, first at 1:" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"initial": "ud"}, "should be letters"),
        ({"initial": "010"}, "predict: initial = '010' has 3 letters, which do not divide the 4"),
        ({"time": [1, -0.5]}, "time = -0.5 should be finite and not negative"),
        ({"time": np.nan}, "should be finite"),
        ({"time": []}, "a sequence of one or more"),
        ({"time": [[1]]}, "a sequence of one or more"),
        ({"time": "soon"}, "should be a number"),
        ({"time": [1, 2]}, "controls.g ends at 1.5, before time = 2"),
        ({"time": 1e7, "controls": {"g": 1}}, "radians, past the limit"),
        ({"controls": {"G": 1}}, "no control 'G'; the fit has g"),
        ({"controls": 1}, "controls should be a dictionary"),
        ({"data_set": 3}, "from 0 to 2, or a name that just one has: early, late, warm"),
        ({"data_set": "warm", "time": 1}, "give both"),
        ({"tol": 0}, "tol"),
        ({"operators": ["Z4"]}, "the Hamiltonian's sites only"),
    ],
)
def test_refusals(result, arguments, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        result.predict(**{"operators": ASKED} | arguments)


def test_a_plain_fit_has_nothing_to_lend(plain):
    with pytest.raises(InputError, match="give both"):
        plain[1].predict(ASKED, initial="0")
    with pytest.raises(InputError, match="only an experiment has data sets"):
        plain[1].predict(ASKED, data_set=0)
