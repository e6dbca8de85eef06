"""The promise to run folders that a release has written."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import reference
import support

import hpc_mlehl

RELEASED = Path(__file__).parent.parent / "released"
FINISHED = ["patches", "clusters", "segments", "shots"]
UNFINISHED = [f"{kind}-unfinished" for kind in (*FINISHED, "ring", "ground")]
KILLED = "patches-unfinished"  # and so without coefficients.csv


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


def copied(name, tmp_path):
    return shutil.copytree(RELEASED / f"format2-{name}", tmp_path / "run")


def contents(run):
    return {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", FINISHED + UNFINISHED)
def test_a_folder_of_format_2_opens_whole(tmp_path, capsys, name):
    run = copied(name, tmp_path)
    result, summary = hpc_mlehl.load_result(run), support.summary(run)
    assert result.converged == (name in FINISHED)
    assert summary.items() <= result.summary.items()
    assert result.history["iteration"].tolist() == list(range(summary["iterations"] + 1))
    if name == KILLED:
        error = reference.distance(result.coefficients, support.column(run / "truth.csv"))
        assert error == pytest.approx(summary["delta_mu"])
    else:
        with (run / "coefficients.csv").open() as file:
            _, *rows = csv.reader(file)
        operators, coefficients, errors = map(list, zip(*rows, strict=True))
        assert result.operators == operators
        assert result.coefficients.tolist() == list(map(float, coefficients))
        stderr = [] if result.stderr is None else result.stderr.tolist()
        assert stderr == [float(error) for error in errors if error]

    assert support.mlehl("status", run, "--json") == 0
    assert (summary | {"active": False}).items() <= json.loads(capsys.readouterr().out).items()
    assert support.mlehl("status", run) == 0
    assert capsys.readouterr().out.startswith("stopped" if name == KILLED else summary["status"])


@pytest.mark.parametrize(
    "name", [*FINISHED, "segments-unfinished", "ring-unfinished", "ground-unfinished"]
)
def test_a_folder_of_format_2_is_reported(tmp_path, name):
    run = copied(name, tmp_path)
    assert support.mlehl("report", run) == 0
    page, result = (run / "report.html").read_text("utf-8"), hpc_mlehl.load_result(run)
    assert f"<b>{result.status}</b>" in page
    assert result.operators[abs(result.coefficients).argmax()] in page
    assert (run / "plots" / "coefficients.png").exists()


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_of_format_2_is_left_alone(tmp_path, name):
    run = copied(name, tmp_path)
    before = contents(run)
    assert support.mlehl("resume", run) == 0
    assert contents(run) == before


@pytest.mark.parametrize("kind", ["patches", "segments", "ring", "ground"])
def test_a_run_of_format_2_on_exact_data_resumes_to_the_truth(tmp_path, kind):
    run = copied(f"{kind}-unfinished", tmp_path)
    tol, truth = support.summary(run)["tol"], support.column(run / "truth.csv")
    if kind == "ground":  # whose scale is not learned
        truth /= np.sqrt(np.mean(truth**2))
    assert reference.distance(hpc_mlehl.load_result(run).coefficients, truth) > 10 * tol
    assert hpc_mlehl.resume(run).converged
    assert reference.distance(support.column(run / "coefficients.csv"), truth) < tol


@pytest.mark.parametrize("kind", ["clusters", "shots"])
def test_a_run_of_format_2_on_noisy_data_resumes_to_the_releases_fit(tmp_path, kind):
    run, finished = copied(f"{kind}-unfinished", tmp_path), RELEASED / f"format2-{kind}"
    tol, fit = support.summary(run)["tol"], support.column(finished / "coefficients.csv")
    result = hpc_mlehl.resume(run)
    assert result.converged
    assert reference.distance(result.coefficients, fit) < 2 * tol  # each may be off by one
    stderr = support.column(finished / "coefficients.csv", "stderr")
    np.testing.assert_allclose(result.stderr, stderr, rtol=0.1)
