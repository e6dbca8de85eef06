"""Segments on real ranks: the same bytes, through stops, kills and damage."""

import shutil
import signal

import pytest
import staging
import support
from support import launch, mlehl

from hpc_mlehl import InputError, load_result
from hpc_mlehl.parallel.crews import crew_count
from hpc_mlehl.parallel.mailbox import Mailbox
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.segments.reading import routing
from hpc_mlehl.segments.reading.from_tables import survey_of

pytestmark = pytest.mark.mpi

OPTIONS = ["--beta", 1, "--tol", 1e-6, "--segment-size", 33, "--patch-size", 36, *staging.NATIVE]


def coefficients(run):
    return (run / "coefficients.csv").read_bytes()


@pytest.fixture(scope="module")
def data(hundred_sites, tmp_path_factory):
    """Padded to three chunks."""
    lines = (hundred_sites / "measurements.csv").read_text().splitlines()
    path = tmp_path_factory.mktemp("padded") / "data.csv"
    path.write_text("".join(f"{line}\n#{' ' * 2000}\n" for line in lines))
    return path


@pytest.fixture(scope="module")
def alone(data, tmp_path_factory):
    run = tmp_path_factory.mktemp("alone")
    assert mlehl("learn", data, *OPTIONS, "--out", run) == 0
    return run


def test_crews_of_several_ranks_write_the_same_bytes(data, alone, tmp_path):
    assert crew_count(6, 3) == 3
    assert launch("learn", data, *OPTIONS, "--out", tmp_path, ranks=6).returncode == 0
    assert coefficients(tmp_path) == coefficients(alone)
    assert min(support.summary(tmp_path)["rank_seconds"]["engine"]) > 0


@pytest.mark.parametrize(("number", "code"), [(signal.SIGKILL, None), (signal.SIGUSR1, 75)])
def test_a_run_that_is_stopped_resumes_to_the_same_bytes(data, alone, tmp_path, number, code):
    run = tmp_path / "run"
    held_in_the_last_segment = f"""
from hpc_mlehl.segments.fitting import SegmentLoop
from hpc_mlehl.segments.manifest import Manifest
from hpc_mlehl.storage.folder import RunFolder
def held(_):
    while None in RunFolder(Path({str(run)!r})).open(Manifest.decode).fits[:2]:
        time.sleep(0.01)
    announce("held")
    await_stop()
if rank == 2:
    SegmentLoop.step = held
"""
    stage = staging.Stage(tmp_path, held_in_the_last_segment)
    arguments = "learn", data, *OPTIONS, "--checkpoint-every", 0, "--out", run
    with support.started(*arguments, ranks=3, script=stage.script) as job:
        support.kill(stage.pids_at("held", [2], job), number)
        job.communicate(timeout=support.TIMEOUT)
    assert job.returncode == code if code else job.returncode != 0
    staging.await_release(run)
    assert not load_result(run).converged
    assert mlehl("resume", run) == 0
    assert coefficients(run) == coefficients(alone)
    assert len(list(run.glob("parts/*.fit-*"))) <= 6


@pytest.mark.parametrize(("fewest", "scans"), [(100, 1), (101, 0)])
def test_a_file_whose_ends_are_close_is_not_scanned_in_vain(data, monkeypatch, fewest, scans):
    scanned = []
    monkeypatch.setattr(routing, "FEWEST_SITES", fewest)
    monkeypatch.setattr(routing, "_scan", lambda *_: scanned.append(1) or [])
    team = Team()
    assert survey_of(team, str(data), Settings.checked({})) is None
    assert len(scanned) == scans


def test_bad_input_on_a_worker_is_one_message(data, tmp_path):
    lines = data.read_text().splitlines()
    line = max(k for k, text in enumerate(lines) if text.startswith("Sx50,"))
    lines[line] = "Sx50,7"
    (tmp_path / "bad.csv").write_text("\n".join(lines))
    ended = launch("learn", tmp_path / "bad.csv", *OPTIONS, "--out", tmp_path / "run", ranks=2)
    assert ended.returncode == 2
    assert ended.stderr.count(f"line {line + 1}: the mean 7.0") == 1
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("pattern", ["parts/00001.fit-*", "run.h5", "coefficients.csv"])
def test_a_lost_file_is_made_again(alone, tmp_path, pattern):
    run = shutil.copytree(alone, tmp_path / "run")
    for file in run.glob(pattern):
        file.unlink() if file.suffix == ".csv" else file.write_bytes(file.read_bytes()[:500])
    if pattern.startswith("parts"):
        with pytest.raises(InputError, match="is damaged"):
            load_result(run)
    assert mlehl("resume", run) == 0
    assert coefficients(run) == coefficients(alone)
    assert load_result(run).coefficients.tolist() == load_result(alone).coefficients.tolist()


def test_damaged_measurements_are_named_and_nothing_is_removed(alone, tmp_path, capsys):
    run = shutil.copytree(alone, tmp_path / "run")
    (run / "parts" / "00002.input.h5").write_bytes(b"")
    assert mlehl("resume", run, "--tol", 1e-7) == 2
    assert "00002.input.h5 is damaged" in capsys.readouterr().err
    assert coefficients(run) == coefficients(alone)


@pytest.mark.parametrize("size", [1, 3, 8, 50])
@pytest.mark.parametrize("count", [1, 7, 8, 20])
def test_each_thing_has_one_holder(size, count):
    mailboxes = [Mailbox(rank, size) for rank in range(size)]
    held = sorted((number, mailbox.rank) for mailbox in mailboxes for number in mailbox.own(count))
    assert held == [(number, mailboxes[0].holder(number, count)) for number in range(count)]
