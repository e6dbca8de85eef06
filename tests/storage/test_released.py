"""The promise to run folders that a release has written."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import support

import hpc_mlehl

RELEASED = Path(__file__).parent.parent / "released"


@pytest.mark.parametrize(
    "name", ["format1-means", "format1-shots", "format1-ground", "format1-prior"]
)
def test_released_run_folders_open_and_resume(tmp_path, name):
    run = shutil.copytree(RELEASED / name, tmp_path / "run")
    stored = hpc_mlehl.load_result(run)
    assert stored.coefficients.tolist() == support.column(run / "coefficients.csv").tolist()
    assert stored.history["iteration"].tolist() == [0, 1, 2]
    result = hpc_mlehl.resume(run, max_iterations=50)
    assert result.converged
    np.testing.assert_allclose(
        result.coefficients, support.column(run / "converged.csv"), atol=1e-5
    )


def test_a_released_run_of_the_papers_rule_carries_on_as_it_did(tmp_path):
    run = shutil.copytree(RELEASED / "format1-qlg", tmp_path / "run")
    stored = hpc_mlehl.load_result(run)
    assert stored.coefficients.tolist() == support.column(run / "coefficients.csv").tolist()
    assert stored.iterations == 2
    result = hpc_mlehl.resume(run, max_iterations=50)
    assert result.iterations == 50
    np.testing.assert_allclose(
        result.coefficients, support.column(run / "iteration50.csv"), rtol=0, atol=1e-10
    )


def test_a_released_run_of_the_correlation_matrix_opens_and_resumes(tmp_path):
    """This method does not iterate, so its run has ended."""
    run = shutil.copytree(RELEASED / "format1-cm", tmp_path / "run")
    expected = support.column(run / "coefficients.csv")
    assert hpc_mlehl.load_result(run).coefficients.tolist() == expected.tolist()
    for options in ({}, {"tol": 1e-8}):
        result = hpc_mlehl.resume(run, **options)
        assert result.converged
        np.testing.assert_allclose(result.coefficients, expected, atol=1e-9)
