"""Ground states on several ranks, and the error bars of DMRG."""

import numpy as np
import pytest
import reference
import support
from systems import eigenstates, means_in

from hpc_mlehl import learn, measurements_from_means
from hpc_mlehl.engines.ground import dmrg

TERMS = reference.random_terms(reference.translates(4, "X", "ZZ", "YZ"), seed=0)


def noisy_data(seed, terms=TERMS):
    exact = means_in(eigenstates(terms)[1][:, 0], [*terms])
    means = 2 * np.random.default_rng(seed).binomial(10**8, (1 + exact) / 2) / 10**8 - 1
    return measurements_from_means([*terms], means, shots=10**8)


def test_dmrg_gives_the_error_bars_of_lanczos_which_cover_the_truth():
    ours, exact = (learn(noisy_data(0), state="ground", engine=e) for e in ("dmrg", "lanczos"))
    np.testing.assert_allclose(ours.stderr, exact.stderr, rtol=0.03)
    truth = np.array([*TERMS.values()])
    assert abs((ours.coefficients - truth / np.sqrt(np.mean(truth**2))) / ours.stderr).max() < 4


def test_a_response_too_large_to_solve_for_gives_no_error_bars(monkeypatch):
    monkeypatch.setattr(dmrg, "_MOST_TANGENT_BYTES", 0)
    terms = reference.random_terms(reference.translates(4, "X", "ZZ"), seed=0)
    result = learn(noisy_data(0, terms), state="ground", engine="dmrg")
    assert result.stderr is None
    assert any("too large to solve for" in text for text in result.summary["warnings"])


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("model", "engine", "iterations"),
    [
        ("xxz --sites 14 --ring", "lanczos", 4),
        # Its 17 terms make two pieces of the response, so each rank is sure to get one.
        ("mixed-field-ising --sites 6 --shots 1000000000", "dmrg", 2),
    ],
)
def test_two_ranks_and_a_resumed_run_give_the_same_bytes(tmp_path, model, engine, iterations):
    model = f"--model {model} --parameter disorder=0.2 --state ground"
    data = support.simulated(tmp_path / "case", *model.split()) / "measurements.csv"
    options = ["learn", data, "--state", "ground", "--engine", engine, "--max-iterations"]
    job = support.launch(*options, iterations, "--out", tmp_path / "two", ranks=2)
    assert job.returncode in (0, 3), job.stderr
    assert min(support.summary(tmp_path / "two")["rank_seconds"]["engine"]) > 0
    support.mlehl(*options, 1, "--out", tmp_path / "one")
    support.mlehl("resume", tmp_path / "one", "--max-iterations", iterations)
    one, two = ((tmp_path / run / "coefficients.csv").read_bytes() for run in ("one", "two"))
    assert one == two
