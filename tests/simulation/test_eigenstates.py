"""Simulated eigenstates and their models."""

import numpy as np
import pytest
import reference
import support
from systems import eigenstates, means_in, model_terms


def test_the_majorana_model_is_the_jordan_wigner_image(tmp_path):
    terms = model_terms(tmp_path, "--model", "majorana", "--sites", 4, "--beta", 1)
    modes = [
        reference.matrix(" ".join([*(f"Z{k}" for k in range(i)), f"{a}{i}"]), 4)
        for i in range(4)
        for a in "XY"
    ]
    hopping = sum(0.5j * modes[k] @ modes[k + 1] for k in range(7))
    quartic = sum(-np.linalg.multi_dot(modes[k : k + 4]) for k in range(5))
    np.testing.assert_allclose(
        eigenstates(terms)[0], np.linalg.eigvalsh(hopping + quartic), atol=1e-12
    )


@pytest.mark.parametrize(
    ("state", "engine"), [("excited", "lanczos"), ("excited", "dmrg"), ("mid-spectrum", "auto")]
)
def test_simulated_eigenstates(tmp_path, state, engine):
    model = "--model", "mixed-field-ising", "--sites", 6 if engine == "dmrg" else 8
    terms = model_terms(tmp_path, *model, "--state", state, "--engine", engine)
    energies, vectors = eigenstates(terms)
    level = (
        1 if state == "excited" else abs(energies - energies[0] - 0.3 * np.ptp(energies)).argmin()
    )
    found = support.column(tmp_path / "measurements.csv", "mean")
    np.testing.assert_allclose(found, means_in(vectors[:, level], terms), atol=1e-7)
