"""An experiment's run: ranks, checkpoints, and the commands that open it."""

import shutil

import experiment_cases as cases
import numpy as np
import pytest
import reference
import support
from experiments import written
from support import mlehl

from hpc_mlehl import learn, load_result, resume

TABLES = ("parameters.csv", "covariance.csv", "coefficients.csv")
CASES = {
    "raw shots": lambda random: cases.atoms(random, 2, 2, 20_000),
    "temperatures": lambda random: cases.temperatures(random, 4),
    "segments": lambda random: cases.fields(random, 40),
}
OPTIONS = {"segments": {"engine": "native", "segment_size": 32, "patch_size": 16, "tol": 1e-2}}


def experiment(name, folder):
    case = CASES[name](np.random.default_rng(0))
    case = cases.Case(case.experiment | OPTIONS.get(name, {}), case.truth)
    return written(case, folder / "case") / "experiment.toml"


def tables(run):
    return [(run / name).read_bytes() for name in TABLES]


@pytest.mark.parametrize("name", CASES)
def test_resuming_at_every_iteration_needs_no_file_and_changes_no_bit(name, tmp_path):
    source = experiment(name, tmp_path)
    whole = learn(source, out=tmp_path / "whole")
    learn(source, max_iterations=0, out=tmp_path / "first")
    shutil.rmtree(source.parent)
    run = (tmp_path / "first").rename(tmp_path / "moved")
    for limit in range(1, whole.iterations + 1):
        result = resume(run, max_iterations=limit)
    assert (whole.status, result.status) == ("converged", "converged")
    assert tables(run) == tables(tmp_path / "whole")


@pytest.mark.parametrize("name", ["raw shots", "segments"])
def test_three_ranks_write_the_bytes_of_one(name, tmp_path):
    source = experiment(name, tmp_path)
    assert mlehl("learn", source, "--out", tmp_path / "one") == 0
    job = support.launch("learn", source, "--out", tmp_path / "three", ranks=3)
    assert job.returncode == 0, job.stderr
    assert tables(tmp_path / "three") == tables(tmp_path / "one")


def test_the_closing_lines_and_status_lead_with_the_parameters(tmp_path, capsys):
    assert mlehl("learn", experiment("raw shots", tmp_path), "--out", tmp_path / "run") == 0
    closing, result = capsys.readouterr().out, load_result(tmp_path / "run")
    assert mlehl("status", tmp_path / "run") == 0
    for printed in (closing, capsys.readouterr().out):
        assert all(f"{estimate!r}" in printed for estimate in result.parameters.values())
        assert "correlat" in printed


def test_a_plan_counts_the_iterations_and_writes_nothing(tmp_path, capsys):
    source = experiment("temperatures", tmp_path)
    before = sorted(tmp_path.rglob("*"))
    assert mlehl("plan", source) == 0
    assert f"after {learn(source).iterations} iterations" in capsys.readouterr().out
    assert sorted(tmp_path.rglob("*")) == before


def test_a_saved_run_predicts_what_was_not_measured(tmp_path):
    learn(experiment("temperatures", tmp_path), out=tmp_path / "run")
    result, labels = load_result(tmp_path / "run"), ["X0 X3", "Z0 X1 Z2"]
    rho = reference.gibbs(dict(zip(result.operators, result.coefficients, strict=True)), 1)
    assert result.predict(labels) == pytest.approx(reference.means(rho, labels), abs=1e-4)
