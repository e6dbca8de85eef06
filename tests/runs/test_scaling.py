"""`mlehl scaling`, on summaries whose times are made up, and on real run folders."""

import csv
import json
from pathlib import Path

import pytest
import support

from hpc_mlehl import load_result

RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def written(name, sites, ranks, seconds, **changes):
        summary = {"status": "converged", "patches": 8, "iterations": 1, "beta": 1, "tol": 1e-4}
        summary |= {"sites": sites, "ranks": ranks, "seconds": seconds}
        summary["master_seconds"] = {"startup": 1, "engine": seconds - 1}
        summary["rank_seconds"] = {"engine": list(range(1, ranks + 1)), "io": [1] * ranks}
        Path(name).mkdir()
        Path(name, "summary.json").write_text(json.dumps(summary | changes))
        return name

    return written


def study(capsys, *arguments):
    assert support.mlehl("scaling", "--json", *arguments) == 0
    printed = capsys.readouterr()
    return {row["run"]: row for row in json.loads(printed.out)}, printed.err


def test_strong_and_weak_series_are_told_apart_in_any_order(run, capsys):
    runs = [run("strong", 1000, 8, 40), run("weak", 2020, 4, 125), run("lone", 7, 3, 2)]
    runs += [run(f"base{seconds}", 1000, 2, seconds) for seconds in (90, 100, 150)]
    rows, warnings = study(capsys, *runs, "./lone", "--out", "study")
    assert len(rows) == 6
    assert not warnings
    strong, weak, lone = rows["strong"], rows["weak"], rows["lone"]
    assert (strong["speedup"], strong["efficiency"]) == pytest.approx((2.5, 0.625))
    assert weak["efficiency"] == weak["weak_efficiency"] == pytest.approx(0.8 * 1.01)
    assert strong["weak_efficiency"] is weak["strong_efficiency"] is lone["efficiency"] is None
    assert (strong["engine"], strong["busy_mean"], strong["busy_max"]) == (39, 5.5, 9)
    header = "ranks,sites,patches,iterations,seconds,efficiency,startup,io,serial,communication,"
    assert Path("study/scaling.csv").read_text().startswith(f"{header}waiting,busy_mean,busy_max,")
    assert Path("study/scaling.png").read_bytes().startswith(b"\x89PNG")
    assert support.mlehl("scaling", *runs) == 0
    line = next(line for line in capsys.readouterr().out.splitlines() if line.endswith("  strong"))
    assert line.split()[:7] == ["1000", "8", "40.0", "2.50", "62%", "-", "98%"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"beta": 3}, "only those that agree"),
        ({"engine": "native"}, "only those that agree"),
        ({"status": "stalled"}, "only those that agree"),
        ({"status": "interrupted"}, "odd has not ended"),
        ({"master_seconds": {"engine": 2}}, "odd was resumed"),
    ],
)
def test_times_that_cannot_be_compared_are_not(changes, cause, run, capsys):
    rows, warnings = study(capsys, run("base", 100, 1, 10), run("odd", 100, 2, 5, **changes))
    assert rows["odd"]["efficiency"] is None
    assert cause in warnings


def test_a_folders_name_stays_text_in_the_table(run):
    assert support.mlehl("scaling", run('=1+2, "x"', 100, 1, 10), "--out", "study") == 0
    with Path("study/scaling.csv").open(newline="") as file:
        assert [row["run"] for row in csv.DictReader(file)] == ['./=1+2, "x"']


@pytest.mark.parametrize(
    ("text", "cause"),
    [(None, "holds no run"), ("{", "cannot be read"), ("[]", "cannot be read"), ("{}", "status")],
)
def test_a_folder_without_a_run_is_named(text, cause, tmp_path, capsys):
    if text:
        (tmp_path / "summary.json").write_text(text)
    assert support.mlehl("scaling", tmp_path, "--out", tmp_path / "study") == 2
    message = capsys.readouterr().err
    assert cause in message
    assert str(tmp_path) in message
    assert not (tmp_path / "study").exists()


def test_the_folders_of_every_release_are_read(capsys):
    rows, _ = study(capsys, *(folders := sorted(RELEASED.glob("format*"))))
    for folder in folders:
        assert rows[str(folder)]["seconds"] == load_result(folder).summary["seconds"]
