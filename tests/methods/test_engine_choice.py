"""Which engine evaluates the patches, and what a run says about that."""

import numpy as np
import pytest
import reference
import support

from hpc_mlehl import learn, resume


def heisenberg(folder, beta):
    terms = dict.fromkeys(reference.translates(9, "XX", "YY", "ZZ"), 0.25)
    return support.exact_data(folder, terms, beta)


def test_a_small_warm_chain_stays_with_purification(tmp_path):
    result = learn(heisenberg(tmp_path, 2), 2)
    assert (result.status, result.summary["engine"]) == ("converged", "purification")


def test_a_small_cold_chain_is_handed_to_diagonalisation_also_after_a_restart(tmp_path):
    whole = learn(data := heisenberg(tmp_path, 10), 10)
    assert (whole.status, whole.summary["engine"]) == ("converged", "exact")
    np.testing.assert_allclose(whole.coefficients, 0.25, rtol=2 * whole.summary["tol"])
    bonds = whole.history["largest_bond"]
    assert 0 < bonds.max() < 100  # purification alone goes on to 200
    learn(data, 10, max_iterations=int(bonds.argmax()), out=tmp_path / "run")
    assert (
        resume(tmp_path / "run", max_iterations=50).coefficients.tolist()
        == whole.coefficients.tolist()
    )


@pytest.mark.mpi
def test_native_never_imports_tenpy_and_the_default_does(hundred_sites, tmp_path):
    (tmp_path / "tenpy.py").write_text("open(__file__ + '.imported', 'w'); raise ImportError")
    (config := tmp_path / "native.toml").write_text('engine = "native"')
    data, truth = hundred_sites / "measurements.csv", hundred_sites / "truth.csv"

    def code(*options):
        arguments = "learn", data, "--beta", 1, "--truth", truth, *options
        return support.launch(*arguments, ranks=2, env={"PYTHONPATH": str(tmp_path)}).returncode

    assert code("--config", config, "--out", run := tmp_path / "native") == 0
    assert not (tmp_path / "tenpy.py.imported").exists()
    assert support.summary(run)["delta_mu"] < support.summary(run)["tol"]
    assert code("--out", tmp_path / "default") == 1
    assert (tmp_path / "tenpy.py.imported").exists()


@pytest.mark.parametrize(
    ("engine", "notable", "times"), [("auto", 1e-9, 1), ("auto", 60, 0), ("native", 1e-9, 0)]
)
def test_a_run_that_native_would_shorten_says_so_once(
    engine, notable, times, chain, monkeypatch, caplog
):
    monkeypatch.setattr("hpc_mlehl.runs.advice._NOTABLE_SECONDS", notable)
    assert (
        learn(chain / "measurements.csv", 1, engine=engine, start="zero", tol=1e-3).iterations > 1
    )
    assert caplog.text.count("--engine native") == times
