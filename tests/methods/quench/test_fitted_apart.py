"""Segments of a quenched chain that are fitted apart, and quenches on real ranks."""

import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import reference
import staging
import support
import tomli_w
from solved_quenches import RandomChain, fermion_means

from hpc_mlehl import learn, load_result, resume
from hpc_mlehl.methods.gauss_newton.apart import learner
from hpc_mlehl.methods.gauss_newton.apart.fitting import CoreTask

CHAIN, SIGMA = RandomChain(32, "Z", "XX"), 0.003
RING = RandomChain(32, "Z", "XX", ring=True)
QUENCHES = [("0", 0.3), ("01", 0.3)]
TABLES = ("parameters.csv", "covariance.csv", "coefficients.csv")


def written(folder, chain=CHAIN, quenches=QUENCHES, sigma=SIGMA, hidden=None):
    """The `hidden` terms are added to those of the chain, or replace them."""
    labels, rng, sets = chain.labels("Z", "XX", "XY", "YX"), np.random.default_rng(0), []
    for number, (start, time) in enumerate(quenches):
        bits = (start * chain.sites)[: chain.sites]
        means = fermion_means(chain.terms | (hidden or {}), bits, time, labels)
        columns = {"mean": (means + sigma * rng.normal(size=len(labels))).clip(-1, 1)}
        columns |= {"stderr": [sigma] * len(labels)} if sigma else {}
        support.write_table(folder / f"{number}.csv", operator=labels, **columns)
        sets.append({"file": f"{number}.csv", "initial": bits, "time": time})
    (folder / "chain.toml").write_text(tomli_w.dumps(chain.experiment(sets)))
    return folder / "chain.toml"


def values(result, chain=CHAIN):
    return np.array([result[name].value for name in chain.names])


def errors(result):
    return np.array([result[name].stderr for name in CHAIN.names])


def tables(run):
    return {name: (run / name).read_bytes() for name in TABLES if (run / name).exists()}


def fitted(folder, source, *options):
    assert support.mlehl("learn", source, *options, "--out", folder / "run") == 0
    run = folder / "run"
    return SimpleNamespace(source=source, options=options, run=run, result=load_result(run))


@pytest.fixture(scope="module")
def uncut(tmp_path_factory):
    return fitted(folder := tmp_path_factory.mktemp("uncut"), written(folder))


@pytest.fixture(scope="module")
def halves(tmp_path_factory, uncut):
    return fitted(tmp_path_factory.mktemp("halves"), uncut.source, "--segment-size", 16)


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    """Exact means, in four segments."""
    source = written(folder := tmp_path_factory.mktemp("ring"), RING, sigma=0)
    return fitted(folder, source, "--segment-size", 8, "--tol", 0.02)


@pytest.fixture
def tasks(monkeypatch):
    """The segments that are fitted in this process."""
    noted, real = [], CoreTask.begun
    monkeypatch.setattr(CoreTask, "begun", lambda self: noted.append(self) or real(self))
    return noted


def test_the_values_and_the_error_bars_are_those_of_the_uncut_fit(uncut, halves):
    whole, apart = uncut.result, halves.result
    assert "segments" not in whole.summary
    assert (apart.summary["segments"]["done"], apart.warnings) == (2, [])
    assert abs((values(apart) - values(whole)) / errors(whole)).max() < 0.05
    assert errors(apart) == pytest.approx(errors(whole), rel=0.02)
    assert apart.stderr == pytest.approx(whole.stderr, rel=0.02)
    scores = (values(apart) - list(CHAIN.truth.values())) / errors(apart)
    assert np.std(scores) == pytest.approx(1, abs=0.25)


def test_later_times_leave_the_parameters_at_a_cut_alone(tmp_path, tasks):
    source = written(tmp_path, quenches=[*QUENCHES, ("0", 0.6), ("01", 0.6)])
    whole, apart = learn(source), learn(source, segment_size=16)
    assert abs((values(apart) - values(whole)) / errors(whole)).max() < 0.1
    assert errors(apart) == pytest.approx(errors(whole), rel=0.02)
    segment, state = tasks[0].begun()
    while state.status == "running":
        state = segment.advance(state)
    at_the_cut = tasks[0].cutout.brink[segment.fit.homes]
    assert tasks[0].cutout.brink.sum() == 3
    assert np.array_equal(state.best == state.stage_ends[0], at_the_cut)


def test_the_fit_test_counts_each_mean_once(uncut, halves):
    whole, apart = (own.result.summary["goodness_of_fit"] for own in (uncut, halves))
    residuals = [(own.measured - own.fitted) / SIGMA for own in halves.result.data_sets]
    assert apart["deviance"] == pytest.approx(np.sum(np.square(residuals)), rel=0.02)
    assert apart["degrees_of_freedom"] == pytest.approx(2 * 125 - 63, abs=0.5)
    assert apart["p_value"] == pytest.approx(whole["p_value"], abs=0.01)
    for ours, its in zip(halves.result.data_sets, uncut.result.data_sets, strict=True):
        assert ours.residuals == pytest.approx(its.residuals, abs=0.05)


def test_a_ring_is_opened_at_each_segment(ring):
    assert (ring.result.summary["segments"]["done"], ring.result.warnings) == (4, [])
    missed = reference.distance(values(ring.result, RING), RING.truth)
    assert missed < min(0.02, 3 * ring.result.estimated_error)


def test_the_margins_widen_if_a_cut_reaches_the_seams(tmp_path):
    """From |0…0⟩ alone the data fix sums of neighbouring fields, which hand an error on."""
    source = written(tmp_path, quenches=[("0", 0.3)])
    whole, apart = learn(source), learn(source, segment_size=16)
    assert (apart.status, apart.summary["segments"]["margin"]) == ("converged", 20)
    assert abs((values(apart) - values(whole)) / errors(whole)).max() < 0.05


@pytest.mark.usefixtures("unpainted")
def test_a_report_shows_the_fit_test_of_the_whole(halves):
    assert support.mlehl("report", halves.run) == 0
    (page,) = halves.run.rglob("report.html")
    p_value = halves.result.summary["goodness_of_fit"]["p_value"]
    assert f"{p_value:.2g}" in page.read_text(encoding="utf-8")
    assert "cXX[30]" in (halves.run / "parameters.csv").read_text()


def test_a_missing_term_is_found_in_its_segment(tmp_path):
    source = written(tmp_path, hidden={"X24 Y25": 0.05})
    result = learn(source, segment_size=16, max_iterations=12)
    test = result.summary["goodness_of_fit"]
    assert test["p_value"] < 1e-6
    assert test["worst_fitted"][0]["operator"].startswith("X24 X25 in")
    assert result.summary["widening"] > 1.2


def test_a_time_that_is_too_late_for_one_segment_is_left_out_by_all(tmp_path):
    weak = {
        label: value / 8 for label, value in CHAIN.terms.items() if int(label[-2:].lstrip("XZ")) > 4
    }
    source = written(tmp_path, CHAIN, [("0", 0.1), ("01", 0.1), ("0", 1.0)], 0, weak)
    result = learn(source, segment_size=16, engine="clusters", max_cluster=4, tol=1e-3)
    assert result.status == "stalled"
    assert "2 of the 3 data sets: 0.csv, 1.csv." in result.summary["reason"]
    assert [own.fitted is None for own in result.data_sets] == [False, False, True]
    assert result.summary["segments"]["rounds"] == 2
    assert reference.distance(values(result), CHAIN.terms | weak) < 1e-3


def test_an_open_parameter_is_named_and_leaves_the_others_their_numbers(tmp_path):
    """Nothing turns the last spin away from its field."""
    source = written(tmp_path, hidden={"X30 X31": 0})
    source.write_text(
        source.read_text().replace("[parameters]", '[parameters]\n"cXX[30]".value = 0')
    )
    result = learn(source, segment_size=16)
    assert (result.status, result.summary["segments"]["done"]) == ("stalled", 2)
    assert "the data leave open cZ[31]." in result.summary["reason"]
    assert np.array(CHAIN.names)[np.isnan(values(result))].tolist() == ["cZ[31]"]
    assert result["cZ[30]"].value == pytest.approx(CHAIN.truth["cZ[30]"], abs=0.1)


def test_segments_that_run_out_of_iterations_say_so_and_carry_on(uncut, tmp_path):
    short = learn(uncut.source, segment_size=16, max_iterations=3, out=tmp_path)
    assert "was not met in 3 iterations of a segment" in short.summary["reason"]
    assert "false minimum" not in " ".join(short.warnings)
    result = resume(tmp_path, max_iterations=20)
    assert result.converged
    assert abs((values(result) - values(uncut.result)) / errors(result)).max() < 0.2


def test_a_plan_hands_out_whole_segments_in_batches(ring, capsys, monkeypatch, tasks):
    monkeypatch.setattr(learner, "_FEWEST_IN_A_BATCH", 2)
    monkeypatch.setattr("hpc_mlehl.runs.apart_plan._COLD_SECONDS", 0)
    capsys.readouterr()
    assert support.mlehl("plan", ring.source, *ring.options, "--ranks", 8, "--json") == 0
    plan = json.loads(capsys.readouterr().out)
    forecast = plan["as_given"]
    assert (len(tasks), plan["sample_sites"], plan["sample_status"]) == (1, 28, "converged")
    assert (forecast["segments"], forecast["segment_size"], forecast["redundancy"]) == (4, 8, 3.5)
    assert plan["useful_ranks"] <= forecast["busy_ranks"] == 2
    assert forecast["balance"] == pytest.approx(2 / 8)


def test_a_fresh_process_opens_the_run(ring):
    code = "import sys, hpc_mlehl; print(hpc_mlehl.load_result(sys.argv[1]).status)"
    assert (
        subprocess.check_output([sys.executable, "-c", code, ring.run], text=True) == "converged\n"
    )


# Whichever rank comes to this point asks for the stop itself, and waits for it.
STOP = """
def stop():
    os.kill(os.getpid(), signal.SIGUSR1)
    await_stop()
"""
IN_A_LATE_ITERATION = """
from hpc_mlehl.methods.gauss_newton.learner import GaussNewtonLearner as Learner
def advance(self, state, real=Learner.advance):
    return stop() if state.iteration == 4 else real(self, state)
Learner.advance = advance
"""
IN_THE_SECOND_BATCH = """
from hpc_mlehl.methods.gauss_newton.apart import learner
learner._FEWEST_IN_A_BATCH = 3
def task(self, state, number, real=learner.ApartLearner.task):
    return stop() if number == 3 else real(self, state, number)
learner.ApartLearner.task = task
"""


def stopped_on_three_ranks(case, folder, hold):
    run, script = folder / "run", staging.Stage(folder, STOP, hold).script
    job = support.launch("learn", case.source, *case.options, "--out", run, ranks=3, script=script)
    assert job.returncode == 75, job.stderr
    assert min(support.summary(run)["rank_seconds"]["engine"]) > 0
    return run


@pytest.mark.mpi
def test_three_ranks_a_stop_and_a_resume_change_no_byte_of_an_uncut_fit(uncut, tmp_path):
    run = stopped_on_three_ranks(uncut, tmp_path, IN_A_LATE_ITERATION)
    assert tables(run) != tables(uncut.run)
    assert support.mlehl("resume", run) == 0
    assert tables(run) == tables(uncut.run)


@pytest.mark.mpi
def test_nor_of_segments_and_those_that_are_done_stay_done(ring, tmp_path, tasks):
    run = stopped_on_three_ranks(ring, tmp_path, IN_THE_SECOND_BATCH)
    assert support.summary(run)["segments"]["done"] == 3
    assert support.mlehl("resume", run, "--max-iterations", 500) == 0
    assert len(tasks) == 1
    assert tables(run) == tables(ring.run)
