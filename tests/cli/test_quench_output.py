"""What the command prints of a quench."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace

import numpy as np
import pytest
import support
from quench_cases import SIGMA, data_set, experiment, labels_of, true_means

from hpc_mlehl import InputError, learn, load_result
from hpc_mlehl.cli import display

TIMES = [0.3, 0.6, 0.7, 0.8, 0.9, 1.0, 1.2, 1.4, 1.5]
ANSATZ = "operator,tie\nZ0 Z1,J\nZ1 Z2,J\nX0,g\nX1,g\nX2,g\n"


def write_series(path, times, **faults):
    labels = labels_of(3)
    return support.write_table(
        path,
        time=np.repeat(times, len(labels)),
        operator=labels * len(times),
        mean=np.concatenate([true_means(labels, time, **faults) for time in times]),
        stderr=[SIGMA] * len(labels) * len(times),
    )


@pytest.fixture(scope="module")
def faded(tmp_path_factory):
    """A fit without a decay, of data that have one."""
    folder, out, err = tmp_path_factory.mktemp("faded"), io.StringIO(), io.StringIO()
    (folder / "ansatz.csv").write_text(ANSATZ)
    data = write_series(folder / "data.csv", TIMES, decay=0.05)
    options = ["--ansatz", folder / "ansatz.csv", "--initial", "0", "--max-iterations", 22]
    with redirect_stdout(out), redirect_stderr(err):
        support.mlehl("learn", data, *options, "--out", folder / "run")
    return SimpleNamespace(run=folder / "run", out=out.getvalue(), err=err.getvalue())


def test_it_opens_with_how_the_data_were_understood(faded):
    assert faded.out.splitlines()[:2] == [
        "quench of 3 sites: 1 initial state at 9 times from 0.3 to 1.5",
        "fitting 2 parameters to 9 data sets, in stages up to the times 0.3, 0.9, 1.5",
    ]


def test_progress_names_the_start_and_the_latest_time(faded):
    stages = re.findall(r"^iteration +\d+  (start +\d+|best start)  to time (\S+)", faded.out, re.M)
    stages = [(" ".join(start.split()), time) for start, time in dict.fromkeys(stages)]
    assert stages[:3] == [("start 1", "0.3"), ("start 1", "0.9"), ("start 1", "1.5")]
    assert stages[3][0] == "start 2"


def test_the_status_is_short_and_says_where_the_misfit_lies(faded, capsys):
    support.mlehl("status", faded.run)
    status = capsys.readouterr().out
    assert status in faded.out
    assert status.count("data.csv") == 5
    assert "worst fitted are\n  data.csv, time 1.5: 11 means" in status
    assert f"errors are widened {support.summary(faded.run)['widening']:.3g} times" in status
    assert "by time: 1.5 (" in status
    assert "by kind of operator: ZZ (" in status
    assert not re.search("beta|β|cut-off|bond|purity|patch", faded.out)


def test_a_decay_is_suggested_and_a_notebook_places_the_misfit(faded):
    assert "--decay gamma" in faded.err
    assert support.summary(faded.run)["apparent_decay"] == pytest.approx(0.05, rel=0.4)
    assert "by kind of operator: ZZ (" in load_result(faded.run)._repr_html_()


def test_missed_exact_means_get_one_warning_and_a_given_decay_is_not_suggested():
    sets = [data_set(time, sigma=0, decay=0.1) for time in (0.2, 0.4, 0.6)]
    result = learn(experiment(sets, decay=0.01), max_iterations=8, tol=1e-3)
    (warning,) = (own for own in result.warnings if "exact means" in own)
    assert "of data set 3 by" in warning
    assert "those of 2 more data sets by less" in warning
    assert "the fit misses the exact means" in display.status(result.summary)
    assert "apparent_decay" not in result.summary


def test_a_thermal_fit_beside_a_quench_of_no_duration_can_end_short():
    thermal = {"file": data_set(1, initial="+")["file"], "beta": 0.5, "controls": {"drive": 1}}
    result = learn(experiment([thermal, data_set(0)]), max_iterations=1, tol=1e-9)
    assert result.status == "max_iterations"


def test_a_message_names_the_table_that_was_written_after_one_with_many_times(tmp_path):
    first = {"file": str(write_series(tmp_path / "data.csv", TIMES[:3])), "initial": "0"}
    sets = [first | {"controls": {"drive": 1}}, data_set(1) | {"decay": "-1"}]
    with pytest.raises(InputError, match=r"\[\[data\]\] number 2: decay"):
        learn(experiment(sets))
