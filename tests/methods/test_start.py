"""A chain's start from its cluster expansion, against diagonalisation and free fermions."""

import itertools
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
import reference
import support

from hpc_mlehl import learn, measurements_from_means, read_measurements, resume
from hpc_mlehl.engines.dense.windows import fit_windows
from hpc_mlehl.methods.patches.evaluation import start
from hpc_mlehl.methods.patches.evaluation.chain import PatchedChain
from hpc_mlehl.operators.text import parse_operators

PAIRS = ["".join(letters) for letters in itertools.product("XYZ", repeat=2)]


@pytest.fixture(scope="module")
def fermions(tmp_path_factory):
    def case(beta, *options):
        model = ["--model", "solvable", "--sites", 32, "--beta", beta, *options]
        folder = support.simulated(tmp_path_factory.mktemp("chain"), *model)
        return folder / "measurements.csv", support.column(folder / "truth.csv")

    return case


@pytest.mark.parametrize("patterns", [[*"XYZ", *PAIRS], ["ZZ", "X"], ["XZX", "ZIZ", "Y", "XX"]])
def test_windows_give_the_coefficients_and_the_inverse_response(patterns):
    strings = parse_operators(reference.translates(7, *patterns)[1:])
    labels = strings.string_labels()
    terms = reference.random_terms(labels, 0, 0.25)

    def means(theta):
        return reference.means(reference.gibbs(dict(zip(labels, theta, strict=True)), 1), labels)

    theta, change = (
        np.array(list(terms.values())),
        np.random.default_rng(1).normal(size=len(labels)),
    )
    found = fit_windows(strings.strings, means(theta), 7, 1e-3)
    assert reference.distance(found.theta, theta) < 2 * found.error < 2e-3
    response = (means(theta - 1e-5 * change) - means(theta + 1e-5 * change)) / 2e-5
    recovered = found.inverse_response.times(response[None])[0]
    assert reference.distance(recovered, change) < found.response_error < 0.1


@pytest.mark.parametrize(("beta", "tol", "evaluations"), [(1, 1e-4, 1), (1, 1e-6, 2), (3, 1e-5, 2)])
def test_one_or_two_evaluations_do(fermions, beta, tol, evaluations):
    data, truth = fermions(beta)
    result = learn(data, beta, tol=tol)
    assert (result.status, result.summary["engine"]) == ("converged", "purification")
    assert len(result.history["iteration"]) <= evaluations
    assert reference.distance(result.coefficients, truth) < result.estimated_error < tol


def test_the_patches_correct_a_wrong_start(fermions, monkeypatch):
    def biased(strings, means, sites, goal):
        return fit_windows(strings, 0.99 * means, sites, goal)

    monkeypatch.setattr("hpc_mlehl.methods.patches.evaluation.start.fit_windows", biased)
    data, truth = fermions(1)
    result = learn(data, 1.0, tol=1e-5)
    assert result.history["estimated_error"][0] > 1e-2
    assert reference.distance(result.coefficients, truth) < 1e-5


@pytest.mark.parametrize("ring", [False, True])
def test_signs_gaps_and_rings(ring):
    """Pairs of spins that do not touch one another; on a ring, one of them across the ends."""
    pair = reference.random_terms(reference.translates(2, *"XYZ", *PAIRS), 0, 0.3)
    own = reference.means(reference.gibbs(pair, 1.0), list(pair))
    sites = [(2 * k + ring, (2 * k + ring + 1) % 40) for k in range(20) if ring or k != 7]
    labels = [
        "-2*" + " ".join(f"{factor[0]}{ends[int(factor[1])]}" for factor in label.split())
        for ends in sites
        for label in pair
    ]
    result = learn(measurements_from_means(labels, np.tile(-2 * own, len(sites))), tol=1e-5)
    truth = np.tile(list(pair.values()), len(sites)) / -2
    assert result.converged
    assert len(result.history["iteration"]) <= 2
    assert reference.distance(result.coefficients, truth) < 1e-5


def test_error_bars_agree_with_those_from_the_patches(fermions):
    data, _ = fermions(1, "--shots", 10**5)
    label = read_measurements(data).labels[20]
    quick, slow = (learn(data, start=start, fix=f"{label}=1") for start in ("auto", "zero"))
    assert quick.summary["iterations"] == 0 < slow.summary["iterations"]
    np.testing.assert_allclose(quick.stderr, slow.stderr, rtol=0.05, atol=1e-9)


def test_means_that_no_state_has_start_from_zero(fermions):
    data, _ = fermions(4, "--shots", 100)
    auto, zero = (learn(data, 4.0, start=s, max_iterations=2) for s in ("auto", "zero"))
    assert auto.coefficients.tolist() == zero.coefficients.tolist()


def test_a_resumed_fit_rebuilds_the_same_preconditioner(fermions, tmp_path):
    data, _ = fermions(2.5)
    assert learn(data, 2.5, tol=1e-5, max_iterations=0, out=tmp_path).status == "max_iterations"
    resumed = resume(tmp_path, max_iterations=9)
    assert resumed.coefficients.tolist() == learn(data, 2.5, tol=1e-5).coefficients.tolist()


def test_no_step_ends_a_fit_while_it_is_long_anywhere(fermions, monkeypatch):
    monkeypatch.setattr("hpc_mlehl.methods.patches.fit._SETTLED", 0.0)
    data, _ = fermions(3)
    assert learn(data, 3, tol=1e-5, max_iterations=1).status == "max_iterations"


def test_one_rough_window_does_not_cost_a_long_chain_its_start(tmp_path, monkeypatch):
    case = support.simulated(tmp_path, "--model", "solvable", "--sites", 900, "--beta", 0.5)
    fit_windows, calls = start.fit_windows, count()

    def rough_once(*arguments):
        found = fit_windows(*arguments)
        return found if next(calls) else replace(found, response_error=0.2)

    monkeypatch.setattr(start, "fit_windows", rough_once)
    monkeypatch.setattr(PatchedChain, "inverse_response", lambda *_: pytest.fail("it was rebuilt"))
    result = learn(case / "measurements.csv", 0.5, truth=case / "truth.csv")
    assert result.converged
    assert result.summary["delta_mu"] <= result.estimated_error
