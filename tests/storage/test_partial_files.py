"""The files that are written aside, under NFS's memory for names and after kills."""

import os

import numpy as np

from hpc_mlehl.parallel.team import Team
from hpc_mlehl.segments import shared_table
from hpc_mlehl.storage.atomic import replacing


def publish(path, rows):
    def sending(mailbox):
        shared_table.send_rows(mailbox, np.arange(len(rows)), rows, 1)
        return []

    shared_table.write_shared_table(Team(), path, ["x"], sending)


def test_a_host_that_remembers_names_writes_into_the_new_table(tmp_path, monkeypatch):
    remembered, real_open = tmp_path / "remembered", os.open
    remembered.mkdir()

    def open_as_first_seen(path, flags):
        """As on a worker's host, to which the master's renaming is not yet known."""
        if flags != os.O_WRONLY:
            return real_open(path, flags)
        if not (remembered / path.name).exists():
            (remembered / path.name).hardlink_to(path)
        return real_open(remembered / path.name, flags)

    monkeypatch.setattr(os, "open", open_as_first_seen)
    publish(tmp_path / "table.csv", ["1", "2"])
    publish(tmp_path / "table.csv", ["3", "4"])
    assert (tmp_path / "table.csv").read_bytes() == b"x\n3\n4\n"
    assert {file.read_bytes() for file in remembered.iterdir()} == {b"x\n1\n2\n", b"x\n3\n4\n"}


def test_a_write_removes_the_leftovers_of_its_own_file_only(tmp_path):
    path, older = tmp_path / "run[1].h5", tmp_path / "older.h5"
    leftovers = [".run[1].h5.partial", ".run[1].h5.0123abcd.partial", ".older.h5.4567.partial"]
    others = [".run1.h5.0123abcd.partial", ".report.html.0123abcd.partial"]
    for name in (path.name, *leftovers, *others):
        (tmp_path / name).write_text("old")
    with replacing(path, keep_as=older) as file:
        file.write(b"new")
    assert {file.name for file in tmp_path.iterdir()} == {path.name, older.name, *others}
    assert (path.read_text(), older.read_text()) == ("new", "old")
