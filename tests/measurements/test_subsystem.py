"""Fits of chosen sites, and sites that are not numbered 0, 1, 2, …"""

import itertools

import numpy as np
import pytest
import reference
import scipy.linalg
import support

from hpc_mlehl import InputError, learn, load_result, measurements_from_means

TERMS = reference.random_chain(5, seed=3)
RHO = reference.gibbs(TERMS, 1.0)


def strings_on(sites):
    words = itertools.product("IXYZ", repeat=len(sites))
    labels = [[f"{a}{s}" for a, s in zip(word, sites, strict=True) if a != "I"] for word in words]
    return [" ".join(label) for label in labels[1:]]


@pytest.mark.parametrize(
    ("sites", "kept"), [("1-2", [1, 2]), ([3, 0], [0, 3]), ("4, 0-1", [0, 1, 4])]
)
def test_the_entanglement_hamiltonian_is_the_logarithm_of_the_reduced_state(tmp_path, sites, kept):
    labels = list(dict.fromkeys(strings_on(kept) + strings_on([2, 3])))
    data = measurements_from_means(labels, reference.means(RHO, labels))
    learn(data, sites=sites, ansatz=f"{len(kept)}-local", tol=1e-9, out=tmp_path / "run")
    result = load_result(tmp_path / "run")
    columns = [5 + site if site in kept else site for site in range(5)]
    reduced = np.einsum(RHO.reshape([2] * 10), [*range(5), *columns]).reshape(2 ** len(kept), -1)
    state = scipy.linalg.expm(-result.to_sparse(result.sites).toarray())
    np.testing.assert_allclose(state / np.trace(state), reduced, atol=1e-8)
    weights = np.linalg.eigvalsh(reduced)
    assert (result.sites, sorted(result.operators)) == (kept, sorted(strings_on(kept)))
    assert result.summary["purity"] == result.purity == pytest.approx(weights @ weights)
    assert result.entropy == pytest.approx(-weights @ np.log(weights))


@pytest.mark.parametrize("kind", [["--raw"], ["--unitaries", 60], ["--counts"], []])
def test_every_kind_of_data_has_subsystems(tmp_path, kind):
    shots = 4000 if "--unitaries" in kind else 20000  # in each setting
    case = support.simulated(tmp_path, "--sites", 5, "--beta", 1, "--shots", shots, *kind)
    truth = dict(zip(TERMS, support.column(case / "truth.csv"), strict=True))
    files = {"ansatz": case / "truth.csv", "truth": case / "truth.csv"}
    result = learn(next(case.glob("measurements.*")), 1.0, sites="2-4", **files)
    assert result.operators == [label for label in truth if not {"0", "1"} & set(label)]
    exact = reference.means(reference.gibbs(truth, 1.0), result.operators)
    np.testing.assert_allclose(result.predict(result.operators), exact, atol=0.015)
    assert result.summary["delta_mu"] < 0.3


def test_unmeasured_terms_across_a_gap_are_left_out_with_a_word(tmp_path):
    case = support.simulated(tmp_path, "--sites", 6, "--beta", 1, "--shots", 2000, "--raw")
    joined, apart = (learn(case / "measurements.csv", sites=s) for s in ("0-1,3", "0-1,5"))
    assert "X1 Z3" in joined.operators
    assert "X1 Z5" not in apart.operators
    assert any("6 terms of --ansatz 2-local across gaps" in text for text in apart.warnings)


@pytest.mark.parametrize(
    ("sites", "message"),
    [("0-3", "site 2, but the data has only the sites 0-1"), ("2-0", "rising")],
)
def test_bad_sites_are_named(sites, message):
    with pytest.raises(InputError, match=message):
        learn(measurements_from_means(["Z0", "Z1"], [0.1, 0.2]), sites=sites)


@pytest.mark.parametrize("sites", [range(1, 31), range(100, 190, 3)])
def test_a_ring_under_any_rising_numbers(sites):
    bonds = [f"Z{a} Z{b}" for a, b in zip(sites, [*sites[1:], sites[0]], strict=True)]
    t = -np.tanh(0.5)
    data = measurements_from_means(bonds, [(t + t**29) / (1 + t**30)] * 30)
    for options in ({}, {"uniform": True}):
        result = learn(data, 0.5, **options)
        assert result.converged
        np.testing.assert_allclose(result.coefficients, 1, atol=3e-4)
    arc = learn(data, 0.5, sites=[*sites[-2:], *sites[:2]])
    np.testing.assert_allclose(arc.coefficients, [1, 1, 1], atol=3e-4)


@pytest.mark.parametrize("qubits", [[100, 101, 102], [7, 64, 120]])
def test_a_devices_qubits_keep_their_numbers(qubits):
    terms = {"X{0}": 0.5, "X{1}": 0.3, "X{2}": 0.2, "Z{0} Z{1}": 1.0, "Z{1} Z{2}": -0.7}
    local = {label.format(0, 1, 2): value for label, value in terms.items()}
    means = reference.means(reference.gibbs(local, 1.0), list(local))
    result = learn(measurements_from_means([t.format(*qubits) for t in terms], means), 1, tol=1e-8)
    with pytest.raises(InputError, match=r"to_sparse\(result.sites\)"):
        result.to_sparse()
    matrix = result.to_sparse(result.sites).toarray()
    np.testing.assert_allclose(matrix, reference.hamiltonian(local), atol=1e-7)
    assert result.to_qiskit(qubits).num_qubits == result.to_tenpy(qubits).lat.N_sites == 3
