"""Frozen, slow and suspended ranks. The jobs mostly wait, so the quick ones run side by side."""

import contextlib
import math
import os
import signal
import sys
import time
from pathlib import Path

import pytest
import staging
import support
from staging import Stage
from support import launch, started

from hpc_mlehl import learn
from hpc_mlehl.cli.typed_timeouts import typed_timeouts
from hpc_mlehl.parallel.timeouts import Timeouts

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

# The command with shorter waits, and with `lead` in place of a fit.
WITHOUT_A_FIT = """
import ctypes
from hpc_mlehl.interruption import long_call
from hpc_mlehl.parallel import processes, timeouts, watchdog
timeouts._SILENCE_WHEN_STOPPING, watchdog._LEAST_STALL_SECONDS = 1, 600
watchdogs = []
def follow(self, team, follow=watchdog.Watchdog.follow):
    watchdogs.append(self)
    follow(self, team)
watchdog.Watchdog.follow = follow

def await_silence_on_all_ranks():
    from mpi4py import MPI
    while watchdogs[0]._timeouts().silence is None:
        time.sleep(0.01)
    barrier = MPI.COMM_WORLD.Ibarrier()
    while not barrier.Test():
        time.sleep(0.01)

def freeze(victim):
    if rank == victim:
        os.kill(os.getpid(), signal.SIGSTOP)

def impatient():
    watchdog._LEAST_STALL_SECONDS = 2

def hold_the_gil(seconds):
    ctypes.PyDLL(None).sleep(seconds)

def lead(team):
    time.sleep(600)

def serve():
    pass

command._lead, command._warm_up = lambda team: lead(team), lambda *_: serve()
"""
SCENES = {
    "wall time": (
        4,
        [],
        """
def lead(team):
    team.deadline = 1
    time.sleep(600)
def serve():
    freeze(2)
""",
    ),
    "signalled": (
        3,
        [],
        """
def lead(team):
    with long_call(10**5, 10**5):  # which buys no time on one host
        freeze(0)
def serve():
    if rank == 2:
        signal.signal(signal.SIGUSR1, lambda *_: None)  # as if stuck in MPI, where none runs
        os.kill(os.getpid(), signal.SIGUSR1)
""",
    ),
    "untold wall time": (
        2,
        ["--walltime=1s"],
        """
watchdog._SUSPICIOUS_SECONDS = 1
def lead(team):
    freeze(0)
""",
    ),
    "start": (2, ["--walltime", "1s"], "impatient(); time.sleep(600 * rank)"),
    "exit": (
        2,
        [],
        """
def lead(team):
    team.silence = 1
    await_silence_on_all_ranks()
    return 0
serve = await_silence_on_all_ranks
limit_exit = watchdog.Watchdog.limit_exit
watchdog.Watchdog.limit_exit = lambda self: (impatient(), limit_exit(self), freeze(1))
""",
    ),
    "after MPI": (  # when no other rank waits for it any more
        2,
        [],
        """
def lead(team):
    team.silence = 1
    await_silence_on_all_ranks()
    return 0
serve = await_silence_on_all_ranks
def freeze_last(self, limit_exit=watchdog.Watchdog.limit_exit):
    from mpi4py import MPI
    MPI.Finalize()
    if rank == 1:
        impatient(), limit_exit(self), freeze(1)
watchdog.Watchdog.limit_exit = freeze_last
""",
    ),
    "no threads": (
        2,
        [],
        """
os.environ["MPI4PY_RC_THREAD_LEVEL"] = "funneled"
def lead(team):
    team.deadline = 1
    impatient()
    time.sleep(600)
def serve():
    freeze(1)
""",
    ),
    "lone error": (2, [], "def serve(): impatient(); raise MemoryError('no room')"),
    "slow": (
        3,
        [],
        """
def lead(team):
    team.silence = team.deadline = 1
    await_silence_on_all_ranks()
    hold_the_gil(7)
    return 0
def serve():
    await_silence_on_all_ranks()
    if rank == 2:
        hold_the_gil(7)
""",
    ),
    "two hosts": (
        2,
        [],
        """
processes.Process.current = lambda: processes.Process(("a boot", rank), str(os.getpid()))
def lead(team):
    team.silence = 1
    await_silence_on_all_ranks()
    with long_call(10**5, 10**5):
        hold_the_gil(6)
    print("outlived a long call", file=sys.stderr, flush=True)
    with long_call(500, 500):
        freeze(0)
serve = await_silence_on_all_ranks
""",
    ),
    "suspended": (
        2,
        [],
        """
def lead(team):
    team.silence = 2
    await_silence_on_all_ranks()
    announce("ready")
    while not has_come("continued"):
        time.sleep(0.05)
    time.sleep(2)
    return 0
serve = await_silence_on_all_ranks
""",
    ),
}


def is_gone(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    return True


@pytest.mark.mpi
def test_frozen_ranks_end_a_job_and_slow_or_suspended_ones_do_not(tmp_path):
    stages, jobs, ended = {}, {}, {}
    with contextlib.ExitStack() as stack:
        for name, (ranks, arguments, text) in SCENES.items():
            stages[name] = Stage(tmp_path / name, staging.FAIR_WATCH, WITHOUT_A_FIT, text)
            job = started(*arguments, ranks=ranks, script=stages[name].script)
            jobs[name] = stack.enter_context(job)
        stages["suspended"].pids_at("ready", [0], jobs["suspended"])
        suspended = stages["suspended"].pids_at("started", range(2), jobs["suspended"])
        support.kill(suspended, signal.SIGSTOP)
        time.sleep(6)
        for pid in suspended:
            support.kill([pid], signal.SIGCONT)
            time.sleep(0.5)
        stages["suspended"].announce("continued")
        for name, job in jobs.items():
            errors = job.communicate(timeout=support.TIMEOUT)[1]
            ended[name] = job.returncode, errors

    assert ended["slow"] == ended["suspended"] == (0, "")
    host = os.uname().nodename
    for name, message in {
        "wall time": f"rank 2 on {host} has given no sign of life",
        "signalled": f"rank 0 on {host} has given no sign of life",
        "untold wall time": f"rank 0 on {host} has given no sign of life",
        "two hosts": f"outlived a long call\nerror: rank 0 on {host} has given no sign of life",
        "start": "the ranks have not all started",
        "no threads": "the ranks have not all stopped",
        "lone error": "MemoryError: no room",
        "exit": "",
        "after MPI": "",
    }.items():
        assert ended[name][0] != 0, name
        assert message in ended[name][1], name


@pytest.mark.mpi
def test_a_run_whose_master_froze_resumes_to_the_same_bits(chain, tmp_path):
    data, options = (
        chain / "measurements.csv",
        ["--beta", 1, "--start", "zero", "--tol", 1e-5, *staging.NATIVE],
    )
    freezing = """
from hpc_mlehl.cli import display
display._line = lambda row: row["iteration"] == 1 and os.kill(os.getpid(), signal.SIGSTOP)
"""
    stage, run = Stage(tmp_path, staging.FAIR_WATCH, freezing), tmp_path / "run"
    arguments = "learn", data, *options, "--silence", "1s", "--out", run
    with started(*arguments, ranks=2, script=stage.script) as job:
        ranks = stage.pids_at("started", range(2), job)
        errors = job.communicate(timeout=support.TIMEOUT)[1]
    assert job.returncode == 1
    assert "error: rank 0 on" in errors
    support.await_condition(lambda: all(map(is_gone, ranks)))
    assert support.mlehl("resume", run) == 0
    unbroken = learn(data, 1.0, start="zero", tol=1e-5, engine="native").coefficients.tolist()
    assert support.column(run / "coefficients.csv").tolist() == unbroken


@pytest.mark.mpi
def test_a_watch_leaves_no_thread_announcer_or_message_behind(tmp_path):
    program = """
import threading
from mpi4py import MPI
from hpc_mlehl import interruption
from hpc_mlehl.parallel.watchdog import Watchdog
for _ in range(20):
    with Watchdog(signalled=lambda: MPI.COMM_WORLD.rank == 1) as watchdog:
        watchdog.watch(MPI.COMM_WORLD)
        with interruption.long_call(10**4, 10**4):
            pass
    later = MPI.COMM_WORLD.Dup()
    later.Barrier()
    assert not later.Iprobe()
    later.Free()
assert threading.active_count() == 1
assert not interruption.announcers
"""
    (tmp_path / "program.py").write_text(program)
    job = launch(ranks=3, script=tmp_path / "program.py")
    assert job.returncode == 0, job.stderr


def test_a_stop_shortens_the_silence_but_never_lengthens_it():
    past = time.perf_counter() - 1
    assert Timeouts().allowed_silence() == 300
    assert Timeouts(3600).allowed_silence() == 3600
    assert Timeouts(3600).joined(Timeouts(deadline=past)).allowed_silence() == 30
    assert Timeouts(5, past).allowed_silence() == 5


def test_timeouts_are_read_from_a_command_line():
    assert typed_timeouts(["learn", "--walltime", "2m", "--silence=1h"], 7) == Timeouts(3600, 127)
    assert typed_timeouts(["--silence", "soon", "--walltime"], 7) == Timeouts(None, math.inf)
    assert typed_timeouts(["--silence", "1m", "--silence=60"], 7) == Timeouts(60, math.inf)
    assert typed_timeouts(["--silence", "1m", "--silence=1s"], 7) == Timeouts(None, math.inf)
