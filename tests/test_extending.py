"""An engine or a method is one file and one line, and the rest of the program then serves it."""

import numpy as np
import pytest
import reference
import support
import toys
from support import mlehl

from hpc_mlehl import InputError, learn, load_result, measurements_from_means

LABELS = reference.translates(toys.SITES, "X", "Z", "ZZ")
TERMS = dict(zip(LABELS, [0.7, 0.5, -0.6, 0.8, 0.3, -0.2, 0.1, 0.4, 0.9, -0.7, 0.6], strict=True))
PAIRS = [a + b for a in "XYZ" for b in "XYZ"]
MEASURED = reference.translates(toys.SITES, *"XYZ", *PAIRS)


@pytest.fixture(autouse=True)
def registered():
    toys.register()
    yield
    toys.unregister()


def test_an_engine_for_gibbs_states_serves_a_fit_on_any_ranks(tmp_path):
    data = support.exact_data(tmp_path, TERMS, 1.0)
    options = "--beta", 1, "--engine", "expm", "--start", "zero", "--tol", 1e-7, "--out"
    job = support.launch("learn", data, *options, tmp_path / "run", ranks=2, script=toys.__file__)
    assert job.returncode == 0, job.stderr
    assert "engine expm" in job.stdout
    assert reference.distance(load_result(tmp_path / "run").coefficients, TERMS) < 1e-7


def test_an_engine_for_ground_states_serves_a_fit_with_its_error_bars():
    ground = np.linalg.eigh(reference.hamiltonian(TERMS))[1][:, 0]
    means = reference.means(np.outer(ground, ground.conj()), MEASURED)
    data = measurements_from_means(MEASURED, means, shots=10**16)
    options = {"state": "ground", "ansatz": [*TERMS], "fix": f"X0={TERMS['X0']}", "tol": 1e-6}
    own, built_in = (learn(data, engine=name, **options) for name in ("all-levels", "lanczos"))
    assert own.converged
    assert own.summary["engine"] == "all-levels"
    assert reference.distance(own.coefficients, TERMS) < 1e-5
    assert own.stderr == pytest.approx(built_in.stderr, rel=0.01)


def test_a_method_is_run_resumed_shown_and_reported(tmp_path, capsys):
    means = reference.means(toys.evolved(TERMS), MEASURED)
    data = support.write_table(
        tmp_path / "data.csv", operator=MEASURED, mean=means, shots=[10**12] * len(means)
    )
    ansatz = support.write_table(tmp_path / "ansatz.csv", operator=[*TERMS])
    options = data, "--state", "toy-quench", "--ansatz", ansatz, "--tol", 1e-7
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    assert mlehl("learn", *options, "--out", whole) == 0
    assert mlehl("learn", *options, "--max-iterations", 2, "--out", broken) == 3
    assert mlehl("resume", broken, "--max-iterations", 100) == 0
    written = [(run / "coefficients.csv").read_bytes() for run in (whole, broken)]
    assert written[0] == written[1]

    result = load_result(broken)
    assert reference.distance(result.coefficients, TERMS) < 3e-7
    assert result.warnings == []
    assert 0 < result.summary["error_budget"]["taylor"] < 1e-7 < result.history["taylor_error"][1]
    capsys.readouterr()
    assert mlehl("status", broken) == 0
    assert "engine taylor" in capsys.readouterr().out
    assert mlehl("report", broken) == 0
    assert "taylor" in (broken / "report.html").read_text("utf-8")
    further = reference.means(toys.evolved(TERMS), ["X0 Y2"])
    assert result.predict(["X0 Y2"]) == pytest.approx(further, abs=1e-5)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"cutoff": 3}, "--cutoff has no meaning"),
        ({"max_cluster": 6}, "--max-cluster has no meaning"),
        ({"method": "gd"}, "takes --method newton"),
    ],
)
def test_a_method_refuses_the_options_of_others(option, message):
    with pytest.raises(InputError, match=message):
        learn(measurements_from_means(["X0"], [0.1]), state="toy-quench", **option)
