"""Means that no ground state has must not end `converged`, and those of one must."""

from dataclasses import replace

import numpy as np
import pytest
import reference
import support
from scipy.sparse import csr_array

from hpc_mlehl import learn, measurements_from_means, measurements_from_shots
from hpc_mlehl.measurements.covariance import Covariance

TERMS = reference.random_terms(reference.translates(4, "X", "ZZ", "YZ"), seed=0)
UNIFORM = dict(zip(reference.translates(4, "X", "ZZ"), [1.0] * 4 + [-1.0] * 3, strict=True))


def ground_state(terms):
    vector = np.linalg.eigh(reference.hamiltonian(terms))[1][:, 0]
    return np.outer(vector, vector.conj())


def fitted(labels, means, shots=None, **settings):
    data = measurements_from_means([*labels], means, shots=shots)
    return learn(data, state="ground", **settings)


def sampled(means, shots, rng):
    return 2 * rng.binomial(shots, (1 + means) / 2) / shots - 1


def p_value(result):
    return result.summary["goodness_of_fit"]["p_value"]


def blames_misfit(result):
    return result.status == "stalled" and "thermal or mixed" in result.summary["reason"]


@pytest.mark.parametrize("method", ["newton", "qlg", "qlg-plain"])
@pytest.mark.parametrize("shots", [None, 10**4])
def test_a_mixed_spin_stalls(method, shots):
    result = fitted(["X0", "Z0"], [0.3, 0.4], shots, method=method)
    assert blames_misfit(result)
    assert result.summary["misfit"] == pytest.approx(1)
    np.testing.assert_allclose(result.predict(["X0", "Z0"]), [0.6, 0.8], atol=1e-6)
    assert shots is None or p_value(result) < 1e-10


@pytest.mark.parametrize(
    ("factor", "engine"),
    [(1 - 0.8e-4, "lanczos"), (1 - 1.2e-4, "lanczos"), (1.01, "lanczos"), (0.99, "dmrg")],
)
def test_rescaled_means_are_held_against_the_tolerance(factor, engine):
    means = factor * reference.means(ground_state(TERMS), TERMS)
    result = fitted(TERMS, means, engine=engine)
    assert result.converged if abs(factor - 1) < 1e-4 else blames_misfit(result)
    assert result.summary["misfit"] == pytest.approx(abs(1 / factor - 1), rel=0.05)


@pytest.mark.parametrize("beta_gap", [5, 12])
def test_the_misfit_of_a_thermal_state_is_that_of_the_learned_ground_state(beta_gap):
    energies = np.linalg.eigvalsh(reference.hamiltonian(TERMS))
    means = reference.means(reference.gibbs(TERMS, beta_gap / (energies[1] - energies[0])), TERMS)
    result = fitted(TERMS, means)
    learned = ground_state(dict(zip(TERMS, result.coefficients, strict=True)))
    misfit = reference.distance(reference.means(learned, TERMS), means)
    assert result.summary["misfit"] == pytest.approx(misfit, rel=0.01)
    assert result.converged == (misfit < 1e-4) == (beta_gap == 12)


def test_rounded_means_converge():
    assert fitted(TERMS, reference.means(ground_state(TERMS), TERMS).round(6)).converged


def test_ties_do_not_hide_a_mixture():
    means = 0.99 * reference.means(ground_state(UNIFORM), UNIFORM)
    assert fitted(UNIFORM, means, uniform=True).status == "stalled"


def test_p_values_are_uniform_for_a_ground_state():
    terms = {"X0": 1.0, "X1": 0.7, "Z0": 0.3, "Z0 Z1": -1.0}
    means, rng = reference.means(ground_state(terms), terms), np.random.default_rng(0)
    results = [fitted(terms, sampled(means, 10**7, rng), 10**7) for _ in range(20)]
    assert all(result.converged for result in results)
    assert np.mean([*map(p_value, results)]) == pytest.approx(0.5, abs=0.2)


def test_one_rare_outcome_is_no_misfit():
    assert p_value(fitted(["X0", "Z0"], [0.0, 0.998], 1000)) > 0.1


def test_correlations_enter_the_test_and_the_error_bars():
    data = measurements_from_means(["X0", "Z0"], [0.7, 0.7], shots=10**4)
    plain, correlated = (
        learn(replace(data, correlations=matrix), state="ground")
        for matrix in (None, Covariance(csr_array([[1, 0.5], [0.5, 1]])))
    )
    deviances = [fit.summary["goodness_of_fit"]["deviance"] for fit in (plain, correlated)]
    assert deviances[0] / deviances[1] == pytest.approx(1.5, rel=0.03)  # the sum scatters more
    assert (correlated.stderr / plain.stderr) ** 2 == pytest.approx(0.5, rel=0.03)


@pytest.mark.parametrize("shots", [None, 10**8])
def test_operators_beyond_the_ansatz_warn(tmp_path, shots):
    (ansatz := tmp_path / "ansatz.txt").write_text("\n".join(TERMS))
    labels = [*TERMS, "Y0 Y1", "Z0 Z3", "Z4"]
    means = reference.means(np.kron(ground_state(TERMS), np.eye(2) / 2), labels)
    for shift in (0, 0.05):
        means[len(TERMS)] += shift
        result = fitted(labels, means, shots, ansatz=str(ansatz))
        assert result.converged
        assert any("worst fitted are Y0 Y1" in text for text in result.warnings) == (shift > 0)


@pytest.mark.parametrize("length", [1.0, 0.9])
def test_raw_shots(length):
    rng = np.random.default_rng(0)
    recipes = rng.integers(0, 3, (30000, 1))
    bits = rng.random(recipes.shape) > (1 + length * np.array([0.6, 0, 0.8])[recipes]) / 2
    result = learn(measurements_from_shots(bits.astype(int), recipes), state="ground")
    assert result.converged if length == 1 else blames_misfit(result)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_counts_of_three_outcomes(tmp_path, noise):
    terms = {"X0 + X1": 0.7, "Z0 Z1": -1.0, "Z0 + Z1": 0.3}
    rho, rng = (1 - noise) * ground_state(terms) + noise * np.eye(4) / 4, np.random.default_rng(0)
    columns = {"operator": [], "outcome": [], "count": []}
    for label in terms:
        chances = reference.outcome_probabilities(rho, label)
        columns["operator"] += [label] * len(chances)
        columns["outcome"] += chances
        columns["count"] += rng.multinomial(10**6, [*chances.values()]).tolist()
    result = learn(support.write_table(tmp_path / "counts.csv", **columns), state="ground")
    assert blames_misfit(result) if noise else result.converged


def test_a_mixture_of_levels_made_degenerate_is_not_passed_in_silence():
    means = reference.means(reference.gibbs(TERMS, 5), TERMS)
    result = fitted(TERMS, sampled(means, 10**4, np.random.default_rng(0)), 10**4)
    assert not result.converged or any("unequal mixture" in text for text in result.warnings)
