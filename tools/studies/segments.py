"""Runs in segments, on the solvable chain. Finished parts in --out are reused.

model    10⁶ sites on up to 10⁴ ranks: A MODEL, from traces of short runs on one rank
check    that model's serial time and bytes, against counts on 2 to 32 ranks that share the cores
memory   the largest rank's peak for 10⁵ sites, under one master and in segments on 16 ranks
million  10⁶ sites through a kill and a resume, against 10⁵ sites
rim      how fast the error of a stretch dies away from its ends
"""

import argparse
import csv
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import harness
from kill_and_resume import descendants
from machine_model import Model

TOLERANCES = {1: 1e-4, 3: 1e-5}  # by β
TRACED_SEGMENTS = 16


def case_of(out: Path, sites: int, beta: int = 1) -> Path:
    options = "--model", "solvable", "--sites", sites, "--beta", beta
    return harness.simulate(out / f"L{sites}-beta{beta}", *options, ranks=os.cpu_count())


def traces(out: Path, beta: int, size: int, ranks: int, repeat: int = 0) -> list[dict]:
    case = case_of(out, TRACED_SEGMENTS * size, beta)
    folder = out / f"trace-{beta}-{size}-{ranks}-{repeat}"
    if not (folder / "0.json").exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        options = "--beta", beta, "--tol", TOLERANCES[beta], "--segment-size", size
        learn = "learn", case / "measurements.csv", *options, "--out", folder / "run"
        program = Path(__file__).with_name("tracing.py"), folder
        subprocess.run(
            harness.command(*learn, ranks=ranks, program=program),
            check=True,
            stdout=subprocess.DEVNULL,
        )
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(ranks)]


def shortest(readings: Sequence[Any]) -> Any:
    """Of traces of the same work, each time at its least: a shared machine only adds to it."""
    if isinstance(first := readings[0], dict):
        return {key: shortest([reading[key] for reading in readings]) for key in first}
    if isinstance(first, list):
        return [shortest(same) for same in zip(*readings, strict=True)]
    return min(readings)


def model_of(out: Path, beta: int, size: int, repeats: Sequence[int]) -> Model:
    trace = shortest([traces(out, beta, size, 1, repeat)[0] for repeat in repeats])
    sites = TRACED_SEGMENTS * size
    data = (case_of(out, sites, beta) / "measurements.csv").read_bytes()
    return Model(trace, sites, data.count(b"\n") - 1, len(data))


def efficiency(found: Model, ranks: int, leave_out: str = "") -> float:
    one, many = (
        sum(seconds for cause, seconds in found.seconds(10**6, n).items() if cause != leave_out)
        for n in (1, ranks)
    )
    return one / (ranks * many)


def model(options: argparse.Namespace) -> None:
    rows, repeats = [], range(options.repeats)
    for beta, size in product(options.betas, options.sizes):
        found = model_of(options.out, beta, size, repeats)
        singles = [model_of(options.out, beta, size, [repeat]) for repeat in repeats]
        for ranks in (100, 1000, 10000):
            spent = found.seconds(10**6, ranks)
            rows.append(
                {"β": beta, "segment size": size, "ranks": ranks, "seconds": sum(spent.values())}
                | spent
                | {
                    "efficiency": f"{efficiency(found, ranks):.0%}",
                    "without start-up": f"{efficiency(found, ranks, 'start-up'):.0%}",
                    "single traces": " ".join(f"{efficiency(one, ranks):.0%}" for one in singles),
                }
            )
    harness.table("A MODEL, not a measurement: 10⁶ sites", rows, options.out / "model.csv")


def check(options: argparse.Namespace) -> None:
    size, rows = options.sizes[0], []
    found = model_of(options.out, 1, size, range(options.repeats))
    for ranks in (2, 4, 8, 16, 32):
        each = traces(options.out, 1, size, ranks)
        sent = sum((Counter(trace["sent"]) for trace in each), Counter())
        serial = sum(segment["serial"] for trace in each for segment in trace["segments"])
        tables = sum(step["seconds"] for trace in each for step in trace["steps"])
        pairs = {
            "masters' serial s": (serial, found.serial_seconds()),
            "tables s": (tables, sum(step["seconds"] for step in found.trace["steps"])),
            **{f"{k} MB": (sent[k] / 1e6, n / 1e6) for k, n in found.bytes_sent(ranks).items()},
        }
        rows.append({"ranks": ranks} | {k: f"{a:.3g} / {b:.3g}" for k, (a, b) in pairs.items()})
    harness.table("Counted / modelled", rows, options.out / "check.csv")


def row_of(job: harness.Job) -> harness.Row:
    found = {name: job.summary[name] for name in ("sites", "ranks", "status", "delta_mu")}
    return {**found, "seconds": job.seconds, "MB": round(job.megabytes)}


def fit_options(options: argparse.Namespace) -> list[Any]:
    return ["--beta", 1, "--tol", TOLERANCES[1], "--engine", options.engine]


def memory(options: argparse.Namespace) -> None:
    case, rows = case_of(options.out, 10**5), []
    for size, ranks in [("none", 2), ("auto", 2), ("auto", 16)]:
        with tempfile.TemporaryDirectory(dir=options.out) as run:
            settings = *fit_options(options), "--segment-size", size
            rows.append(
                {"segments": size} | row_of(harness.learn(case, Path(run), *settings, ranks=ranks))
            )
    harness.table("10⁵ sites", rows, options.out / "memory.csv")


def peak_megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3


def million(options: argparse.Namespace) -> None:
    short, long = (case_of(options.out, sites) for sites in (10**5, 10**6))
    settings, ranks = fit_options(options), os.cpu_count()

    def reference() -> harness.Job:
        with tempfile.TemporaryDirectory(dir=options.out) as run:
            return harness.learn(short, Path(run), *settings, ranks=ranks)

    before = reference()
    with tempfile.TemporaryDirectory(dir=options.out) as name:
        run, started = Path(name), time.perf_counter()
        learn = harness.command(
            "learn", long / "measurements.csv", *settings, "--out", run, ranks=ranks
        )
        with subprocess.Popen(learn, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as job:
            time.sleep(5 * before.seconds)
            processes = [pid for pid in descendants(job.pid) if not descendants(pid)]
            peak = max(map(peak_megabytes, processes))
            os.kill(processes[0], signal.SIGKILL)
        killed_at = time.perf_counter() - started
        done = json.loads((run / "summary.json").read_text())["segments"]
        resumed = harness.measured(harness.command("resume", run, ranks=ranks), long, run)
    whole = harness.Job(resumed.summary, killed_at + resumed.seconds, max(peak, resumed.megabytes))
    after = reference()
    harness.table(
        "Through a kill", list(map(row_of, (before, whole, after))), options.out / "million.csv"
    )
    ratio = 2 * whole.seconds / (before.seconds + after.seconds)
    print("killed after {done} of {count} segments".format(**done))
    print(f"{ratio:.1f} times the time of 10⁵ sites")
    sys.exit(resumed.summary["status"] != "converged")


def rim(options: argparse.Namespace) -> None:
    first, last, rows = 40, 79, []
    for beta in options.betas:
        case = case_of(options.out, first + last + 1, beta)
        with tempfile.TemporaryDirectory(dir=options.out) as run:
            settings = "--beta", beta, "--tol", 1e-8, "--sites", f"{first}-{last}", "--out", run
            learn = harness.command("learn", case / "measurements.csv", *settings)
            subprocess.run(learn, check=False, stdout=subprocess.DEVNULL)
            learned = coefficients(Path(run, "coefficients.csv"))
        truth, errors = coefficients(case / "truth.csv"), Counter()
        for label, value in learned.items():
            sites = [int(site) for site in re.findall(r"\d+", label)]
            depth = min(min(sites) - first, last - max(sites))
            errors[depth] = max(errors[depth], abs(value - truth[label]))
        rows.append({"β": beta} | {str(depth): errors[depth] for depth in range(0, 10, 2)})
    harness.table("The largest error of a coefficient, by its sites from the rim", rows)


def coefficients(path: Path) -> dict[str, float]:
    with path.open(newline="") as file:
        return {row["operator"]: float(row["coefficient"]) for row in csv.DictReader(file)}


def main() -> None:
    studies = {study.__name__: study for study in (model, check, memory, million, rim)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("--out", type=Path, default=Path("runs/segments"))
    parser.add_argument("--betas", type=int, nargs="+", choices=TOLERANCES, default=[3, 1])
    parser.add_argument("--sizes", type=int, nargs="+", default=[2049], help="of a segment")
    parser.add_argument("--repeats", type=int, default=3, help="of each trace for the model")
    parser.add_argument("--engine", default="auto", help="for memory and million")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    print(harness.hardware())
    studies[options.study](options)


if __name__ == "__main__":
    main()
