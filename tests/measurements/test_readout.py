"""Misread bits, against the Born rule with the flips applied to its probabilities."""

import itertools
from functools import reduce

import numpy as np
import pytest
import reference
import support

from hpc_mlehl import (
    InputError,
    learn,
    load_result,
    measurements_from_means,
    measurements_from_shots,
    read_measurements,
)

UP, DOWN = np.array([0.01, 0.03, 0.02]), np.array([0.06, 0.04, 0.05])
RATES = {"flip_0_to_1": UP, "flip_1_to_0": DOWN}
TERMS = reference.random_terms(
    reference.translates(3, *"XYZ", *map("".join, itertools.product("XYZ", repeat=2))), 4, 0.3
)
RHO = reference.gibbs(TERMS, 1.0)
BITS = np.array(list(itertools.product((0, 1), repeat=3)))


def recorded_chances(basis, rho=RHO, up=UP, down=DOWN):
    vectors = reduce(np.kron, [np.linalg.eigh(-reference.SIGMA[a])[1] for a in basis])
    flips = reduce(np.kron, [[[1 - p, q], [p, 1 - q]] for p, q in zip(up, down, strict=True)])
    return flips @ np.einsum("ia,ij,ja->a", vectors.conj(), rho, vectors).real


def recorded_means(labels, **device):
    means = []
    for label in labels:
        letters = {int(factor[1:]): factor[0] for factor in label.split()}
        chances = recorded_chances([letters.get(site, "Z") for site in range(3)], **device)
        means.append(chances @ (1 - 2 * BITS[:, list(letters)]).prod(axis=1))
    return np.array(means)


def raw_shots(tally):
    bases = list(itertools.product(range(3), repeat=3))
    counts = [tally(recorded_chances(["XYZ"[a] for a in basis])) for basis in bases]
    return measurements_from_shots(
        np.tile(BITS, (27, 1)), np.repeat(bases, 8, axis=0), counts=np.ravel(counts)
    )


def test_raw_shots_are_corrected_and_otherwise_say_so():
    data = raw_shots(lambda chances: np.round(1e12 * chances))
    result = learn(data, 1.0, ansatz=list(TERMS), readout=RATES, tol=1e-8)
    assert reference.distance(result.coefficients, TERMS) < 1e-7
    assert result.warnings == []
    assert result.summary["goodness_of_fit"]["p_value"] > 0.5
    naive = learn(data, 1.0, ansatz=list(TERMS))
    assert reference.distance(naive.coefficients, TERMS) > 0.1
    assert sum("perfect readout" in warning for warning in naive.warnings) == 1


def test_raw_shots_supply_the_substrings_that_an_ansatz_lacks():
    terms = {"X0": 0.4, "X1": -0.2, "X2": 0.3, "Z0 Z1": 0.5, "Z0 Z1 Z2": -0.3}
    rho, bases = reference.gibbs(terms, 1.0), ["XXX", "ZZZ"]
    counts = np.round([1e12 * recorded_chances(basis, rho) for basis in bases]).ravel()
    recipes = np.repeat([[0, 0, 0], [2, 2, 2]], 8, axis=0)
    data = measurements_from_shots(np.tile(BITS, (2, 1)), recipes, counts=counts)
    result = learn(data, 1.0, ansatz=list(terms), readout=RATES, tol=1e-8)
    assert reference.distance(result.coefficients, terms) < 1e-7


def test_means_counts_and_sums_are_corrected(tmp_path):
    labels, means = list(TERMS), recorded_means(TERMS)
    counts = np.round(1e12 * np.column_stack([1 + means, 1 - means]) / 2).ravel()
    table = support.write_table(
        tmp_path / "counts.csv",
        operator=np.repeat(labels, 2),
        outcome=[1, -1] * len(labels),
        count=counts.astype(int),
    )
    for data in (measurements_from_means(labels, means), table):
        result = learn(data, 1.0, readout=RATES, tol=1e-8)
        assert reference.distance(result.coefficients, TERMS) < 1e-7

    terms = {"X0 X1 + 0.5*Z0 Z1": 0.4, "X0": 0.1, "X1": 0.2, "Sz0": -0.3, "Z1": 0.2, "Z2": 0.1}
    strings = ["X0 X1", "Z0 Z1", "X0", "X1", "Z0", "Z1", "Z2"]
    xx, zz, *single = recorded_means(strings, rho=reference.gibbs(terms, 1.0))
    data = measurements_from_means(
        list(terms), [xx + zz / 2, *np.multiply(single, [1, 1, 0.5, 1, 1])]
    )
    assert reference.distance(learn(data, 1.0, readout=RATES, tol=1e-8).coefficients, terms) < 1e-7


def test_missing_operators_are_named_unless_the_rates_are_equal():
    terms = {"X0": 0.4, "X1": -0.2, "X2": 0.3, "Z0 Z1": 0.5, "Z1 Z2": -0.3}
    equal = {"rho": reference.gibbs(terms, 1.0), "up": [0.03] * 3, "down": [0.03] * 3}
    data = measurements_from_means(list(terms), recorded_means(terms, **equal))
    assert reference.distance(learn(data, 1.0, readout=0.03, tol=1e-8).coefficients, terms) < 1e-7
    with pytest.raises(InputError, match="needs the means of Z0, Z1, Z2, which are missing"):
        learn(data, 1.0, readout=RATES)


def test_the_calibrations_noise_is_that_of_finite_differences():
    data = measurements_from_means(list(TERMS), recorded_means(TERMS))
    result = learn(data, 1.0, readout={**RATES, "shots": 10**6}, tol=1e-9)
    variances = 0
    for name, site in itertools.product(RATES, range(3)):
        error = np.sqrt(RATES[name] * (1 - RATES[name]) / 10**6) * np.eye(3)[site]
        moved = learn(data, 1.0, readout={**RATES, name: RATES[name] + error}, tol=1e-9)
        variances = variances + (moved.coefficients - result.coefficients) ** 2
    np.testing.assert_allclose(result.stderr, np.sqrt(variances), rtol=0.01)


@pytest.mark.parametrize("calibration", [None, 1000])
def test_the_error_bars_cover_the_truth(calibration):
    rng, scores = np.random.default_rng(1), []
    for _ in range(40):
        rates = RATES
        if calibration:
            rates = {k: rng.binomial(calibration, p) / calibration for k, p in RATES.items()}
            rates["shots"] = calibration
        data = raw_shots(lambda chances: rng.multinomial(5000, chances))
        result = learn(data, 1.0, ansatz=list(TERMS), readout=rates)
        scores.append((result.coefficients - list(TERMS.values())) / result.stderr)
    # Three standard deviations; a calibration has only six numbers, which all scores share.
    assert np.std(scores) == pytest.approx(1, abs=0.14 if calibration else 0.08)


@pytest.mark.parametrize("kind", [[], ["--shots", 10**6, "--raw"], ["--shots", 10**9, "--counts"]])
def test_simulated_data_are_misread(tmp_path, kind):
    terms = {"X0": 0.4, "X1": -0.2, "X2": 0.3, "Z0 Z1": 0.5, "Z1 Z2": -0.3}
    support.write_table(tmp_path / "h.csv", operator=list(terms), coefficient=list(terms.values()))
    rates = support.write_table(tmp_path / "rates.csv", site=range(3), **RATES)
    model = ["--coefficients", tmp_path / "h.csv", "--beta", 1, "--readout", rates]
    data = read_measurements(support.simulated(tmp_path / "c", *model, *kind) / "measurements.csv")
    means = [data.means[data.labels.index(label)] for label in terms]
    expected = recorded_means(terms, rho=reference.gibbs(terms, 1.0))
    np.testing.assert_allclose(means, expected, atol=4e-3 if kind else 1e-9)


def test_the_command_records_the_rates(tmp_path, capsys):
    (tmp_path / "rates.csv").write_text(
        "Site;flip_1_to_0;flip_0_to_1;shots\n1;5%;1%;900\n0;0,04;0,02;800"
    )
    options = ["--sites", 2, "--beta", 1, "--shots", 1000, "--raw"]
    case = support.simulated(tmp_path / "case", *options, "--readout", tmp_path / "rates.csv")
    assert support.column(case / "readout.csv", "shots").tolist() == [800, 900]
    (tmp_path / "run.toml").write_text("readout = 'rates.csv'")
    learning = ["learn", case / "measurements.csv", "--beta", 1, "--out"]
    assert support.mlehl(*learning, tmp_path / "run", "--config", tmp_path / "run.toml") == 0
    recorded = load_result(tmp_path / "run").summary["readout"]
    assert recorded["flip_1_to_0"] == pytest.approx([0.04, 0.045, 0.05])
    assert recorded["calibration_shots"] == 800
    assert "perfect readout" not in capsys.readouterr().err
    assert support.mlehl(*learning, tmp_path / "naive") == 0
    assert capsys.readouterr().err.count("perfect readout") == 1


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,2,3\n1,1,1", "line 2: .* write 0.02 or 2%"),
        ("0,0.98,0.97\n1,0.99,0.95", "chance of a wrong bit"),
        ("0,0.01,0.02\n0,0.01,0.02", "line 3: .* stands twice"),
        ("1,0.01,0.02\n2,0.01,0.02", "no rates for the site 0"),
    ],
)
def test_bad_rates_name_their_cause(tmp_path, rows, message):
    (tmp_path / "rates.csv").write_text(f"site,flip_0_to_1,flip_1_to_0\n{rows}\n")
    with pytest.raises(InputError, match=message):
        learn(measurements_from_means(["Z0", "Z1"], [0.1, 0.2]), readout=tmp_path / "rates.csv")
