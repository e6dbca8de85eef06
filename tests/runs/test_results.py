"""Conversions and predictions."""

import numpy as np
import pytest
import reference

from hpc_mlehl import learn, load_result, measurements_from_means

TERMS = {"X0": 0.3, "Sy1 Sz2": -0.9, "X0 Y1 + 0.5*Z1 Z2": 0.4, "Y2 X3": 0.2, "Z3": -0.6}
WIDER = {**TERMS, "X0 Z1 Y3": 0.25, "Z0 Z2": 0.1}


def fitted(terms, **options):
    means = reference.means(reference.gibbs(terms, 2), terms)
    return learn(measurements_from_means([*terms], means), 2.0, tol=1e-10, **options)


@pytest.mark.parametrize("terms", [TERMS, WIDER])
def test_conversions_give_the_same_matrix(terms):
    from tenpy.algorithms.exact_diag import ExactDiag

    result, expected = fitted(terms), reference.hamiltonian(terms)
    np.testing.assert_allclose(result.to_sparse().toarray(), expected, atol=1e-9)
    reversed_qubits = result.to_qiskit().to_operator().reverse_qargs()
    np.testing.assert_allclose(reversed_qubits.data, expected, atol=1e-9)
    model = result.to_tenpy()
    diagonaliser = ExactDiag(model)
    diagonaliser.build_full_H_from_mpo()
    np.testing.assert_allclose(diagonaliser.full_H.to_ndarray(), expected, atol=1e-9)
    assert hasattr(model, "H_bond") == (terms is TERMS)


def test_predictions_of_unmeasured_operators(tmp_path):
    terms = reference.random_terms(reference.translates(9, "X", "ZZ", "YX"), seed=0, scale=0.3)
    means = reference.means(reference.gibbs(terms, 2), terms)
    learn(measurements_from_means([*terms], means), 2.0, tol=1e-7, out=tmp_path)
    wanted = ["Z0 Z2", "X1 X8", "Sx2 Sx3 + Sy2 Sy3", "X4"]
    expected = reference.means(reference.gibbs(terms, 2), wanted)
    np.testing.assert_allclose(load_result(tmp_path).predict(wanted), expected, atol=2e-6)


def test_a_subsystem_gives_its_entanglement_hamiltonian():
    rho = reference.gibbs(reference.random_chain(5, seed=0), 3)
    reduced = np.einsum("aibi->ab", rho.reshape(4, 8, 4, 8))
    labels = [*reference.random_chain(2, 0)]
    result = learn(measurements_from_means(labels, reference.means(reduced, labels)), tol=1e-10)
    np.testing.assert_allclose(
        reference.gibbs(dict(zip(labels, result.coefficients, strict=True)), 1), reduced, atol=1e-9
    )
