"""Files and processes for the tests."""

import contextlib
import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import reference

from hpc_mlehl.cli import commands
from hpc_mlehl.parallel.team import Team

TIMEOUT = 120  # only ever reached by a hang


def write_table(path, **columns):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(zip(*(np.asarray(c).tolist() for c in columns.values()), strict=True))
    return path


def exact_data(folder, terms, beta):
    labels = list(terms)
    means = reference.means(reference.gibbs(terms, beta), labels)
    return write_table(folder / "measurements.csv", operator=labels, mean=means)


def column(path, name="coefficient"):
    with path.open(newline="") as file:
        return np.array([float(row[name]) for row in csv.DictReader(file)])


def summary(run):
    return json.loads((run / "summary.json").read_text())


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


def mlehl(*arguments):
    """The command, in this process: its exit code."""
    team = Team()
    return team.perform(lambda team: commands.run(team, [str(word) for word in arguments]))


def simulated(folder, *options):
    assert mlehl("simulate", *options, "--out", folder) == 0
    return folder


def command(*arguments, ranks=None, script=None):
    program = [sys.executable, script] if script else [sys.executable, "-m", "hpc_mlehl"]
    launcher = ["mpiexec", "-n", ranks] if ranks else []
    return [str(word) for word in (*launcher, *program, *arguments)]


def launch(*arguments, ranks=None, script=None, env=None):
    """The command in processes of its own, to their end."""
    with started(*arguments, ranks=ranks, script=script, env=env) as job:
        out, err = job.communicate(timeout=TIMEOUT)
    return subprocess.CompletedProcess(job.args, job.returncode, out, err)


@contextlib.contextmanager
def started(*arguments, ranks=None, script=None, env=None):
    with subprocess.Popen(
        command(*arguments, ranks=ranks, script=script),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env={**os.environ, **(env or {})},
    ) as job:
        try:
            yield job
        finally:
            if job.poll() is None:
                kill([*descendants(job.pid), job.pid])


def await_condition(condition):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def descendants(pid):
    """Linux only."""
    children = []
    with contextlib.suppress(OSError):  # processes and threads come and go
        for task in list(Path(f"/proc/{pid}/task").iterdir()):
            with contextlib.suppress(OSError):
                children += map(int, (task / "children").read_text().split())
    return [found for child in children for found in (*descendants(child), child)]


def kill(pids, number=signal.SIGKILL):
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)
