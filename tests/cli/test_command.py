import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import reference
import support
from support import mlehl

import hpc_mlehl


def test_learn_writes_the_run_folder(small, tmp_path, capsys):
    run = tmp_path / "a run"
    assert mlehl("learn", small[0], "--beta", 1, "--tol", 1e-9, "--out", run) == 0
    lines = (run / "coefficients.csv").read_text().splitlines()
    assert lines[0] == "operator,coefficient,stderr"
    assert [line.split(",")[::2] for line in lines[1:]] == [[label, ""] for label in small[1]]
    result = hpc_mlehl.load_result(run)
    assert result.coefficients.tolist() == support.column(run / "coefficients.csv").tolist()
    assert reference.distance(result.coefficients, small[1]) < 1e-9
    assert result.summary == support.summary(run)
    promised = "status iterations relative_entropy estimated_error patches patch_size cutoff ranks"
    assert {*promised.split(), "seconds", "warnings"} <= result.summary.keys()
    assert result.history["iteration"].tolist() == list(range(result.iterations + 1))
    printed = capsys.readouterr().out
    assert printed.count("iteration ") == result.iterations + 1
    assert "\x1b" not in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--beta", 0], "--beta should be greater than 0"),
        (["--beta", -1], "--beta should be greater than 0"),
        (["--beta", "nan"], "--beta should be a finite number"),
        (["--tol", 0], "--tol should be greater than 0"),
        (["--method", "bfgs"], "--method should be 'newton'"),
        (["--rate", 1], "--rate has no effect"),
        (["--walltime", "soon"], "--walltime should be a time"),
        (
            ["--patch-size", 5, "--cutoff", 2],
            "line 146: the term 'Sx0 Sx1' spans 2 sites, wider than",
        ),
        (["--engine", "exact", "--patch-size", 20], "at most 12 sites"),
        (["--truth", "absent.csv"], "cannot read absent.csv"),
    ],
)
def test_bad_options_get_one_message_and_write_nothing(chain, tmp_path, capsys, options, message):
    assert mlehl("learn", chain / "measurements.csv", "--out", tmp_path / "run", *options) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "run").exists()


def test_a_run_is_never_overwritten(small, tmp_path, capsys):
    assert mlehl("learn", small[0], "--out", tmp_path) == 0
    before = support.snapshot(tmp_path)
    assert mlehl("learn", small[0], "--beta", 2, "--out", tmp_path) == 2
    assert "already holds a run" in capsys.readouterr().err
    assert support.snapshot(tmp_path) == before


def test_the_command_line_wins_over_the_configuration(small, tmp_path):
    config = tmp_path / "run.toml"
    text = (
        "Beta = 2\r\nmax-iterations = 1\r\nmethod = “QLG”\r\nout = 'run'\r\nwalltime = 01:00:00\r\n"
    )
    config.write_bytes(text.encode("utf-16"))
    assert mlehl("learn", small[0], "--config", config, "--max-iterations", 2) == 3
    summary = support.summary(tmp_path / "run")
    assert [summary[key] for key in ("beta", "method", "iterations")] == [2, "qlg", 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("beta = 1\ncutof = 2", "line 2: 'cutof' is not an option; did you mean 'cutoff'?"),
        ("beta = 1,5", "not valid TOML"),
        ("beta = true", "line 1: 'beta' should be a valid number"),
    ],
)
def test_a_faulty_configuration(small, tmp_path, capsys, text, message):
    (tmp_path / "run.toml").write_text(text)
    assert mlehl("learn", small[0], "--config", tmp_path / "run.toml", "--out", tmp_path / "r") == 2
    assert message in capsys.readouterr().err


def test_it_learns_without_an_mpi_library(chain, tmp_path):
    arguments = ["learn", chain / "measurements.csv", "--tol", 0.1, "--out", tmp_path / "run"]
    assert (
        support.launch(*arguments, env={"MPI4PY_LIBMPI": str(tmp_path / "none.so")}).returncode == 0
    )


def test_importing_starts_no_mpi_and_changes_nothing():
    program = """
import os, signal, sys
state = lambda: (dict(os.environ), signal.getsignal(signal.SIGTERM))
before = state()
import hpc_mlehl
[getattr(hpc_mlehl, name) for name in hpc_mlehl.__all__ if name != "FastPurificationTEBD"]
assert state() == before
assert not {"mpi4py.MPI", "tenpy"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_a_terminal_gets_the_live_display(small, tmp_path):
    reader, terminal = pty.openpty()
    arguments = support.command("learn", small[0], "--out", tmp_path)
    xterm, shown = {**os.environ, "TERM": "xterm"}, b""
    with subprocess.Popen(arguments, stdout=terminal, stderr=terminal, env=xterm) as job:
        os.close(terminal)
        with suppress(OSError):  # how Linux says that the other end is closed
            while more := os.read(reader, 1 << 16):
                shown += more
    os.close(reader)
    screen = shown.decode(errors="replace")
    assert job.returncode == 0
    assert "\x1b[" in screen
    assert "iteration   1" in screen


@pytest.mark.parametrize("name", ["format2-ground-unfinished", "format2-clusters-unfinished"])
def test_a_fresh_process_knows_the_state_of_a_method_that_it_has_not_imported(name):
    folder = Path(__file__).parents[1] / "released" / name
    program = "import sys, hpc_mlehl; print(hpc_mlehl.load_result(sys.argv[1]).status)"
    job = subprocess.run([sys.executable, "-c", program, folder], capture_output=True, text=True)
    assert job.stdout.strip() in ("interrupted", "running"), job.stderr
