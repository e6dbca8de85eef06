"""The fit of any forward model, on a toy quench whose data come from the matrix exponential."""

import itertools
from functools import reduce

import numpy as np
import pytest
import reference
import toys
from scipy.stats import kstest

from hpc_mlehl import learn, measurements_from_means, measurements_from_shots

PAIRS = list(itertools.combinations(range(toys.SITES), 2))
FIELDS = reference.translates(toys.SITES, "X")
MEASURED = reference.translates(toys.SITES, *"XYZ", "ZZ", "XX", "YY")
TRUE, TIMES = {"h": 0.5, "J": 0.8, "alpha": 1.3}, (toys.TIME, 0.3)
TERMS = dict.fromkeys(FIELDS, 0.5) | {f"Z{i} Z{j}": 0.8 / (j - i) ** 1.3 for i, j in PAIRS}


@pytest.fixture(autouse=True)
def registered():
    toys.register()
    yield
    toys.unregister()


def means_at(time, terms=TERMS):
    return reference.means(toys.evolved(terms, time), MEASURED)


def exact(times=TIMES, terms=TERMS):
    return {time: measurements_from_means(MEASURED, means_at(time, terms)) for time in times}


def noisy(random, shots=4000, terms=TERMS):
    drawn = {t: 2 * random.binomial(shots, (1 + means_at(t, terms)) / 2) / shots - 1 for t in TIMES}
    return {t: measurements_from_means(MEASURED, m, shots=shots) for t, m in drawn.items()}


def raw(random, shots=4000):
    """All sites along X, Y or Z, so that many means share their shots."""
    bits = (np.arange(16)[:, None] >> np.arange(toys.SITES)[::-1]) & 1
    axes = [np.linalg.eigh(reference.SIGMA[letter])[1][:, ::-1] for letter in "XYZ"]
    turns = [reduce(np.kron, [axis] * toys.SITES) for axis in axes]
    recipes, sets = np.repeat(np.arange(3), 16)[:, None] * np.ones(toys.SITES, int), {}
    for time in TIMES:
        rho = toys.evolved(TERMS, time)
        counts = [random.multinomial(shots, (u.conj().T @ rho @ u).diagonal().real) for u in turns]
        sets[time] = measurements_from_shots(
            np.tile(bits, (3, 1)), recipes, counts=np.ravel(counts)
        )
    return sets


def fit(sets, start=None, **options):
    """The toy has one time, so a control scales H for the others."""
    terms = [
        {"operator": "Xi", "coefficient": "t * h"},
        {"operator": "Zi Zj", "on": "pairs", "coefficient": "t * J / r**alpha"},
    ]
    data = [{"file": own, "controls": {"t": time / toys.TIME}} for time, own in sets.items()]
    return learn(
        {"state": "toy-quench", "parameters": start, "terms": terms, "data": data}, **options
    )


@pytest.mark.parametrize("steepness", [0.4, 1, 5])
def test_a_formula_is_fitted_to_two_data_sets_within_the_tolerance_by_rough_slopes(
    steepness, monkeypatch
):
    monkeypatch.setattr(toys.TaylorQuench, "steepness", steepness)
    result = fit(exact(), tol=1e-6)
    assert result.converged
    assert reference.distance(result.coefficients, TERMS) < 1e-6
    assert 0 < result.summary["error_budget"]["taylor"] < 1e-6 < result.history["taylor_error"][1]


def test_a_model_that_cannot_be_refined_stalls_on_its_own_error(monkeypatch):
    monkeypatch.setattr(toys.TaylorQuench, "orders", (4, 6))
    result = fit(exact(), tol=1e-6)
    assert result.status == "stalled"
    assert "the taylor error" in result.summary["reason"]
    assert 1e-6 < reference.distance(result.coefficients, TERMS) < result.estimated_error


@pytest.mark.parametrize(("least", "status"), [(3.5, "stalled"), (-9, "converged")])
def test_a_false_minimum_is_left_or_not_called_converged(least, status, monkeypatch):
    monkeypatch.setattr(toys.TaylorQuench, "orders", (70, 70))
    start = {"h": {"start": 5.5, "min": least, "max": 6}, "J": {"value": 0.8}, "alpha": 1.3}
    result = fit(exact([toys.TIME]), start)
    assert (result.status, result.summary["starts"] > 1) == (status, True)
    assert (reference.distance(result.coefficients, TERMS) < 1e-3) == result.converged


@pytest.mark.parametrize("shots", [None, 10**12])
def test_another_hamiltonian_with_the_same_means_is_not_called_converged(shots):
    """Only its own terms are measured, at one time, so the fit meets every mean at any root."""
    labels = reference.translates(toys.SITES, "X", "ZZ")
    terms = {label: 0.5 if "X" in label else -0.5 for label in labels}
    means = reference.means(toys.evolved(terms), labels)
    result = learn(
        measurements_from_means(labels, means, shots=shots), state="toy-quench", tol=1e-5
    )
    found = toys.evolved(dict(zip(labels, result.coefficients, strict=True)))
    assert reference.means(found, labels) == pytest.approx(means, abs=1e-4)
    assert reference.distance(result.coefficients, terms) > 0.05
    assert result.status == "stalled"
    assert "no more was measured than is fitted" in result.summary["reason"]


def test_an_open_direction_is_named_and_a_prior_closes_it():
    """Fields alone turn each spin on its own, so nothing that is measured sees the second one."""
    measured = [f"{letter}{site}" for letter in "YZ" for site in (0, 2, 3)]
    means = reference.means(toys.evolved(dict.fromkeys(FIELDS, 0.5)), measured)
    data = measurements_from_means(measured, means, shots=10**6)
    result = learn(data, state="toy-quench", ansatz=FIELDS)
    assert result.status == "stalled"
    assert result.summary["open"] == [{"changes": {"X1": 1.0}, "more": 0}]
    assert np.isnan(result["X1"])
    assert np.isinf(result.stderr).tolist() == [False, True, False, False]

    result = learn(data, state="toy-quench", ansatz=FIELDS, prior=2.0, tol=1e-4)
    assert result.converged
    assert result.coefficients == pytest.approx([0.5, 0, 0.5, 0.5], abs=1e-3)
    assert result["X1"].stderr == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("drawn", [noisy, raw])
def test_error_bars_cover_the_truth_and_p_values_are_uniform(drawn):
    random, sigmas, p_values = np.random.default_rng(1), [], []
    for _ in range(40):
        result = fit(drawn(random), TRUE, tol=1e-3)
        assert result.converged
        sigmas.append(
            [(result[name] - value) / result[name].stderr for name, value in TRUE.items()]
        )
        p_values.append(result.summary["goodness_of_fit"]["p_value"])
    assert np.sqrt(np.mean(np.square(sigmas), axis=0)) == pytest.approx([1, 1, 1], abs=0.25)
    assert kstest(p_values, "uniform").pvalue > 0.01


def test_shared_shots_change_the_error_bars():
    shared = fit(raw(np.random.default_rng(2)), TRUE)
    apart = {
        time: measurements_from_means(own.operators, own.measured, shots=4000)
        for time, own in zip(TIMES, shared.data_sets, strict=True)
    }
    assert abs((shared.stderr / fit(apart, TRUE).stderr) ** 2 - 1).max() > 0.2


def test_a_missing_term_fails_the_fit_test():
    result = fit(noisy(np.random.default_rng(3), terms=TERMS | {"Z1": 0.15}))
    assert result.summary["goodness_of_fit"]["p_value"] < 1e-4
