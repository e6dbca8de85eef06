"""The page of a quench, and the same views in Python."""

import pickle

import numpy as np
import pytest
from quench_cases import data_set, experiment, stored, sweep, true_means
from reporting import ALONE, text_of

from hpc_mlehl import learn
from hpc_mlehl.cli import display
from hpc_mlehl.report.page import write_report

pytestmark = pytest.mark.usefixtures("unpainted")

NAME = r"<b>$\late$"


def fitted(folder, sets, **options):
    learn(experiment(sets, **options), out=folder)
    return stored(folder)


def page(run, folder):
    write_report(ALONE, run, folder, folder)
    return text_of(folder)


def curves_in(figure):
    """The lines of each panel against time, by their labels."""
    each = ({line.get_label(): line for line in axes.lines} for axes in figure.axes)
    titles = (axes.get_title("left") for axes in figure.axes)
    return [(title, own) for title, own in zip(titles, each, strict=True) if "measured" in own]


@pytest.fixture(scope="module")
def driven(tmp_path_factory):
    """One start under a steady drive, and one under sweeps of two durations."""
    sets = [data_set(time) for time in (0.4, 1)]
    sets += [data_set(time, initial="+", drive=sweep(time)) for time in (0.5, 1)]
    return fitted(tmp_path_factory.mktemp("driven"), sets, max_iterations=5)


@pytest.fixture(scope="module")
def late(tmp_path_factory):
    """Its first data set is too late for windows of four sites."""
    sets = [data_set(time, sites=7, sigma=0) for time in (0.8, 0.1)]
    sets[0]["name"] = NAME
    options = {"engine": "clusters", "max_cluster": 4, "max_iterations": 18, "tol": 5e-5}
    return fitted(tmp_path_factory.mktemp("late"), sets, **options)


def test_one_drive_gets_a_smooth_curve_and_sweeps_are_joined(driven):
    panels = curves_in(pickle.loads(pickle.dumps(driven.result())).plot())
    assert len(panels) == 12
    for label, lines in panels[:6]:
        times, means = lines["fitted"].get_data()
        assert 0.4 < times[-10] < 1
        assert means[-10] == pytest.approx(true_means([label], times[-10])[0], abs=0.01)
    for label, lines in panels[6:]:
        truth = [true_means([label], time, 3, "+", sweep(time))[0] for time in (0.5, 1)]
        assert lines["fitted, joined"].get_ydata() == pytest.approx(truth, abs=0.01)


def test_the_table_of_means_has_the_start_and_the_time(driven):
    table = driven.result().to_dataframe("means")
    assert table[table.operator == "Z0"][["initial", "time"]].to_numpy().tolist() == [
        ["0", 0.4],
        ["0", 1],
        ["+", 0.5],
        ["+", 1],
    ]


def test_late_data_sets_are_marked_as_unused_everywhere(late, tmp_path):
    result, text = late.result(), page(late, tmp_path)
    assert [own.unused for own in result.data_sets] == [True, False]
    assert f"{NAME} initial 0, time 0.8, drive = 1 27 – – unused: too late" in text
    assert "1 of 2 data sets are unused" in text
    assert "Windows 7 of up to 4 sites, order 3" in text
    assert "β" not in text
    assert {"curves.png", "misfit.png"} <= {own.name for own in (tmp_path / "plots").iterdir()}
    status = display.status(result.summary)
    assert "27 means, unused: too late" in status
    assert "7 windows of up to 4 sites, order 3" in status
    assert "2 data sets (1 unused)" in repr(result)
    lines = curves_in(result.plot())[0][1]
    assert lines["unused"].get_xdata().tolist() == [0.8]
    assert np.max(lines["fitted"].get_xdata()) == 0.1


def test_a_run_that_stopped_in_an_early_stage_shows_what_was_measured(tmp_path):
    sets = [data_set(time, drive=sweep(2)) for time in (0.02, 0.1, 0.4, 2)]
    run = fitted(tmp_path / "run", sets, decay="gamma", max_iterations=1)
    text = page(run, tmp_path)
    assert "initial 0, time 0.4, decay gamma, drive = 0 → 2 at the times 0 / 2" in text
    assert "There are no fitted means yet" in text
    assert "these coefficients are those at the time 0.02" in text
    assert "Where the misfit lies" not in text
    for words in (text, display.status(run.record.summary)):
        assert " of 4, with the times up to 0." in words
