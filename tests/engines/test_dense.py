"""Batches of small Gibbs states, against SciPy's exponential and finite differences."""

import itertools

import numpy as np
import pytest
import reference
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from hpc_mlehl.engines.dense.fit import fit
from hpc_mlehl.engines.dense.observables import Observables
from hpc_mlehl.engines.dense.packed import gibbs_states, unpacked


def observables(words):
    """With their matrices. A word's last letter is the lowest bit."""
    x, z = (
        np.array([int("".join("01"[a in having] for a in word), 2) for word in words])
        for having in ("XY", "YZ")
    )
    labels = [" ".join(f"{a}{k}" for k, a in enumerate(word) if a != "I") for word in words]
    matrices = np.array([reference.matrix(label, len(words[0])) for label in labels])
    return Observables(len(words[0]), x, z, np.eye(len(words))), matrices


def state_of(theta, matrices):
    weights = scipy.linalg.expm(-np.tensordot(theta, matrices, 1))
    return weights / np.trace(weights), np.log(np.trace(weights).real)


def means_of(theta, matrices):
    return np.einsum("aij,ji->a", matrices, state_of(theta, matrices)[0]).real


WORDS = ["".join(word) for word in itertools.product("IXYZ", repeat=3)][1:]


@given(st.integers(0, 10**6), st.floats(0.01, 4), st.booleans())
def test_states_and_moments_match_the_matrices(seed, scale, real):
    rng = np.random.default_rng(seed)
    words = [word for word in rng.permutation(WORDS) if not real or word.count("Y") % 2 == 0][:12]
    (operators, matrices), theta = observables(words), rng.uniform(-scale, scale, 12)
    rho, log_z = state_of(theta, matrices)
    states, logs = gibbs_states(operators.hamiltonians(theta[None], np.float64), operators.real)
    np.testing.assert_allclose(unpacked(states[0]), rho, atol=1e-12)
    np.testing.assert_allclose(logs, log_z, rtol=1e-12)
    np.testing.assert_allclose(operators.means(states)[0], means_of(theta, matrices), atol=1e-12)
    hamiltonian = np.tensordot(theta, matrices, 1)
    inner = hamiltonian @ matrices - matrices @ hamiltonian
    products, commutators = operators.moments(states, theta[None])
    expected = np.einsum("ij,ajk,bki->ab", rho, matrices, matrices).real
    np.testing.assert_allclose(products[0], expected, atol=1e-11)
    expected = 2 * np.einsum("ij,ajk,bki->ab", rho, matrices, inner).real
    np.testing.assert_allclose(commutators[0], expected, atol=1e-10)


@pytest.mark.parametrize("half_rank_sites", [3, 4])
def test_the_response_is_that_of_finite_differences(half_rank_sites, monkeypatch):
    monkeypatch.setattr("hpc_mlehl.engines.dense.observables._HALF_RANK_SITES", half_rank_sites)
    (own, matrices), (others, further) = observables(WORDS[::5]), observables(WORDS[2::9])
    theta, both = np.random.default_rng(0).uniform(-1, 1, len(own)), np.vstack([matrices, further])

    def means(theta):
        return np.einsum("aij,ji->a", both, state_of(theta, matrices)[0]).real

    slopes = [
        (means(theta - step) - means(theta + step)) / 2e-5 for step in 1e-5 * np.eye(len(own))
    ]
    np.testing.assert_allclose(own.kubo_mori(theta, others), np.transpose(slopes), atol=1e-8)


@pytest.mark.parametrize(("sites", "scale", "tolerance"), [(3, 1.5, 1e-9), (7, 0.2, 1e-4)])
def test_a_batch_is_fitted_in_double_and_in_single_precision(sites, scale, tolerance):
    shapes = ["X", "Y", "Z", "XY", "ZZ", "YZ"]
    words = [("I" * k + s).ljust(sites, "I") for s in shapes for k in range(sites - len(s) + 1)]
    operators, matrices = observables(words)
    thetas = np.random.default_rng(1).uniform(-scale, scale, (3, len(words)))
    means = np.array([means_of(theta, matrices) for theta in thetas])
    found = fit(operators, means, np.zeros_like(thetas), tolerance)
    assert not found.failed.any()
    np.testing.assert_allclose(found.thetas, thetas, atol=tolerance)


def test_means_that_no_state_has_are_told_from_the_others():
    means = np.array([[0.7, 0.7], [0.72, 0.72]])
    operators = observables(["X", "Z"])[0]
    assert [fit(operators, m[None], np.zeros((1, 2)), 1e-8).failed[0] for m in means] == [0, 1]
