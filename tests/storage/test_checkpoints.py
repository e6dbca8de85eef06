import errno
import fcntl
import json
import os
import resource
import shutil
import subprocess
import sys
import threading
from contextlib import ExitStack

import h5py
import numpy as np
import pytest
import support
from hypothesis import given
from hypothesis import strategies as st
from support import mlehl

from hpc_mlehl import InputError, learn, load_result, resume
from hpc_mlehl.errors import StorageError
from hpc_mlehl.storage import container, lock
from hpc_mlehl.storage.atomic import replacing


@pytest.fixture(scope="module")
def unbroken(small):
    return learn(small[0], 1.0, tol=1e-10)


@pytest.fixture
def half_done(small, tmp_path):
    learn(small[0], 1.0, tol=1e-10, max_iterations=3, out=tmp_path / "run")
    return tmp_path / "run"


def same(result, other):
    return (result.status, result.iterations, result.coefficients.tolist()) == (
        other.status,
        other.iterations,
        other.coefficients.tolist(),
    )


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 1e-8},
        {"tol": 1e-6, "start": "zero"},
        {"method": "qlg", "start": "random", "tol": 0.2},
    ],
)
def test_resuming_at_every_iteration_changes_no_bit(chain, tmp_path, options):
    data = shutil.copy(chain / "measurements.csv", tmp_path)
    whole = learn(data, 1.0, **options)
    learn(data, 1.0, max_iterations=0, out=tmp_path / "first", **options)
    (tmp_path / "measurements.csv").unlink()
    run = (tmp_path / "first").rename(tmp_path / "moved")
    for limit in range(1, whole.iterations + 1):
        result = resume(run, max_iterations=limit)
    assert whole.converged
    assert same(result, whole)
    assert result.history["estimated_error"].tolist() == whole.history["estimated_error"].tolist()


def test_a_finished_run_is_left_alone_unless_the_tolerance_tightens(small, tmp_path):
    learn(small[0], 1.0, tol=1e-3, out=tmp_path)
    before = support.snapshot(tmp_path)
    assert mlehl("resume", tmp_path, "--max-iterations", 999) == 0
    assert support.snapshot(tmp_path) == before
    assert mlehl("resume", tmp_path, "--tol", 1e-10) == 0
    np.testing.assert_allclose(load_result(tmp_path).coefficients, [*small[1].values()], atol=1e-9)


def test_the_wall_time_interrupts_and_is_not_inherited(small, tmp_path, unbroken):
    assert (
        mlehl("learn", small[0], "--beta", 1, "--tol", 1e-10, "--walltime", 0, "--out", tmp_path)
        == 75
    )
    assert support.summary(tmp_path)["status"] == "interrupted"
    assert same(resume(tmp_path), unbroken)


@pytest.mark.parametrize("damage", ["truncated", "emptied", "removed", "one bit"])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(half_done, unbroken, damage, caplog):
    path = half_done / "run.h5"
    raw = bytearray(path.read_bytes())
    raw[raw.index(load_result(half_done).coefficients.tobytes())] ^= 1
    path.unlink()
    if damage != "removed":
        path.write_bytes({"truncated": raw[:-900], "emptied": b"", "one bit": raw}[damage])
    result = resume(half_done, max_iterations=99)
    assert same(result, unbroken)
    assert "previous checkpoint" in caplog.text
    assert sum("is damaged" in warning for warning in support.summary(half_done)["warnings"]) == 1


@pytest.fixture(scope="module")
def image(small, tmp_path_factory):
    run = tmp_path_factory.mktemp("image")
    learn(small[0], 1.0, out=run)
    return run / "changed.h5", (run / "run.h5").read_bytes(), container.read(run / "run.h5")


@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255))
def test_no_changed_byte_is_read_as_data(image, where, mask):
    path, raw, original = image
    changed = bytearray(raw)
    changed[int(where * len(raw))] ^= mask
    path.write_bytes(changed)
    try:
        found = container.read(path)
    except container.Damaged:
        return
    assert {k: v.tobytes() for k, v in found.items()} == {
        k: v.tobytes() for k, v in original.items()
    }


def test_two_damaged_checkpoints(half_done, capsys):
    for name in ("run.h5", "run.previous.h5"):
        (half_done / name).write_bytes(b"junk")
    assert mlehl("resume", half_done) == 2
    assert "cannot be used either" in capsys.readouterr().err


def test_a_newer_format_is_refused_untouched(half_done, capsys):
    with h5py.File(half_done / "run.h5", "r+") as file:
        file.attrs["format_version"] = 99
    before = support.snapshot(half_done)
    assert mlehl("resume", half_done, "--max-iterations", 99) == 2
    assert "format version 99" in capsys.readouterr().err
    assert support.snapshot(half_done) == before


@pytest.mark.parametrize("writes", [1, 2, 5])
def test_a_full_disk_leaves_the_last_good_state(half_done, unbroken, monkeypatch, capsys, writes):
    syncs = iter(range(writes))

    def fsync(_):
        if next(syncs, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert mlehl("resume", half_done, "--max-iterations", 99) == 1
    assert "the disk is full" in capsys.readouterr().err
    assert not list(half_done.glob("*.partial"))
    assert same(resume(half_done, max_iterations=99), unbroken)


def test_a_read_only_folder(half_done, monkeypatch, capsys):
    def refuse(*_, **__):  # permissions do not bind root, who runs CI
        raise OSError(errno.EROFS, "Read-only file system")

    before = support.snapshot(half_done)
    monkeypatch.setattr(lock.Lock, "held", refuse)
    assert mlehl("resume", half_done, "--max-iterations", 99) == 2
    assert "read-only" in capsys.readouterr().err
    assert mlehl("status", half_done) == 0
    assert support.snapshot(half_done) == before


def test_checkpoints_can_be_spaced(small, tmp_path):
    saved = []
    learn(
        small[0],
        out=tmp_path,
        checkpoint_every="1h",
        progress=lambda _: saved.append(load_result(tmp_path).estimated_error),
    )
    assert len(saved) > 3
    assert set(saved) == {None}
    assert load_result(tmp_path).converged


@pytest.fixture(params=["with flock", "without flock"])
def lock_file(request, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(lock, "SILENCE_SECONDS", support.TIMEOUT)
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.05)
    monkeypatch.setattr(lock, "_GRACE_SECONDS", 0.0)
    if request.param == "without flock":
        monkeypatch.setattr(fcntl, "flock", unsupported)
    return tmp_path / ".lock"


def test_a_held_lock_refuses_a_second_job(lock_file):
    with lock.Lock(lock_file).held() as _, pytest.raises(InputError, match="in use by another job"):
        lock.Lock(lock_file).held().__enter__()
    with lock.Lock(lock_file).held():
        assert lock.Lock(lock_file).seems_held()


def test_a_job_on_another_host_blocks_only_while_it_lives(lock_file, monkeypatch):
    lock_file.write_text(json.dumps({"host": "elsewhere", "pid": 1, "token": "theirs"}))
    dead = threading.Event()
    heart = threading.Thread(target=lock.Lock(lock_file)._beat, args=[dead])
    heart.start()
    try:
        with pytest.raises(InputError, match="on elsewhere"):
            lock.Lock(lock_file).held().__enter__()
    finally:
        dead.set()
        heart.join()
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0.1)
    ours = lock.Lock(lock_file)
    with ours.held():
        ours.confirm()
        lock_file.write_text(json.dumps({"host": "elsewhere", "pid": 1, "token": "theirs"}))
        with pytest.raises(StorageError, match="taken over"):
            ours.confirm()


@pytest.mark.parametrize("share", [0.1, 0.6, 0.99])
def test_a_write_that_fails_part_way_leaves_the_last_good_state(half_done, unbroken, share):
    room = int(share * (half_done / "run.h5").stat().st_size)
    done = subprocess.run(
        [sys.executable, "-Bm", "hpc_mlehl", "resume", half_done, "--max-iterations", "99"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert "File too large. What was written before is intact" in " ".join(done.stderr.split())
    assert "Traceback" not in done.stderr
    assert same(resume(half_done, max_iterations=99), unbroken)


def test_a_writer_that_wakes_after_a_takeover_spoils_nothing(tmp_path):
    path, frozen = tmp_path / "run.h5", ExitStack()
    older = frozen.enter_context(replacing(path))
    with replacing(path) as newer:
        newer.write(b"new")
        older.write(b"stale")
        with pytest.raises(StorageError, match="taken over"):
            frozen.close()
    assert path.read_bytes() == b"new"
