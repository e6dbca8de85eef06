"""Ties among operators that carry factors, against diagonalisation."""

import numpy as np
import pytest
import reference
import support

from hpc_mlehl import learn, measurements_from_means

FIELDS = {"X0": 0.7, "X1": -0.5, "X2": 0.9, "X3": 0.6, "Z0": 0.3}
J, FACTORS = 0.8, {"Z0 Z1": 1, "Z1 Z2": 0.5, "Z2 Z3": -2}
WRITTEN = ["Z0 Z1", "0.5 Z1 Z2", "-8*Sz2 Sz3"]
TERMS = FIELDS | {label: J * factor for label, factor in FACTORS.items()}


@pytest.mark.parametrize("shots", [None, 10**6])
@pytest.mark.parametrize(
    "options",
    [{"beta": 1}, {"beta": 1, "engine": "clusters"}, {"state": "ground", "fix": "Z1 Z2=0.4"}],
    ids=["gibbs", "gibbs by clusters", "ground"],
)
def test_tied_terms_keep_the_ratios_of_their_factors(tmp_path, options, shots):
    matrix = reference.hamiltonian(TERMS)
    ground = np.linalg.eigh(matrix)[1][:, 0]
    rho = np.outer(ground, ground.conj()) if "state" in options else reference.gibbs(TERMS, 1)
    data = measurements_from_means([*TERMS], reference.means(rho, TERMS), shots=shots)
    labels, ties = [*FIELDS, *WRITTEN], [""] * len(FIELDS) + ["J"] * len(WRITTEN)
    ansatz = support.write_table(tmp_path / "ansatz.csv", operator=labels, tie=ties)
    result = learn(data, ansatz=ansatz, tol=1e-6, **options)
    assert result.converged
    assert result.operators == labels
    assert len(set(result.coefficients[len(FIELDS) :])) == 1
    assert result.coefficients == pytest.approx([*FIELDS.values(), J, J, J], abs=1e-5)
    assert result.to_sparse().toarray() == pytest.approx(matrix, abs=1e-4)
