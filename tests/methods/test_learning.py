import numpy as np
import pytest
import reference
import scipy.optimize
import support

from hpc_mlehl import learn, measurements_from_means


def truth_of(case):
    return support.column(case / "truth.csv")


@pytest.mark.parametrize("beta", [0.01, 1, 5])
@pytest.mark.parametrize("start", ["zero", "random"])
def test_newton_reaches_rounding_in_tens_of_iterations(tmp_path, beta, start):
    terms = reference.random_chain(5, seed=2)
    result = learn(support.exact_data(tmp_path, terms, beta), beta, tol=1e-10, start=start)
    assert result.converged
    assert result.iterations <= 25
    assert reference.distance(result.coefficients, terms) <= 1e-10


@pytest.mark.parametrize("method", ["qlg", "qlg-plain"])
@pytest.mark.parametrize("start", ["zero", "random"])
def test_the_papers_rules_reach_the_truth(small, method, start):
    result = learn(small[0], 1.0, method=method, start=start, tol=1e-6, max_iterations=3000)
    assert result.converged
    assert reference.distance(result.coefficients, small[1]) <= 1e-6


@pytest.mark.parametrize("state", [{"beta": 1.0}, {"state": "ground"}])
def test_a_random_start_is_not_the_simulated_truth_of_the_same_seed(tmp_path, state):
    ((name, value),) = state.items()
    case = support.simulated(tmp_path, "--sites", 6, f"--{name}", value, "--seed", 3)
    options = {"method": "qlg", "start": "random", "seed": 3, "max_iterations": 0, **state}
    start = learn(case / "measurements.csv", **options).coefficients
    assert abs(np.corrcoef(start, support.column(case / "truth.csv"))[0, 1]) < 0.4


def test_a_random_start_follows_its_seed(small):
    first, again, other = (
        learn(small[0], 1.0, start="random", seed=seed, max_iterations=0).coefficients
        for seed in (1, 1, 2)
    )
    assert first.tolist() == again.tolist() != other.tolist()


@pytest.mark.parametrize("method", ["qlg", "qlg-plain"])
def test_too_high_a_rate_is_reported_with_the_best_point(small, method):
    result = learn(small[0], 1.0, method=method, rate=30.0)
    assert result.status == "stalled"
    assert "--rate" in result.summary["reason"]
    assert reference.distance(result.coefficients, small[1]) <= 1


def test_without_beta_the_coefficients_are_those_of_beta_h(tmp_path):
    terms = reference.random_chain(3, seed=0)
    result = learn(support.exact_data(tmp_path, terms, 2.5), tol=1e-8)
    assert reference.distance(result.coefficients / 2.5, terms) < 1e-8
    assert any("βH" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("seed", "beta", "tol"),
    [(0, 0.2, 1e-7), (1, 1, 1e-2), (2, 1, 1e-6), (3, 2, 1e-4), (4, 4, 1e-2)],
)
def test_converged_means_within_tolerance(tmp_path, seed, beta, tol):
    options = ["--model", "solvable", "--sites", 40, "--beta", beta, "--seed", seed]
    case = support.simulated(tmp_path, *options)
    result = learn(case / "measurements.csv", beta, tol=tol)
    assert result.converged
    assert reference.distance(result.coefficients, truth_of(case)) <= result.estimated_error <= tol


@pytest.mark.parametrize(
    "labels",
    [
        reference.translates(9, "X", "ZZ", "XZY"),
        [*reference.translates(9, "X", "ZZ"), "Z0 Y6"],
        [*reference.translates(9, "Z"), *(f"X{i} X{i + 1} + 0.5*Y{i} Y{i + 1}" for i in range(8))],
    ],
    ids=["three-local", "long range", "composite"],
)
def test_purification_learns_any_local_terms(tmp_path, labels):
    terms = reference.random_terms(labels, seed=0, scale=0.4)
    result = learn(support.exact_data(tmp_path, terms, 1), 1.0, engine="purification", tol=1e-5)
    assert result.converged
    assert reference.distance(result.coefficients, terms) <= 1e-5


def test_terms_that_nearly_cancel_over_the_whole_chain(tmp_path):
    labels = [f"Z{i} - Z{i + 1}" for i in range(149)]
    truth = np.sin(np.arange(1, 150) * np.pi / 150) * 3 + 0.1 * (-1) ** np.arange(149)
    fields = np.diff(truth, prepend=0, append=0)
    path = support.write_table(tmp_path / "m.csv", operator=labels, mean=np.diff(np.tanh(fields)))
    result = learn(path, 1.0, tol=1e-2)
    assert result.converged
    assert reference.distance(result.coefficients, truth) <= 1e-2


def test_exact_patches_agree_with_purified_ones(chain):
    options = {"patch_size": 6, "cutoff": 1, "max_iterations": 3}
    exact, purified = (
        learn(chain / "measurements.csv", 1.0, engine=engine, **options).coefficients
        for engine in ("exact", "purification")
    )
    assert reference.distance(exact, purified) < 0.02


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cutoff": 1}, "cut-off"),
        ({"patch_size": 7}, "cut-off"),
        ({"max_bond": 5}, "bond dimension 5"),
    ],
)
def test_a_limit_that_tol_cannot_pass_is_named(chain, options, cause):
    result = learn(chain / "measurements.csv", 1.0, tol=1e-7, **options)
    assert result.status == "stalled"
    assert cause in result.summary["reason"]
    assert 1e-7 < reference.distance(result.coefficients, truth_of(chain)) < result.estimated_error


def test_a_tolerance_below_rounding_is_not_claimed(small):
    result = learn(small[0], 1.0, tol=1e-17)
    assert result.status == "stalled"
    assert "rounding" in result.summary["reason"]
    assert reference.distance(result.coefficients, small[1]) < 1e-13


@pytest.mark.parametrize(
    "means",
    [{"X0": 0.8, "Z0": 0.8}, {"Z0": 1.0, "X1": 0.2}, {"X0 X1": 0.6, "Y0 Y1": 0.6, "Z0 Z1": 0.6}],
)
@pytest.mark.parametrize("engine", ["exact", "purification"])
def test_means_of_no_gibbs_state_end_unbounded(tmp_path, means, engine):
    path = support.write_table(tmp_path / "m.csv", operator=[*means], mean=[*means.values()])
    result = learn(path, 1.0, tol=0.1, engine=engine)
    assert result.status == "unbounded"
    assert np.isfinite(result.coefficients).all()


def test_means_of_zero_give_no_hamiltonian(tmp_path):
    result = learn(support.write_table(tmp_path / "m.csv", operator=["X0", "Z1"], mean=[0, 0]), 1.0)
    assert result.converged
    assert not result.coefficients.any()


@pytest.mark.parametrize("method", ["newton", "qlg"])
def test_three_outcomes_come_back_to_the_users_operators(tmp_path, method):
    terms = reference.random_terms(["X0 X1 + Y0 Y1", "Z1 + Z2", "X2", "Z0", "Y1 X2"], 0, 0.5)
    rho = reference.gibbs(terms, 1)
    rows = [(k, *pair) for k in terms for pair in reference.outcome_probabilities(rho, k).items()]
    labels, outcomes, counts = zip(*rows, strict=True)
    path = support.write_table(tmp_path / "c.csv", operator=labels, outcome=outcomes, count=counts)
    result = learn(path, 1.0, method=method, tol=1e-8)
    assert result.converged
    assert reference.distance(result.coefficients, terms) < 1e-8


@pytest.mark.parametrize("method", ["newton", "qlg-plain"])
def test_operators_that_share_a_projector_are_pooled(tmp_path, method):
    """Z0 Z1 is the square of Z0 + Z1 but for constants, and here the two disagree."""
    counts = np.array([30, 50, 20, 70, 130])
    labels, outcomes = ["Z0 + Z1"] * 3 + ["Z0 Z1"] * 2, [-2, 0, 2, -1, 1]
    path = support.write_table(tmp_path / "c.csv", operator=labels, outcome=outcomes, count=counts)

    def cost(values):
        rho = reference.gibbs(dict(zip(labels[2:4], values, strict=True)), 1)
        found = [reference.outcome_probabilities(rho, label).values() for label in labels[2:4]]
        return -counts @ np.log([*found[0], *found[1]])

    best = scipy.optimize.minimize(cost, [0, 0], method="Nelder-Mead", options={"xatol": 1e-9})
    result = learn(path, 1.0, method=method, tol=1e-8)
    assert result.converged
    np.testing.assert_allclose(result.coefficients, best.x, atol=1e-6)


def test_the_truth_only_adds_delta_mu(small, tmp_path):
    labels, values = [*small[1]][::-1], [*small[1].values()][::-1]
    # Other order, other units, and a term that the fit lacks.
    labels, values = [*(f"2*{label}" for label in labels), "X0 X4"], [*np.divide(values, 2), 0.5]
    truth = support.write_table(tmp_path / "t.csv", operator=labels, coefficient=values)
    blind, told = learn(small[0], 1.0, tol=1e-9), learn(small[0], 1.0, tol=1e-9, truth=truth)
    assert told.coefficients.tolist() == blind.coefficients.tolist()
    expected = 0.5 / np.linalg.norm([*small[1].values(), 0.5])
    assert told.summary["delta_mu"] == pytest.approx(expected)
    assert "delta_mu" not in blind.summary


def test_a_hopeless_cutoff_is_blamed_before_the_coefficients_run_away(tmp_path):
    case = support.simulated(tmp_path, "--sites", 24, "--beta", 3, "--tol", 1e-5)
    result = learn(case / "measurements.csv", 3.0, patch_size=8, cutoff=1)
    assert result.status == "stalled"
    assert "the cut-off 1 limits the accuracy" in result.summary["reason"]
    assert reference.distance(result.coefficients, truth_of(case)) < 0.5


def test_the_default_rate_survives_a_finer_evaluation(tmp_path):
    """M jumps when the evaluation is refined, which is no reason to slow down."""
    case = support.simulated(tmp_path, "--sites", 20, "--beta", 3, "--seed", 2, "--tol", 1e-5)
    options = {"method": "qlg", "max_iterations": 100, "truth": case / "truth.csv"}
    options["engine"] = "native"
    own, fixed = (learn(case / "measurements.csv", 3, rate=r, **options) for r in (None, 1 / 3))
    entropies = own.history["relative_entropy"]
    assert (entropies[1:] > 1.1 * entropies[:-1]).any()
    assert own.summary["delta_mu"] <= 1.01 * fixed.summary["delta_mu"]
    assert own.summary["delta_mu"] < 0.9 * own.history["delta_mu"][65]


def test_a_default_rate_that_overshoots_is_lowered():
    """In a ferromagnet a uniform field is far stiffer than at infinite temperature."""
    terms = dict.fromkeys(reference.translates(6, "ZZ"), -1.0)
    terms |= dict.fromkeys(reference.translates(6, "Z"), 0.05)
    means = reference.means(reference.gibbs(terms, 1.0), list(terms))
    result = learn(measurements_from_means(list(terms), means), 1.0, method="qlg", tol=1e-3)
    assert result.converged
    assert reference.distance(result.coefficients, terms) < 3e-3
