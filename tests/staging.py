"""The command with its ranks held at chosen points, so that no test has to be faster than a job."""

import os
import sys
from pathlib import Path

import support

from hpc_mlehl.storage.folder import RunFolder

_PROGRAM = """#!{python}
import os, signal, sys, time
from pathlib import Path
os.environ["OMP_NUM_THREADS"] = "1"  # NumPy may be loaded here, before main() can see to that
import hpc_mlehl.cli.main as command
from hpc_mlehl.interruption import poll
from hpc_mlehl.parallel import launch
rank, stage = launch.launched_as()[0], Path(__file__).parent

def announce(event):
    (stage / f".{{event}}-{{rank}}").write_text(str(os.getpid()))
    (stage / f".{{event}}-{{rank}}").rename(stage / f"{{event}}-{{rank}}")

def has_come(event, rank=0):
    return (stage / f"{{event}}-{{rank}}").exists()

def await_stop():
    while True:
        poll()
        time.sleep(0.01)

announce("started")
{changes}
command.main()
"""


def endless(module):
    """With `ENDLESS_OPTIONS`, this real engine repeats a patch until it notices a stop."""
    return f"""
from hpc_mlehl.engines.purification import native, {module} as real
def endless(*arguments, once=real.expectations):
    announce("busy")
    while True:
        once(*arguments)
native.expectations = endless
"""


ENDLESS = endless("native")
ENDLESS_OPTIONS = ["--beta=1", "--engine=native", "--start=random", "--patch-size=12", "--cutoff=4"]
# Each rank takes a second to import TeNPy, so only some tests of each kind do.
NATIVE = ["--engine", "native"]

# The job's clock gains an hour at the event "late".
LATE = """
from hpc_mlehl.stopwatch import Stopwatch
Stopwatch.elapsed = lambda self, real=Stopwatch.elapsed: real(self) + 3600 * has_come("late")
"""

# Once a fit by clusters has shown its first pass, rank 0 runs out of time at its next tile.
LATE_IN_A_SECOND_PASS = f"""{LATE}
from hpc_mlehl.cli import display
from hpc_mlehl.parallel import executor
def held():
    if has_come("shown"):
        announce("late")
        await_stop()
    poll()
display._line, executor.poll = lambda _: announce("shown"), held
"""

# Under a short --silence, a rank that is only waiting for a core would pass for frozen. So would
# one that the test is about to continue.
FAIR_WATCH = f"""
from contextlib import suppress
import mpi4py
mpi4py.rc.initialize, mpi4py.rc.finalize = False, True  # as the command has it
from hpc_mlehl.parallel.heartbeat import Heartbeat

def is_held_up(pid):
    for task in os.listdir(f"/proc/{{pid}}/task"):
        with suppress(OSError):
            if Path(f"/proc/{{pid}}/task/{{task}}/stat").read_text().rpartition(") ")[2][0] in "RD":
                return True
    return False

def fairly_overdue(self, overdue=Heartbeat.overdue):
    seconds, watched = overdue(self), int((stage / f"started-{{self._watched}}").read_text())
    return 0 if seconds > 0 and any(map(is_held_up, (watched, {os.getpid()}))) else seconds
Heartbeat.overdue = fairly_overdue
"""


class Stage:
    """A folder with the program `script`. Its `changes` can `announce` events to the test."""

    def __init__(self, folder: Path, *changes: str) -> None:
        folder.mkdir(exist_ok=True)
        self.folder, self.script = folder, folder / "mlehl"
        self.script.write_text(_PROGRAM.format(python=sys.executable, changes="\n".join(changes)))
        self.script.chmod(0o755)

    def pids_at(self, event, ranks, job):
        """Waits until these ranks have announced the event."""
        files = [self.folder / f"{event}-{rank}" for rank in ranks]

        def announced():
            ended = job.poll() is not None
            if all(file.exists() for file in files):
                return True
            assert not ended, f"the job ended before {event!r}: {job.stderr and job.stderr.read()}"
            return False

        support.await_condition(announced)
        return [int(file.read_text()) for file in files]

    def announce(self, event):
        (self.folder / f"{event}-0").touch()


def await_release(run):
    """The ranks of a killed job may outlive their launcher for a moment."""
    support.await_condition(lambda: not RunFolder(run).in_use())
