"""Fits on lattices, against full diagonalisation and exactly summed models."""

import itertools
import json
import re

import numpy as np
import pytest
import reference
import staging
import support

from hpc_mlehl import (
    InputError,
    learn,
    load_result,
    measurements_from_means,
    read_measurements,
    resume,
)
from hpc_mlehl.methods.clusters import passes

GRID = [(s, s + 1) for s in range(8) if s % 4 < 3] + [(s, s + 4) for s in range(4)]
RING = [(s, (s + 1) % 8) for s in range(8)]


def spin_terms(edges, seed=0):
    sites = sorted({site for edge in edges for site in edge})
    bonds = [f"S{a}{i} S{b}{j}" for i, j in edges for a in "xyz" for b in "xyz"]
    return reference.random_terms([f"S{a}{s}" for s in sites for a in "xyz"] + bonds, seed)


def exact(terms, beta, labels=None):
    labels = labels or list(terms)
    return measurements_from_means(labels, reference.means(reference.gibbs(terms, beta), labels))


def sampled(data, shots, seed):
    top = 0.5 ** np.array([label.count("S") for label in data.labels])
    ups = np.random.default_rng(seed).binomial(shots, (1 + data.means / top) / 2)
    return measurements_from_means(data.labels, top * (2 * ups / shots - 1), shots=shots)


@pytest.fixture(scope="module")
def grid():
    terms = spin_terms(GRID)
    return terms, exact(terms, 1.0)


@pytest.fixture(scope="module")
def square(tmp_path_factory):
    case = support.simulated(
        tmp_path_factory.mktemp("square"), "--lattice", "square:5x6", "--beta", 1
    )
    return case / "measurements.csv", support.column(case / "truth.csv")


@pytest.mark.parametrize(("tol", "order"), [(5e-3, 3), (1e-9, 4)])
def test_the_tolerance_chooses_the_order(grid, tol, order):
    result = learn(grid[1], 1.0, engine="clusters", tol=tol)
    assert (result.status, result.summary["clusters"]["order"]) == ("converged", order)
    assert reference.distance(result.coefficients, grid[0]) < tol


@pytest.mark.parametrize("beta", [0.3, 2, 4])
@pytest.mark.parametrize("model", ["random", "ferromagnet", "three sites"])
@pytest.mark.parametrize("edges", [GRID, RING])
def test_the_estimate_covers_the_error(edges, model, beta):
    terms = spin_terms(edges)
    if model != "random":
        terms = {f"Sx{i} Sx{j} + Sy{i} Sy{j} + Sz{i} Sz{j}": -1.0 for i, j in edges}
    if model == "three sites":
        terms |= {"Sx0 Sy1 Sz2": 1.0, "Sz1 Sz2 Sx3": -1.0}
    result = learn(exact(terms, beta), beta, max_cluster=6, tol=1e-7)
    assert reference.distance(result.coefficients, terms) < 3 * result.estimated_error < 4


def test_a_loop_that_no_cluster_closes_is_not_overlooked(tmp_path):
    """On an Ising ring all orders from the second on agree, and all are wrong."""
    t = np.tanh(1.0)
    data = measurements_from_means([f"Z{i} Z{j}" for i, j in RING], [(t + t**7) / (1 + t**8)] * 8)
    short = learn(data, max_cluster=6, tol=1e-3, out=tmp_path)
    assert short.status == "stalled"
    assert "resume --max-cluster 8" in short.summary["reason"]
    assert 0.05 < reference.distance(short.coefficients, [-1] * 8) < short.estimated_error
    closed = resume(tmp_path, max_cluster=8)
    assert closed.converged
    np.testing.assert_allclose(closed.coefficients, -1, atol=1e-3)


def test_spins_that_were_not_measured_do_not_pass_for_strong_loops():
    """A spin in a transverse field is polarised along Z by its neighbours, and that is no bond."""
    edges = [(s, (s + 1) % 10) for s in range(10)]
    terms = {f"Z{i} Z{j}": 0.6 for i, j in edges}
    terms |= {f"{'XZ'[s % 2]}{s}": 0.45 - 0.2 * (s % 2) for s in range(10)}
    result = learn(exact(terms, 1.0), max_cluster=6, tol=2e-2)
    assert result.converged
    assert reference.distance(result.coefficients, terms) < 2e-2


def test_a_polarised_quantum_spin_passes_on_more_than_its_variance_says():
    terms = {f"Z{s} Z{(s + 1) % 9}": -1.0 for s in range(9)} | {f"X{s}": 1.6 for s in range(9)}
    result = learn(exact(terms, 1.0), max_cluster=7, tol=2e-3)
    assert 2e-3 < reference.distance(result.coefficients, terms) < result.estimated_error < 0.1


def test_a_lattice_takes_clusters_under_any_numbering(square, tmp_path):
    data, truth = square
    result = learn(data, 1.0, tol=1e-2)
    assert (result.status, result.summary["engine"]) == ("converged", "clusters")
    assert reference.distance(result.coefficients, truth) < 1e-2
    numbers = 7 * np.random.default_rng(0).permutation(30)
    labels = [
        " ".join(f"{factor[:2]}{numbers[int(factor[2:])]}" for factor in label.split())
        for label in result.operators
    ]
    shuffled = measurements_from_means(labels[::-1], support.column(data, "mean")[::-1])
    again = learn(shuffled, 1.0, tol=1e-2).coefficients[::-1]
    assert reference.distance(again, result.coefficients) < 1e-3


def test_a_chain_whose_correlations_outreach_the_patches():
    """An Ising chain without fields: each bond is independent of the others."""
    couplings = np.random.default_rng(0).uniform(-1.2, -0.8, 199)
    data = measurements_from_means(reference.translates(200, "ZZ"), -np.tanh(3 * couplings))
    result = learn(data, 3.0)
    assert (result.status, result.summary["engine"]) == ("converged", "clusters")
    assert reference.distance(result.coefficients, couplings) < 1e-4


def test_patches_take_over_a_chain_that_small_clusters_cannot_do(tmp_path):
    model = ["--model", "transverse-field-ising", "--parameter", "g=0.4", "--sites", 32]
    case = support.simulated(tmp_path, *model, "--beta", 3, "--tol", 1e-5)
    rows = []
    result = learn(case / "measurements.csv", 3, tol=1e-7, max_iterations=6, progress=rows.append)
    assert ["order" in row for row in (rows[0], rows[-1])] == [True, False]
    assert result.summary["engine"] == "purification"


@pytest.mark.parametrize("options", [{}, {"prior": 0.3}, {"ties": True}])
def test_noisy_fits_agree_with_those_by_diagonalisation(tmp_path, options):
    terms = spin_terms([(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)])
    terms |= {"Sx0": 0.5, "Sx5": 0.5, "Sz2": 0.0}
    if options.pop("ties", False):
        kept = [label for label in terms if label != "Sz2"]
        ties = ["h" * (label in ("Sx0", "Sx5")) for label in kept]
        options["ansatz"] = support.write_table(tmp_path / "a.csv", operator=kept, tie=ties)
    data = sampled(exact(terms, 1.0), 3000, 1)
    ours, theirs = (
        learn(data, fix="Sx0=0.5", tol=1e-4, engine=e, **options) for e in ("clusters", "exact")
    )
    assert ours.converged
    np.testing.assert_allclose(ours.coefficients, theirs.coefficients, atol=1e-3)
    np.testing.assert_allclose(ours.stderr, theirs.stderr, rtol=5e-3, atol=1e-9)
    assert ours.beta == pytest.approx(theirs.beta, rel=1e-3)
    tests = [
        result.summary.get("goodness_of_fit", {}).get("p_value", 0) for result in (ours, theirs)
    ]
    assert tests[0] == pytest.approx(tests[1], abs=0.01)


def test_error_bars_from_parts_of_a_lattice_are_those_of_the_whole(square, monkeypatch):
    data = sampled(read_measurements(square[0]), 300, 0)
    whole = learn(data, 1.0, prior=0.5, tol=0.1)
    monkeypatch.setattr("hpc_mlehl.methods.clusters.expansion.response._DENSE_OPERATORS", 450)
    monkeypatch.setattr("hpc_mlehl.methods.clusters.expansion.response._CORE_OPERATORS", 100)
    np.testing.assert_allclose(learn(data, 1.0, prior=0.5, tol=0.1).stderr, whole.stderr, rtol=0.02)


def test_uniform_couplings_of_a_torus(tmp_path):
    model = ["--model", "transverse-field-ising", "--parameter", "g=0", "--lattice", "torus:6x6"]
    case = support.simulated(tmp_path, *model, "--beta", 0.2)
    result = learn(case / "measurements.csv", 0.2, uniform=True, tol=1e-2)
    assert result.converged
    assert len(set(result.coefficients.round(12))) <= 3
    assert reference.distance(result.coefficients, support.column(case / "truth.csv")) < 1e-2


@pytest.mark.parametrize("missing", [0, 0.6])
def test_raw_shots_are_corrected_covered_and_tested(tmp_path, missing):
    terms = spin_terms(GRID) | {"Sz0 Sz5": missing}
    support.write_table(tmp_path / "h.csv", operator=list(terms), coefficient=list(terms.values()))
    model = ["--coefficients", tmp_path / "h.csv", "--lattice", "square:2x4", "--beta", 1]
    case = support.simulated(
        tmp_path / "case", *model, "--raw", "--shots", 30000, "--readout", 0.02
    )
    options = {"lattice": "square:2x4", "readout": 0.02, "engine": "clusters"}
    result = learn(case / "measurements.csv", 1.0, **options)
    test = result.summary["goodness_of_fit"]
    if missing:
        assert (test["p_value"] < 1e-6, test["worst_fitted"][0]["operator"]) == (True, "Z0 Z5")
    else:
        spins = [" ".join(f"S{f.lower()}" for f in label.split()) for label in result.operators]
        truth = [terms[label] / 2 ** label.count("S") for label in spins]
        assert np.std((result.coefficients - truth) / result.stderr) == pytest.approx(1, abs=0.2)
        assert test["p_value"] > 0.01


def test_means_that_no_state_has_take_a_prior_or_say_so():
    data = sampled(exact(spin_terms(GRID), 4.0), 200, 0)
    result = learn(data, 4.0, max_cluster=6)
    assert result.summary["prior"]["estimated"]
    assert np.isfinite(result.stderr).all()
    np.testing.assert_allclose(result.predict(data.labels), data.means, atol=0.12)
    refused = learn(data, 4.0, max_cluster=6, prior="none")
    assert refused.status == "unbounded"
    assert refused.summary["runaway_terms"]


def test_predictions_from_a_saved_run(grid, tmp_path):
    learn(grid[1], 1.0, max_cluster=6, tol=1e-3, out=tmp_path)
    result, labels = load_result(tmp_path), ["Z0 Z5", "X1 Y2 Z6 + 2*X0", "Y0 Y3", "Sx1 Sz2"]
    expected = reference.means(reference.gibbs(grid[0], 1.0), labels)
    np.testing.assert_allclose(result.predict(labels), expected, atol=1e-3)
    with pytest.raises(InputError, match="no cluster of up to 6 sites holds Z0 Z7"):
        result.predict(["Z0 Z7"])


def test_a_pass_that_is_broken_off_resumes_to_the_same_bits(square, tmp_path, monkeypatch):
    monkeypatch.setattr("hpc_mlehl.methods.clusters.expansion.expansion._LARGEST_TILE", 8)
    unbroken = learn(square[0], 1.0, tol=1e-2)
    monkeypatch.setattr(passes, "_CHECKPOINT_SECONDS", 0)
    carried_on, calls = passes.Passes.carried_on, itertools.count(1)

    def dying(*arguments):
        if next(calls) == 7:
            raise MemoryError
        return carried_on(*arguments)

    monkeypatch.setattr(passes.Passes, "carried_on", dying)
    with pytest.raises(MemoryError):
        learn(square[0], 1.0, tol=1e-2, out=tmp_path)
    assert support.summary(tmp_path)["clusters"]["under_way"] == {"order": 3, "done": 2, "tiles": 4}
    assert resume(tmp_path).coefficients.tolist() == unbroken.coefficients.tolist()


@pytest.mark.mpi
def test_three_ranks_give_the_same_bytes(tmp_path):
    case = support.simulated(
        tmp_path, "--lattice", "honeycomb:3x12", "--beta", 0.6, "--shots", 9000
    )
    learning = ["learn", case / "measurements.csv", "--beta", 0.6, "--prior", 1, "--out"]
    job = support.launch(*learning, tmp_path / "three", ranks=3)
    assert job.returncode == support.mlehl(*learning, tmp_path / "one") == 0, job.stderr
    assert support.summary(tmp_path / "three")["patches"] > 1
    one, three = ((tmp_path / run / "coefficients.csv").read_bytes() for run in ("one", "three"))
    assert one == three


@pytest.mark.mpi
def test_the_wall_time_stops_all_ranks_within_a_pass(square, tmp_path):
    options = ["--beta", 1, "--tol", 1e-9, "--max-cluster", 12, "--walltime=1h", "--out", tmp_path]
    script = staging.Stage(tmp_path / "stage", staging.LATE_IN_A_SECOND_PASS).script
    assert support.launch("learn", square[0], *options, ranks=2, script=script).returncode == 75
    assert support.mlehl("resume", tmp_path, "--tol", 0.5, "--max-cluster", 6) == 0


def test_the_plan_of_a_lattice(square, capsys):
    assert support.mlehl("plan", square[0], "--beta", 1, "--tol", 1e-2, "--ranks", 2, "--json") == 0
    plan = json.loads(capsys.readouterr().out)
    assert (plan["engine"], plan["cutoff"], plan["as_given"]["patch_size"]) == ("clusters", 3, 6)


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        (itertools.combinations(range(16), 2), [], "too dense .* has 15 neighbours"),
        (itertools.product(range(7), range(7, 14)), [], "too dense .* take 14"),
        (GRID, ["--max-cluster", 20], "needs about .* GB"),
        (GRID, ["--engine", "clusters", "--method", "qlg"], "take no other"),
    ],
)
def test_what_clusters_cannot_do_is_refused_at_once(tmp_path, capsys, edges, options, message):
    labels = [f"Z{i} Z{j}" for i, j in edges]
    data = support.write_table(tmp_path / "m.csv", operator=labels, mean=[0.01] * len(labels))
    assert support.mlehl("learn", data, *options, "--out", tmp_path / "run") == 2
    assert re.search(message, capsys.readouterr().err)
    assert not (tmp_path / "run").exists()
