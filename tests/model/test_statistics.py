"""Ansätze, priors, error bars and the fit test, against brute force."""

import numpy as np
import pytest
import reference
import scipy.optimize
import scipy.stats
import support

from hpc_mlehl import InputError, learn, measurements_from_means, read_measurements, resume

SHOTS = 2000
MEASURED = reference.translates(4, "X", "Z", "ZZ", "XX", "YZ", "ZIZ")
ISING = reference.translates(4, "X", "ZZ")
TERMS = {**dict.fromkeys(ISING[:4], 0.4), **dict.fromkeys(ISING[4:], -0.5)}


def sampled(terms, labels, shots, seed, beta=1.0):
    exact = reference.means(reference.gibbs(terms, beta, reference.sites_of(labels)), labels)
    means = 2 * np.random.default_rng(seed).binomial(shots, (1 + exact) / 2) / shots - 1
    return measurements_from_means(labels, means, shots=shots)


def brute_force(data, labels, ties, sigma=np.inf):
    """The posterior's maximum, and the standard errors from its Fisher information."""

    def model(values):
        terms = dict(zip(labels, values[ties], strict=True))
        return reference.means(reference.gibbs(terms, 1, 4), data.labels)

    def cost(values):
        x = model(values)
        logarithms = (1 + data.means) * np.log1p(x) + (1 - data.means) * np.log1p(-x)
        return -logarithms.sum() / 2 + values @ values / (2 * sigma**2 * SHOTS)

    steps = 1e-5 * np.eye(max(ties) + 1)
    best = scipy.optimize.minimize(cost, 0 * steps[0], jac="3-point", tol=1e-9).x
    slopes = np.array([model(best + step) - model(best - step) for step in steps]) / 2e-5
    information = SHOTS * slopes / (1 - model(best) ** 2) @ slopes.T + np.eye(len(best)) / sigma**2
    return best[ties], np.linalg.inv(information)[np.ix_(ties, ties)]


@pytest.mark.parametrize("engine", ["exact", "purification"])
@pytest.mark.parametrize(
    ("labels", "ties", "prior"),
    [
        (MEASURED, range(len(MEASURED)), "none"),
        (MEASURED, range(len(MEASURED)), 0.05),
        (ISING, range(7), "none"),
        (ISING, [0, 0, 0, 0, 1, 1, 1], 0.02),
        (ISING, [0, 0, 1, 2, 3, 4, 3], "none"),
    ],
    ids=["saturated", "prior", "smaller ansatz", "uniform with a prior", "near and far ties"],
)
def test_coefficients_and_error_bars_match_brute_force(tmp_path, engine, labels, ties, prior):
    data, ties = sampled(TERMS, MEASURED, SHOTS, seed=0), np.array(ties)
    ansatz = support.write_table(tmp_path / "a.csv", operator=labels, tie=ties)
    result = learn(data, 1.0, ansatz=ansatz, prior=prior, engine=engine, tol=1e-6)
    best, covariance = brute_force(data, labels, ties, np.inf if prior == "none" else prior)
    assert result.converged
    np.testing.assert_allclose(result.coefficients, best, atol=3e-6)
    np.testing.assert_allclose(result.stderr, np.sqrt(covariance.diagonal()), rtol=0.05)


def test_cold_error_bars_on_patches_match_those_of_the_exact_response():
    terms = reference.random_chain(7, seed=1)
    means = reference.means(reference.gibbs(terms, 4), [*terms])
    data = measurements_from_means([*terms], means, shots=10**10)
    exact, patched = (learn(data, 4.0, engine=name).stderr for name in ("exact", "purification"))
    assert np.linalg.norm(patched) == pytest.approx(np.linalg.norm(exact), rel=0.05)


def test_uniform_ties_the_translates():
    data = sampled(TERMS, MEASURED, SHOTS, seed=0)
    best, _ = brute_force(data, ISING, np.array([0, 0, 0, 0, 1, 1, 1]))
    result = learn(data, 1.0, ansatz=ISING, uniform=True, tol=1e-6)
    np.testing.assert_allclose(result.coefficients, best, atol=3e-6)


def test_exact_means_match_the_tied_sums_unless_the_likelihood_is_asked_for():
    terms = reference.random_terms(ISING, seed=0)
    means = reference.means(reference.gibbs(terms, 1), ISING)
    data = measurements_from_means(ISING, means)
    fitted = dict(zip(ISING, learn(data, 1.0, uniform=True, tol=1e-8).coefficients, strict=True))
    misfit = reference.means(reference.gibbs(fitted, 1), ISING) - means
    np.testing.assert_allclose([misfit[:4].sum(), misfit[4:].sum()], 0, atol=1e-8)
    likeliest = learn(data, 1.0, uniform=True, objective="likelihood", tol=1e-6).coefficients
    np.testing.assert_allclose(
        likeliest, brute_force(data, ISING, np.repeat([0, 1], [4, 3]))[0], atol=3e-6
    )


def test_a_fixed_coefficient_gives_beta_with_its_error():
    data = sampled(TERMS, ISING, SHOTS, seed=1, beta=1.5)
    result = learn(data, fix="Sz1 Sz0 = -2", tol=1e-7)
    best, covariance = brute_force(data, ISING, np.arange(7))
    assert result.beta == pytest.approx(best[4] / -0.5, rel=1e-5)
    assert result.summary["beta_stderr"] == pytest.approx(np.sqrt(covariance[4, 4]) / 0.5, rel=1e-3)
    slopes = (np.eye(7) - np.outer(best / best[4], np.eye(7)[4])) / result.beta
    np.testing.assert_allclose(
        result.stderr**2, (slopes @ covariance @ slopes.T).diagonal(), rtol=1e-3, atol=1e-12
    )
    assert result.coefficients[4] == pytest.approx(-0.5)


def test_error_bars_and_p_values_allow_for_shared_shots(tmp_path):
    """In a ferromagnet the Z means from one basis are strongly correlated."""
    from hpc_mlehl import measurements_from_shots

    terms = {**dict.fromkeys(ISING[:4], 0.2), **dict.fromkeys(ISING[4:], -0.8)}
    terms |= dict.fromkeys(reference.translates(4, "Z"), 0.1)
    rho, hadamard = reference.gibbs(terms, 1), np.kron(*[np.kron(*[[[1, 1], [1, -1]]] * 2)] * 2) / 4
    chances = [(hadamard @ rho @ hadamard).diagonal().real, rho.diagonal().real]
    bits = np.tile((np.arange(16)[:, None] >> np.arange(3, -1, -1)) & 1, (2, 1))
    recipes, rng = np.repeat([[0] * 4, [2] * 4], 16, axis=0), np.random.default_rng(0)
    fits = []
    for _ in range(150):
        counts = np.concatenate([rng.multinomial(20000, p) for p in chances])
        fits.append(
            learn(measurements_from_shots(bits, recipes, counts=counts), 1.0, ansatz=[*terms])
        )
    scores = np.array([(fit.coefficients - [*terms.values()]) / fit.stderr for fit in fits])
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.17)
    p_values = [fit.summary["goodness_of_fit"]["p_value"] for fit in fits]
    assert scipy.stats.kstest(p_values, "uniform").pvalue > 0.01


@pytest.mark.usefixtures("native_patches")
def test_error_bars_on_patches_cover_the_truth(tmp_path):
    options = ["--model", "solvable", "--sites", 100, "--beta", 1, "--shots", 10**6]
    case = support.simulated(tmp_path, *options)
    result = learn(case / "measurements.csv", 1.0, out=tmp_path / "run")
    stderr = support.column(tmp_path / "run" / "coefficients.csv", "stderr")
    assert np.std(
        (result.coefficients - support.column(case / "truth.csv")) / stderr
    ) == pytest.approx(1, abs=0.08)
    assert result.summary["tol"] > 1e-4


def test_the_fit_test_points_at_a_missing_term():
    complete = learn(sampled(TERMS, MEASURED, 10**4, 0), 1.0, ansatz=ISING)
    lacking = learn(sampled({**TERMS, "Z1 Z3": 0.2}, MEASURED, 10**4, 0), 1.0, ansatz=ISING)
    assert complete.summary["goodness_of_fit"]["degrees_of_freedom"] == len(MEASURED) - len(ISING)
    assert complete.summary["goodness_of_fit"]["p_value"] > 0.01
    assert lacking.summary["goodness_of_fit"]["p_value"] < 1e-3
    assert lacking.summary["goodness_of_fit"]["worst_fitted"][0]["operator"] == "Z1 Z3"
    assert any("may be missing" in warning for warning in lacking.warnings)


@pytest.mark.usefixtures("native_patches")
def test_one_missing_term_does_not_drown_in_a_long_chain():
    """Free spins along Z, so each mean is known in closed form, and one ZZ that is 8σ off."""
    rng, shots = np.random.default_rng(0), 10**4
    labels = reference.translates(120, "Z", "ZZ", "ZIZ")
    means = np.array([0.25 ** len(label.split()) for label in labels])
    noisy = 2 * rng.binomial(shots, (1 + means) / 2) / shots - 1
    fits = []
    for shift in (0, 0.08):
        data = noisy + shift * (np.array(labels) == "Z60 Z62")
        ansatz = reference.translates(120, "Z", "ZZ")
        data = measurements_from_means(labels, data, shots=shots)
        result = learn(data, 1.0, ansatz=ansatz, tol=1e-2)
        fits.append(result.summary["goodness_of_fit"])
    assert fits[0]["p_value"] > 0.01
    assert fits[1]["p_value"] < min(1e-6, 1e-3 * fits[1]["deviance_p_value"])
    assert fits[1]["worst_fitted"][0]["operator"] == "Z60 Z62"


def test_residuals_have_unit_variance_though_the_fit_follows_the_noise():
    terms = {"Z0": 0.9, "Z1": -0.8}
    fits = [
        learn(sampled(terms, [*terms, "Z0 Z1"], 10**4, seed), 1.0, ansatz=[*terms], tol=1e-8)
        for seed in range(5)
    ]
    # One degree of freedom is left, so each standardised residual is the deviance's root.
    for test in (fit.summary["goodness_of_fit"] for fit in fits):
        assert test["worst_fitted"][0]["sigmas"] ** 2 == pytest.approx(test["deviance"], rel=0.1)


@pytest.mark.parametrize("means", [[0.8, 0.8, 0.1], [1.0, 0.0, 0.1]])
def test_impossible_data_get_a_stated_prior_or_named_directions(means):
    data = measurements_from_means(["X0", "Z0", "Z1"], means, shots=100)
    guarded, bare = learn(data, 1.0), learn(data, 1.0, prior="none")
    assert guarded.converged
    assert guarded.summary["prior"]["estimated"]
    assert any("Gaussian prior" in warning for warning in guarded.warnings)
    assert 1 < abs(guarded.coefficients).max() < 6
    assert bare.status == "unbounded"
    assert "X0" in bare.summary["runaway_terms"]
    assert "Z1" not in bare.summary["runaway_terms"]


def test_a_cold_noisy_chain_ends_finite_and_resumes_bit_for_bit(tmp_path):
    options = ["--model", "solvable", "--sites", 4, "--beta", 3, "--shots", 1000, "--raw"]
    case = support.simulated(tmp_path, *options)
    whole = learn(case / "measurements.csv", 3.0, engine="native", truth=case / "truth.csv")
    assert whole.converged
    assert whole.summary["prior"]["estimated"]
    assert whole.summary["delta_mu"] < 0.7
    learn(
        case / "measurements.csv",
        3.0,
        engine="native",
        max_iterations=0,
        out=tmp_path / "run",
    )
    for limit in range(1, whole.iterations + 1):
        result = resume(tmp_path / "run", max_iterations=limit)
    assert result.coefficients.tolist() == whole.coefficients.tolist()
    assert result.stderr.tolist() == whole.stderr.tolist()


def test_a_named_ansatz_keeps_the_users_text(small):
    result = learn(small[0], 1.0, ansatz="1-local")
    assert result.operators == read_measurements(small[0]).labels[:15]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ansatz": "3-local"}, "the term 'X0 X2' is not measured"),
        ({"ansatz": "two-local"}, "neither a name"),
        ({"prior": 1.0}, "needs data with shots"),
        ({"uniform": True, "method": "qlg"}, "need --method newton"),
        ({"fix": "Z0 Z4=1"}, "not one of the Hamiltonian's terms"),
        ({"method": "cm"}, "operators wider than the terms"),
    ],
)
def test_what_cannot_be_fitted_is_refused(small, options, message):
    with pytest.raises(InputError, match=message):
        learn(small[0], **options)
