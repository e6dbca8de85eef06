"""Runs `mlehl` with every clock reading CPU time, and writes down each rank's work and traffic.

Usage: tracing.py FOLDER ARGUMENT ...   It writes FOLDER/RANK.json, for `segments.py` to read.
"""

import json
import os
import pickle
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from functools import wraps
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"
time.perf_counter = clock = time.thread_time

import numpy as np  # noqa: E402

from hpc_mlehl.cli.main import main  # noqa: E402
from hpc_mlehl.engines.thermal import load_engine  # noqa: E402
from hpc_mlehl.parallel.executor import Executor  # noqa: E402
from hpc_mlehl.parallel.link import Link  # noqa: E402
from hpc_mlehl.parallel.team import Team  # noqa: E402
from hpc_mlehl.parallel.watchdog import Watchdog  # noqa: E402
from hpc_mlehl.parallel.workload import Workload  # noqa: E402
from hpc_mlehl.segments import rounds  # noqa: E402
from hpc_mlehl.segments.fitting import Fitter  # noqa: E402
from hpc_mlehl.segments.round_loop import RoundLoop  # noqa: E402
from hpc_mlehl.storage.folder import RunFolder  # noqa: E402

MANY_SEGMENTS, MANY_RANKS = 1000, 10000  # at which rank 0's own work is timed

FOLDER = Path(sys.argv.pop(1))
trace = {"steps": [], "segments": [], "sent": Counter()}
pieces, stages, aside = [], [], [0.0]


def size(thing) -> int:
    """In bytes; the time that this takes is set aside."""
    started, length = clock(), len(pickle.dumps(thing, 5))
    aside[0] += clock() - started
    return length


def around(owner, name):
    def install(wrapper):
        inner = getattr(owner, name)

        @wraps(inner)  # a command is pickled by its name
        def wrapped(*arguments, **keywords):
            return wrapper(inner, *arguments, **keywords)

        setattr(owner, name, wrapped)

    return install


def counted(name, kind, measure):
    @around(Link, name)
    def count(inner, link, *arguments):
        trace["sent"][kind] += measure(link, *arguments)
        return inner(link, *arguments)


counted("exchange", "mail", lambda k, box: sum(size(box[r]) for r in box if r != k.rank))
counted("isend", "news", lambda _, rank, message: size(message))
counted("scatter", "crews", lambda _, shares: sum(map(size, shares[1:])) if shares else 0)
counted("broadcast_rows", "crews", lambda k, rows: rows.nbytes * (k.size - 1))
counted("gather_array", "crews", lambda k, array, *_: array.nbytes * bool(k.rank))


@around(Watchdog, "watch")
def unwatched(inner, watchdog, _):
    """Its threads would wait for good on a clock that stands still while they sleep."""
    return inner(watchdog, None)


@around(Workload, "block")
def piece(inner, *arguments):
    started, result = clock(), inner(*arguments)
    pieces.append(clock() - started)
    return result


@around(Team, "assign")
def assign(inner, team, part, whole):
    dealt = size(whole.part(0, len(whole.rows)))
    stages.append({"pieces": [], "broadcast": 0, "dealt": dealt})
    return inner(team, part, whole)


@around(Team, "run")
def stage(inner, team, assignment, job, vectors):
    pieces.clear()
    result = inner(team, assignment, job, vectors)
    stages.append({"pieces": list(pieces), "broadcast": vectors.nbytes, "dealt": result[0].nbytes})
    return result


@around(Fitter, "__call__")
def segment(inner, fitter, crew, number, tell):
    def own_seconds():
        spent = crew.stopwatch.seconds()
        return spent["serial"] + spent["io"] - aside[0] if crew.size > 1 else clock() - aside[0]

    def told(content):
        news.append(content)

    news, before = [], own_seconds()
    stages.clear()
    inner(fitter, crew, number, told)
    serial = own_seconds() - before - (crew.size == 1) * sum(sum(s["pieces"]) for s in stages)
    trace["segments"].append({"serial": serial, "stages": list(stages), "news": size(news)})
    for content in news:
        tell(content)


@around(Executor, "everywhere")
def step(inner, executor, part, function):
    timed = {"name": getattr(function, "func", function).__name__}

    def measured(mailbox):
        started, found = clock(), function(mailbox)
        timed.update(
            seconds=clock() - started, mail=size(dict(mailbox.outbox)), answers=size(found)
        )
        timed["answered"] = bool(found)
        return found

    trace["steps"].append(timed)
    return inner(executor, part, measured)


@around(RoundLoop, "finished")
def all_rounds(inner, own):
    manifest = inner(own)
    trace["master_seconds"] = own.team.stopwatch.seconds()
    trace["folder_bytes"] = {
        kind: sum(file.stat().st_size for file in own._folder.path.glob(pattern))
        for kind, pattern in [("input", "*/*.input.h5"), ("fits", "*/*.fit-*"), ("csv", "*.csv")]
    }
    if own.team.size == 1:
        trace["rank_0"] = {
            count: rank_0_seconds(own, count) for count in (len(own._fits), MANY_SEGMENTS)
        }
    return manifest


def rank_0_seconds(own, count):
    """What rank 0 does alone, with this run's outcomes repeated for so many segments."""
    outcomes, seconds = own._done(), {}
    letters = [pickle.dumps(outcomes[k % len(outcomes)], 5) for k in range(count)]
    line = own.state.line
    line = replace(line, count=count, length=line.length * count // line.count)
    state = replace(own.state, status="running", line=line)
    team = Team(None, lambda: False, own.team.stopwatch)
    ranks = MANY_RANKS * count // MANY_SEGMENTS
    team.busy_seconds = {
        part: np.random.default_rng(0).random(ranks) for part in own.team.busy_seconds
    }

    def timed(name, work):
        started, result = clock(), work()
        seconds[name] = clock() - started
        return result

    with tempfile.TemporaryDirectory() as name, (folder := RunFolder(Path(name))).claimed(new=True):
        manifest = replace(own._manifest, state=state, fits=(own._fits[0],) * count)
        other = RoundLoop(team, folder, own.settings, manifest, {}, lambda row: None)
        timed("first_commit", other.checkpoint)
        other._outcomes = timed("receiving", lambda: dict(enumerate(map(pickle.loads, letters))))
        timed("judging", lambda: (other._show(), rounds.judged(state, other._done(), None)))
        timed("commit", other.checkpoint)
    return seconds


@around(Team, "perform")
def perform(inner, team, lead):
    if "startup" in trace:  # a crew
        return inner(team, lead)
    trace["startup"] = None
    code = inner(team, lead)
    trace["startup"] = team.stopwatch.seconds()["startup"] + team.stopwatch.started
    (FOLDER / f"{team.rank}.json").write_text(json.dumps(trace))
    return code


load_engine("purification")  # as part of the start, or it would count in the first patch
main()
