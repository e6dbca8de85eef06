"""Several data sets, readout rates, and formulas on clusters and in segments."""

import experiment_cases as cases
import numpy as np
import pytest
import reference
from experimenting import exact_means, family, ising, seen, sigmas, values
from solvers import Transferred

from hpc_mlehl import InputError, learn, measurements_from_means

TERMS = [family("Zi Zj", "J"), family("Xi", "g")]


def test_a_gibbs_state_gives_a_ground_state_its_scale():
    """The thermal data know nothing of K, and the ground state only of its ratio to the rest."""
    extra = dict.fromkeys(reference.translates(4, "Z"), 0.25)
    labels = [*ising(4), *extra]
    data = [
        {"file": seen(labels, ising(4), 0.8), "beta": 0.8, "controls": {"on": 0}},
        {"file": seen(labels, ising(4) | extra), "state": "ground", "controls": {"on": 1}},
    ]
    result = learn({"terms": [*TERMS, family("Zi", "on * K")], "data": data}, tol=1e-6)
    assert result.converged
    assert values(result) == pytest.approx({"J": 0.7, "g": -0.4, "K": 0.25}, abs=1e-5)
    assert [own.coefficients[-1] for own in result.data_sets] == pytest.approx([0, 0.25], abs=1e-5)


def test_unknown_temperatures_are_found_and_lower_the_errors():
    case = cases.temperatures(np.random.default_rng(0), sites=5)
    experiment = case.in_memory()
    joint, alone = learn(experiment), learn(experiment["data"][0]["file"], 1)
    assert joint.converged
    assert abs(sigmas(joint, case.truth)).max() < 3.5
    assert (joint.stderr < alone.stderr).all()
    assert [own.beta for own in joint.data_sets] == [1, joint["warm"], joint["cold"]]


def test_only_the_data_set_that_does_not_fit_fails_its_line():
    labels = [*ising(4), "Z1"]
    sets = [seen(labels, terms, 1, 10**5) for terms in (ising(4), ising(4) | {"Z1": 0.03})]
    result = learn({"terms": TERMS, "data": [{"file": own, "beta": 1} for own in sets]})
    assert result.data_sets[0].p_value > 0.5
    assert result.data_sets[1].p_value < 1e-6
    assert result.summary["data_sets"][1]["worst"]["operator"] == "Z1"


def test_each_data_set_has_a_readout_of_its_own():
    """A symmetric misreading shrinks a mean by 1 − 2p for each of its sites."""
    labels = [*ising(4), "X0 X1", "Z0 Z2"]
    weights, data = np.array([len(label.split()) for label in labels]), []
    for beta, rate, readout in [(1.0, 0.02, 0.02), (0.5, 0.06, "misread")]:
        means = reference.means(reference.gibbs(ising(4), beta), labels) * (1 - 2 * rate) ** weights
        data.append(
            {"file": measurements_from_means(labels, means), "beta": beta, "readout": readout}
        )
    result = learn({"terms": TERMS, "data": data}, tol=1e-6)
    assert values(result) == pytest.approx({"J": 0.7, "g": -0.4, "misread": 0.06}, abs=1e-5)


def test_both_readout_rates_from_raw_shots():
    case = cases.misread_atoms(np.random.default_rng(0), shots=40_000)
    result = learn(case.in_memory())
    assert result.converged
    assert abs(sigmas(result, case.truth)).max() < 3
    assert max(result[rate].stderr for rate in ("up", "down")) < 0.005


def test_exact_means_are_not_weighed_against_noisy_ones():
    sets = exact_means(ising(), 1), seen([*ising()], ising(), 1, shots=100)
    with pytest.raises(InputError, match="has no shots or stderr"):
        learn({"terms": TERMS, "data": [{"file": own, "beta": 1} for own in sets]})


def test_clusters_fit_a_formula_and_a_held_term_to_two_temperatures():
    grid = np.arange(25).reshape(5, 5)
    edges = [*zip(grid[:, :-1].flat, grid[:, 1:].flat, strict=True)]
    edges += zip(grid[:-1].flat, grid[1:].flat, strict=True)
    terms = {f"Z{a} Z{b}": -0.15 for a, b in edges}
    terms |= {f"Z{k}": 0.3 * np.exp(-(k % 5) / 2) for k in range(25)}
    data = [
        {"file": measurements_from_means([*terms], Transferred(cases.scaled(terms, b)).means)}
        | {"beta": name}
        for b, name in [(1.0, "cold"), (0.5, "warm")]
    ]
    positions = [(k % 5, k // 5) for k in range(25)]
    model = [family("Zi Zj", -0.15), family("Zi", "h * exp(-x(i) / xi)")]
    experiment = {"positions": positions, "parameters": {"xi": 1}, "terms": model, "data": data}
    result = learn(experiment, tol=1e-3)
    assert (result.status, result.summary["engine"]) == ("converged", "clusters")
    assert values(result) == pytest.approx({"h": 0.3, "xi": 2, "cold": 1, "warm": 0.5}, rel=2e-3)


def test_segments_give_the_values_and_errors_of_the_whole(native_patches):
    case = cases.fields(np.random.default_rng(0), sites=64)
    whole, cut = (learn(case.in_memory(), segment_size=size) for size in ("none", 32))
    assert (whole.converged, cut.converged, cut.summary["segments"]["count"]) == (True, True, 2)
    assert abs(sigmas(whole, case.truth)).max() < 4
    assert abs(sigmas(cut, values(whole))).max() < 0.1
    assert cut.stderr == pytest.approx(whole.stderr, rel=0.02)
