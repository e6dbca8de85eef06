import gc
import itertools
import weakref

import numpy as np
import pytest
import reference
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from systems import CHAINS, hamiltonian_of, solved

from hpc_mlehl.engines import exact
from hpc_mlehl.engines.purification import pauli_mps, truncation, tuned
from hpc_mlehl.engines.purification.trotter import extrapolation_weights
from hpc_mlehl.engines.thermal import Precision, load_engine
from hpc_mlehl.operators.pauli import PauliStrings

FINE = Precision((2, 3, 4, 6), 1e-9, 256)


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize(
    ("engine", "error"),
    [("exact", 1e-13), ("purification", 1e-7), ("native", 1e-7), ("tenpy", 1e-7)],
)
def test_engines_match_full_diagonalisation(name, engine, error):
    hamiltonian, factors, expected = solved(name)
    found = load_engine(engine)(hamiltonian, FINE)
    np.testing.assert_allclose(factors @ found.means, expected, rtol=0, atol=error)


@pytest.mark.parametrize("name", ["two-local", "three-local", "wide strings"])
@pytest.mark.parametrize("steps", [1, 2])
def test_the_tuned_sweep_is_stock_tenpys_trotter_product(name, steps):
    hamiltonian, factors, expected = solved(name)
    tuned, stock = (
        load_engine(engine)(hamiltonian, Precision((steps,), 1e-13, 256)).means
        for engine in ("purification", "tenpy")
    )
    assert abs(factors @ tuned - expected).max() > 1e-4  # they agree in a real Trotter error
    np.testing.assert_allclose(tuned, stock, rtol=0, atol=1e-10)


@pytest.mark.parametrize("engine", ["purification", "tenpy"])
@pytest.mark.parametrize(
    "precision",
    [Precision((1, 2), 1e-9, 256), Precision((2, 3, 4), 1e-3, 256), Precision((2, 3, 4), 1e-9, 4)],
)
def test_the_error_estimates_cover_the_error(engine, precision):
    hamiltonian, factors, expected = solved("two-local")
    found = load_engine(engine)(hamiltonian, precision)
    error = np.linalg.norm(factors @ found.means - expected)
    estimate = np.linalg.norm(found.trotter_error) + np.linalg.norm(found.truncation_error)
    assert error < estimate < 300 * error
    assert found.largest_bond <= precision.max_bond


def test_huge_coefficients_neither_overflow_nor_hide_the_trotter_error():
    terms = {"Z0 Z1": -60.0, "X0": 30.0, "X1": 35.0, "Z1 Z2": 20.0, "X2": 10.0}
    hamiltonian, _ = hamiltonian_of(terms)
    found = load_engine("purification")(hamiltonian, Precision((1, 2), 1e-9, 64))
    error = abs(found.means - exact.expectations(hamiltonian).means).max()
    assert error < 3 * abs(found.trotter_error).max() < 1


def test_free_fermions_match_full_diagonalisation():
    free = reference.random_terms(reference.translates(6, "Z", "XX", "XY", "YX", "YY"), seed=0)
    terms = {**dict.fromkeys(reference.translates(6, "X", "ZZ", "YZ"), 0.0), **free}
    hamiltonian, factors = hamiltonian_of(terms)
    found = factors @ load_engine("fermions")(hamiltonian, FINE).means
    np.testing.assert_allclose(found, reference.means(reference.gibbs(terms, 1), terms), atol=1e-13)


@given(st.sets(st.integers(1, 12), min_size=1, max_size=5), st.integers(0, 4))
def test_extrapolation_removes_even_powers(steps, power):
    steps = tuple(sorted(steps))
    power = min(power, len(steps) - 1)
    limit = extrapolation_weights(steps) @ np.array(steps, dtype=float) ** (-2 * power)
    assert limit == pytest.approx(float(power == 0), abs=1e-9)


@given(st.integers(0, 1000), st.sampled_from([1e-2, 1e-5, 1e-7, 1e-12]))
def test_a_split_loses_about_what_an_svd_does(seed, threshold):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(size, 24)))[0] for size in (24, 40))
    values = 0.25 ** np.arange(24)
    matrix = (left * values) @ right.T
    matrix /= np.linalg.norm(matrix)
    basis, rest, dropped = truncation.split(matrix, truncation.Truncation.at(threshold, 24))
    np.testing.assert_allclose(basis @ basis.T, np.eye(len(rest)), atol=1e-11)
    lost = np.linalg.norm(matrix - basis.T @ rest)
    assert lost < 2 * threshold
    assert np.sqrt(dropped) == pytest.approx(lost, rel=1e-2)
    assert len(rest) <= np.count_nonzero(values > threshold) + 1


def test_an_svd_that_fails_falls_back(monkeypatch):
    svd = scipy.linalg.svd

    def unreliable(*arguments, lapack_driver="gesdd", **options):
        if lapack_driver == "gesdd":
            raise np.linalg.LinAlgError("SVD did not converge")
        return svd(*arguments, lapack_driver=lapack_driver, **options)

    monkeypatch.setattr(scipy.linalg, "svd", unreliable)
    basis = truncation.basis_from_svd(np.diag([1e-3, 1, 1e-9]), 1e-6)
    assert abs(basis).tolist() == [[0, 1, 0], [1, 0, 0]]


@pytest.mark.parametrize("name", ["two-local", "three-local", "wide strings"])
def test_the_default_engine_leaves_tenpy_a_canonical_state_to_measure(name, monkeypatch):
    hamiltonian = solved(name)[0]
    states, measured = [], tuned.measured
    monkeypatch.setattr(tuned, "measured", lambda psi, s: states.append(psi) or measured(psi, s))
    load_engine("purification")(hamiltonian, Precision((6, 12), 1e-9, 256))
    (psi,) = states
    psi.test_sanity()
    for site in range(psi.L):
        psi.get_B(site).test_sanity()
    assert psi.norm_test().max() < 1e-12
    rho = reference.gibbs(reference.random_terms(CHAINS[name], seed=3, scale=0.5), 1)
    spins = reference.means(rho, [f"Y{site}" for site in range(psi.L)])
    np.testing.assert_allclose(psi.expectation_value("Sigmay"), spins, atol=1e-3)


def test_a_disagreement_between_tenpy_and_the_kernel_is_an_error(monkeypatch):
    hamiltonian, engine, measured = (
        solved("two-local")[0],
        load_engine("purification"),
        tuned.measured,
    )
    precision = Precision((3,), 1e-12, 256)
    honest = engine(hamiltonian, precision)
    monkeypatch.setattr(tuned, "measured", lambda *arguments: measured(*arguments) + 3e-7)
    found = engine(hamiltonian, precision)
    np.testing.assert_allclose(found.means - honest.means, 3e-7, rtol=1e-6)
    assert honest.truncation_error.max() < 1e-10
    assert found.truncation_error.min() > 2.9e-7
    monkeypatch.setattr(tuned, "measured", lambda *arguments: measured(*arguments) + 1e-3)
    with pytest.raises(FloatingPointError, match=r"differ by 1\.0e-03"):
        engine(hamiltonian, precision)


@pytest.mark.parametrize("at_once", [1, 500, 10**9])
def test_overlapping_wide_strings_are_measured_in_any_number_of_passes(at_once, monkeypatch):
    monkeypatch.setattr(pauli_mps, "_CARRIED_AT_ONCE", at_once)
    random, bonds, root = np.random.default_rng(0), [1, 3, 4, 2, 4, 3, 4, 2, 1], np.ones((1, 1, 1))
    shapes = itertools.pairwise(bonds)
    tensors = [
        np.linalg.qr(random.normal(size=(4 * b, a)))[0].T.reshape(a, 4, b) for a, b in shapes
    ]
    for tensor in tensors:
        grown = np.einsum("ija,asb,skl->ikjlb", root, tensor, [*reference.SIGMA.values()])
        root = grown.reshape(2 * len(root), 2 * len(root), -1) / np.sqrt(2)
    letters = random.integers(1, 4, (20, 3))
    sites = random.integers(0, 3, (20, 1)) + np.array([[0, 2, 4], [0, 1, 5]] * 10)
    labels = [" ".join(f"{'IXYZ'[a]}{k}" for a, k in row) for row in np.dstack([letters, sites])]
    state = pauli_mps.PauliMPS(np.concatenate([t.ravel() for t in tensors]), np.array(bonds))
    wanted = reference.means(root[:, :, 0] @ root[:, :, 0], labels)
    assert state.means(PauliStrings.of_rows(letters, sites)) == pytest.approx(wanted, abs=1e-13)


def test_stock_tenpy_needs_nothing_of_the_kernels(monkeypatch):
    for name in ("sweep.swept", "pauli_mps.window_means", "pauli_mps._carried_on"):
        monkeypatch.setattr(f"hpc_mlehl.engines.purification.{name}", None)
    hamiltonian, factors, expected = solved("wide strings")
    found = load_engine("tenpy")(hamiltonian, Precision((1, 2), 1e-6, 64))
    np.testing.assert_allclose(factors @ found.means, expected, atol=3e-3)


def test_a_patchs_state_is_freed_without_a_collection(monkeypatch):
    states, ended = [], tuned._PatchTEBD.ended

    def watched(algorithm):
        states.append(weakref.ref(algorithm._cooling))
        return ended(algorithm)

    monkeypatch.setattr(tuned._PatchTEBD, "ended", watched)
    gc.disable()
    try:
        tuned.expectations(solved("two-local")[0], FINE)
        assert [state() for state in states] == [None]
    finally:
        gc.enable()
