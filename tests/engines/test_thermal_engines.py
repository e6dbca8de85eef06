import numpy as np
import pytest
import reference
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from systems import CHAINS, hamiltonian_of, solved

from hpc_mlehl.engines import exact
from hpc_mlehl.engines.purification import truncation
from hpc_mlehl.engines.purification.trotter import extrapolation_weights
from hpc_mlehl.engines.thermal import Precision, load_engine

FINE = Precision((2, 3, 4, 6), 1e-9, 256)


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize(
    ("engine", "error"), [("exact", 1e-13), ("purification", 1e-7), ("tenpy", 1e-7)]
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
    isometry, rest = truncation.split(matrix, threshold, 24)
    np.testing.assert_allclose(isometry.T @ isometry, np.eye(len(rest)), atol=1e-11)
    assert np.linalg.norm(matrix - isometry @ rest) < 2 * threshold
    assert len(rest) <= np.count_nonzero(values > threshold) + 1


def test_an_svd_that_fails_falls_back(monkeypatch):
    svd = scipy.linalg.svd

    def unreliable(*arguments, lapack_driver="gesdd", **options):
        if lapack_driver == "gesdd":
            raise np.linalg.LinAlgError("SVD did not converge")
        return svd(*arguments, lapack_driver=lapack_driver, **options)

    monkeypatch.setattr(scipy.linalg, "svd", unreliable)
    hamiltonian, factors, expected = solved("two-local")
    found = load_engine("purification")(hamiltonian, Precision((2, 3, 4, 6), 1e-12, 256))
    np.testing.assert_allclose(factors @ found.means, expected, atol=1e-7)
