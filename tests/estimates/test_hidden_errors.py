"""Errors that a scale hides: of the term in --fix, of a doublet, and beside far noisier terms."""

import numpy as np
import pytest
import reference
import support
from awkward_systems import bonds, fields, line
from solvers import Diagonalised, FreeFermions, Transferred, sites_of

from hpc_mlehl import learn, measurements_from_means, read_measurements

pytestmark = pytest.mark.usefixtures("native_patches")


def xy_chain(sites):
    random, edges = np.random.default_rng(1), line(sites, False)
    terms = bonds("Z", edges, random.uniform(0.3, 0.7, sites - 1)) | bonds("Y", edges, 0.2)
    return terms | fields("X", range(sites), random.uniform(0.4, 0.9, sites))


@pytest.mark.parametrize("options", [{"engine": "clusters"}, {}, {"segment_size": 32}])
def test_the_error_of_a_small_fixed_term_counts(options, tmp_path):
    terms = xy_chain(64) | {"X31": 0.004}
    data = measurements_from_means(list(terms), FreeFermions(terms).means)
    result = learn(data, fix="X31=0.004", tol=2e-3, out=tmp_path, **options)
    assert result.converged
    assert reference.distance(result.coefficients, terms) < result.estimated_error


@pytest.mark.parametrize("transverse", [0.18, 0.25])
def test_an_ordered_ground_state_is_not_taken_for_its_doublet(transverse):
    random = np.random.default_rng(2)
    terms = bonds("X", line(8, False), -random.uniform(0.9, 1.1, 7))
    terms |= fields("Z", range(8), -transverse * random.uniform(0.8, 1.2, 8))
    means = Diagonalised(terms, ground=True).means
    result = learn(measurements_from_means(list(terms), means), state="ground")
    truth = np.array([*terms.values()])
    assert result.converged
    assert result.summary["ground_space"]["weights"] == pytest.approx([1], abs=1e-2)
    assert reference.distance(result.coefficients, truth / np.sqrt(np.mean(truth**2))) < 1e-4


@pytest.mark.parametrize("tol", [None, 1e-2])
def test_well_measured_terms_beside_noisy_ones_are_within_their_errors(tol):
    terms = xy_chain(80)
    means, shots = FreeFermions(terms).means, np.full(len(terms), 10**12)
    shots[:20] = 1000
    means = 2 * np.random.default_rng(0).binomial(shots, (1 + means) / 2) / shots - 1
    result = learn(measurements_from_means(list(terms), means, shots=shots), tol=tol)
    sigmas = (result.coefficients - [*terms.values()]) / result.stderr
    assert result.converged
    assert abs(sigmas).max() < 4
    assert tol or 0.8 < sigmas.std() < 1.2


def test_error_bars_feel_noisy_means_far_away():
    """Only one end is noisy, so the bars further on are the tail of the inverse response."""
    terms = xy_chain(40)
    labels, means = list(terms), FreeFermions(terms).means
    shots = np.array([1e3 if max(sites_of(label)) < 12 else 1e14 for label in labels])
    slopes = [(FreeFermions(terms | {k: c + 1e-6}).means - means) / 1e-6 for k, c in terms.items()]
    wanted = np.sqrt(np.linalg.inv(slopes) ** 2 @ ((1 - means**2) / shots))
    result = learn(measurements_from_means(labels, means, shots=shots))
    assert (result.stderr / wanted).min() > 0.5


@pytest.mark.parametrize(("few", "many"), [(10**4, 10**12), (10**6, 10**11)])
def test_all_terms_beside_a_noisy_stretch_are_within_their_errors(chain, few, many):
    """With every term measured, the windows are so narrow that their response has no tail."""
    exact = read_measurements(chain / "measurements.csv")
    sites, norms = exact.operators.start, exact.operators.norms
    shots = np.where(sites % 24 // 6 == 2, few, many)
    ups = np.random.default_rng(0).binomial(shots, (1 + exact.means / norms) / 2)
    data = measurements_from_means(exact.labels, norms * (2 * ups / shots - 1), shots=shots)
    result = learn(data, 1.0)
    sigmas = (result.coefficients - support.column(chain / "truth.csv")) / result.stderr
    assert result.converged
    assert abs(sigmas).max() < 4.5  # of 564
    assert 0.9 < sigmas.std() < 1.1


def noisy(terms, state, shots, seed):
    means = 2 * np.random.default_rng(seed).binomial(shots, (1 + state.means) / 2) / shots - 1
    return measurements_from_means(list(terms), means, shots=shots)


def test_a_ground_state_fit_that_follows_the_noise_is_not_converged():
    """Site by site, a uniform chain's ground state does not fix its Hamiltonian."""
    terms = bonds("X", line(5, False), -1.0) | fields("Z", range(5), -1.0)
    state = Diagonalised(terms, ground=True)
    fits = [learn(noisy(terms, state, 10**4, seed), state="ground") for seed in range(6)]
    wrong = [fit for fit in fits if reference.distance(fit.coefficients, terms) > 0.4]
    assert any("follows their noise" in fit.summary["reason"] for fit in wrong)
    assert not any(fit.converged and fit.stderr is None for fit in wrong)
    assert learn(noisy(terms, state, 10**4, 0), state="ground", uniform=True).converged


def test_the_error_of_segments_is_not_blamed_on_the_ansatz(tmp_path):
    terms = bonds("Z", line(64, False), -2.0) | fields("Z", range(64), 0.02)
    data = noisy(terms, Transferred(terms), 10**8, 0)
    result = learn(data, uniform=True, segment_size=32, tol=3e-3, out=tmp_path)
    assert "--segment-size" in result.summary["reason"]
    assert not any("ansatz" in warning for warning in result.warnings)
