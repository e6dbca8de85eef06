"""Fits in segments, against free fermions and against one master."""

import gc
import weakref

import numpy as np
import pytest
import reference
import support
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

from hpc_mlehl import (
    InputError,
    driver,
    learn,
    load_result,
    measurements_from_means,
    read_measurements,
    resume,
)
from hpc_mlehl.measurements.data import Outcomes
from hpc_mlehl.model.likelihood import Likelihood
from hpc_mlehl.model.statistics import goodness
from hpc_mlehl.segments import fitting
from hpc_mlehl.segments.line import Line

SITES, SIZE = 100, 33
ISING = ["--model", "transverse-field-ising", "--sites", SITES, "--beta", 0.4]


def gap(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def both(data, run, beta, **options):
    """Under one master and in segments."""
    whole = learn(data, beta, **{"engine": "native", **options})
    cut = learn(data, beta, out=run, segment_size=SIZE, **options)
    assert cut.summary["segments"]["count"] == 3
    assert (whole.status, cut.status) == ("converged", "converged")
    assert cut.operators == whole.operators
    assert gap(cut.coefficients, whole.coefficients) <= cut.estimated_error + whole.estimated_error
    return whole, cut


@pytest.fixture(scope="module")
def noisy_ising(tmp_path_factory):
    return support.simulated(tmp_path_factory.mktemp("ising"), *ISING, "--shots", 2000)


@given(st.integers(100, 600), st.booleans(), st.integers(1, 5), st.integers(32, 200))
def test_every_row_has_one_owner_and_is_in_all_stretches_that_hold_it(length, ring, reach, size):
    if (line := Line.of(length, ring, reach, size)) is None:
        assert length // size < 2 + ring
        return
    start = np.arange(length if ring else length - reach + 1)
    members, owners = dict(line.members(start, start + reach)), []
    for number in range(line.count):
        places, core = line.places(number), line.core(number)
        assert len(set(places)) == len(places)
        assert members[number].tolist() == sorted(places[: len(places) - reach + 1])
        owners += places[core.start : core.stop].tolist()
    assert owners == list(range(length))


def test_free_fermions_are_recovered_and_every_output_agrees(hundred_sites, tmp_path):
    data, truth = hundred_sites / "measurements.csv", hundred_sites / "truth.csv"
    rows = []
    result = learn(data, 1, out=tmp_path, truth=truth, segment_size=SIZE, progress=rows.append)
    true_error = gap(result.coefficients, support.column(truth))
    assert result.converged
    assert true_error <= result.estimated_error <= 1e-4
    assert result.summary["delta_mu"] == pytest.approx(true_error)
    assert result.history["delta_mu"][-1] == pytest.approx(true_error, rel=1e-2)
    assert (rows[-1]["segments_done"], rows[-1]["segments"]) == (3, 3)
    measured, loaded = read_measurements(data), load_result(tmp_path)
    assert loaded.operators == measured.labels
    assert loaded.sites == list(range(SITES))
    assert loaded.coefficients.tolist() == support.column(tmp_path / "coefficients.csv").tolist()
    across_a_seam = measured.labels.index("Sx32 Sx33")
    predicted = loaded.predict(["Sx32 Sx33"], tol=1e-4)
    assert predicted == pytest.approx(measured.means[across_a_seam], abs=1e-4)
    with pytest.raises(InputError, match="--tol should be greater than 0"):
        loaded.predict(["Sx32 Sx33"], tol=0)

    finer = resume(tmp_path, tol=3e-6)
    assert gap(finer.coefficients, support.column(truth)) <= finer.estimated_error <= 3e-6


def test_a_rank_holds_one_segment_at_a_time(hundred_sites, tmp_path, monkeypatch):
    made, held, make = weakref.WeakSet(), [], fitting.gibbs_learner

    def counted(*arguments):
        made.add(learner := make(*arguments))
        held.append(len(made))
        return learner

    monkeypatch.setattr(fitting, "gibbs_learner", counted)
    gc.disable()  # the command collects hardly more often
    try:
        learn(hundred_sites / "measurements.csv", 1, out=tmp_path, segment_size=SIZE, tol=1e-2)
    finally:
        gc.enable()
    assert held == [1, 1, 1]


@pytest.mark.usefixtures("native_patches")
def test_data_in_memory_give_the_same_bytes_as_their_file(hundred_sites, tmp_path):
    file = hundred_sites / "measurements.csv"
    for name, source in [("file", file), ("memory", read_measurements(file))]:
        learn(source, 1, out=tmp_path / name, segment_size=SIZE, tol=1e-2, ansatz="2-local")
    written = [(tmp_path / name / "coefficients.csv").read_bytes() for name in ("file", "memory")]
    assert written[0] == written[1]


def test_a_ring_is_closed(tmp_path):
    case = support.simulated(tmp_path, *ISING, "--ring", "--tol", 1e-6)
    _, cut = both(case / "measurements.csv", tmp_path / "run", 0.4)
    assert gap(cut.coefficients, support.column(case / "truth.csv")) <= cut.estimated_error


@pytest.mark.usefixtures("native_patches")
def test_error_bars_allow_for_a_fixed_term_in_another_segment(noisy_ising, tmp_path):
    whole, cut = both(noisy_ising / "measurements.csv", tmp_path, None, fix="X33=1")
    assert cut.coefficients[cut.operators.index("X33")] == 1
    assert cut.stderr == pytest.approx(whole.stderr, rel=0.02)
    assert cut.summary["beta_stderr"] == pytest.approx(whole.summary["beta_stderr"], rel=0.02)


@pytest.mark.usefixtures("native_patches")
def test_uniform_ties_share_one_value_one_prior_and_one_test(noisy_ising, tmp_path):
    options = {"uniform": True, "prior": 0.02, "tol": 1e-3}  # a prior that halves them
    whole, cut = both(noisy_ising / "measurements.csv", tmp_path, 0.4, **options)
    assert len(set(cut.coefficients)) == 2
    assert cut.stderr == pytest.approx(whole.stderr, rel=0.02)
    for name in ("deviance", "degrees_of_freedom"):
        expected = whole.summary["goodness_of_fit"][name]
        assert cut.summary["goodness_of_fit"][name] == pytest.approx(expected, rel=0.02)


@pytest.mark.usefixtures("native_patches")
def test_ties_across_a_cut_and_between_far_segments_hold(tmp_path):
    labels = reference.translates(SITES, "Z")
    means = np.random.default_rng(0).uniform(-0.6, 0.6, SITES)
    support.write_table(tmp_path / "data.csv", operator=labels, mean=means)
    ties = np.array([""] * SITES, dtype=object)
    ties[[32, 33]], ties[[2, 97]] = "near", ["f\u00e1r", "fa\u0301r"]  # one name, spelt two ways
    ansatz = support.write_table(tmp_path / "ansatz.csv", operator=labels, tie=ties)
    options = {"ansatz": ansatz, "segment_size": SIZE, "tol": 1e-5}
    result = learn(tmp_path / "data.csv", 1, out=tmp_path / "run", **options)
    for pair in [32, 33], [2, 97]:
        assert len(set(result.coefficients[pair])) == 1
        means[pair] = means[pair].mean()
    assert result.converged
    assert gap(result.coefficients, -np.arctanh(means)) <= 1e-5


@pytest.mark.usefixtures("native_patches")
def test_a_prior_that_one_segment_needs_holds_for_all(tmp_path):
    means = np.random.default_rng(0).binomial(20, 0.7, SITES).clip(1, 19) / 10 - 1
    means[0] = 1
    data = measurements_from_means(reference.translates(SITES, "Z"), means, shots=20)
    result = learn(data, 1, out=tmp_path, segment_size=SIZE, tol=1e-4)
    assert result.converged
    theta, width = result.coefficients, result.summary["prior"]["sigma"]
    assert 20 * (means + np.tanh(theta)) + theta / width**2 == pytest.approx(0, abs=5e-3)


@pytest.mark.usefixtures("native_patches")
def test_a_missing_term_at_a_cut_fails_the_test(tmp_path):
    labels = reference.translates(SITES, "Z", "X")
    means = np.append(np.full(SITES, 0.3), np.zeros(SITES))
    noise = np.random.default_rng(1).binomial(10**4, (1 + means) / 2) / 5000 - 1
    p_values = []
    for name, defect in [("sound", 0), ("defective", 0.06)]:
        noise[SITES + 33] += defect
        data = measurements_from_means(labels, noise, shots=10**4)
        result = learn(data, 1, out=tmp_path / name, segment_size=SIZE, ansatz=labels[:SITES])
        test = result.summary["goodness_of_fit"]
        assert test["degrees_of_freedom"] == pytest.approx(SITES, rel=1e-2)
        p_values.append(test["p_value"])
    assert p_values[0] > 0.01 > 1e-4 > p_values[1]
    assert test["worst_fitted"][0]["operator"] == "X33"


def test_the_pooled_test_is_not_fooled_by_the_bias_of_few_shots():
    """With 10⁵ means of 15 shots, the deviance exceeds the mean of χ² by 8σ."""
    count, shots = 10**5, 15
    counts = np.random.default_rng(0).binomial(shots, 0.5, count)
    outcomes = Outcomes(
        2 * np.arange(count + 1),
        np.tile([-1.0, 1.0], count),
        np.column_stack([shots - counts, counts]).ravel().astype(float),
    )
    likelihood = Likelihood(outcomes, np.full(2 * count, 0.5), csr_array((2 * count, 1)), None)
    zero = np.zeros(1)
    residuals = likelihood.residuals(zero, True)
    moments, bias = goodness.Moments(count, count), likelihood.excess_deviance(zero).mean()
    assert goodness.tested(residuals @ residuals, moments, 1, count).deviance_p_value < 1e-10
    evidence = goodness.evidence_of(residuals**2, residuals, 1, count, moments, True, bias)
    assert 0.1 < goodness.pooled([evidence], 0).deviance_p_value < 0.9


@pytest.mark.usefixtures("native_patches")
def test_segments_that_cannot_agree_are_not_called_converged(tmp_path):
    """The fields of these terms add up to zero, which every segment would enforce by itself."""
    labels = [f"Z{site} - Z{site + 1}" for site in range(SITES - 1)]
    spins = np.linspace(-0.5, 0.5, SITES)
    data = measurements_from_means(labels, spins[:-1] - spins[1:])
    result = learn(data, 1, out=tmp_path, segment_size=SIZE, tol=1e-3)
    assert result.status == "stalled"
    assert "--segment-size" in result.summary["reason"]


def test_a_lattice_is_cut_into_stripes(tmp_path, monkeypatch):
    case = support.simulated(tmp_path, "--lattice", "square:24x3", "--beta", 0.2)
    data, options = case / "measurements.csv", {"engine": "clusters", "tol": 1e-2}
    with pytest.raises(InputError, match="on which nothing is measured"):
        learn(data, 0.2, out=tmp_path / "run", segment_size=36, lattice="square:18x4")
    with monkeypatch.context() as patched:
        patched.setattr(driver, "prepared", lambda *_: pytest.fail("the master read it whole"))
        options["lattice"] = "square:24x3"
        result = learn(data, 0.2, out=tmp_path / "run", segment_size=36, **options)
    assert result.converged
    assert result.summary["segments"]["count"] == 2
    assert gap(result.coefficients, support.column(case / "truth.csv")) <= result.estimated_error
    measured = read_measurements(data)
    rows = [0, len(measured) // 2, len(measured) - 1]
    predicted = result.predict([measured.labels[row] for row in rows])
    assert predicted == pytest.approx(measured.means[rows], abs=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"segment_size": 8}, "give 32 or more"),
        ({"segment_size": "many"}, "auto, none or a number"),
        ({"segment_size": SIZE, "method": "qlg"}, "no other --state or --method"),
        ({"segment_size": SIZE, "out": None}, "needs out"),
        ({"segment_size": SIZE, "prior": 1.0}, "--prior needs data with shots"),
        ({"segment_size": SIZE, "beta": None, "fix": "X5 X7=1"}, "not one of the Hamiltonian's"),
    ],
)
def test_refusals_leave_nothing_behind(hundred_sites, tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        learn(hundred_sites / "measurements.csv", **{"beta": 1, "out": tmp_path / "run", **options})
    assert not (tmp_path / "run").exists()
