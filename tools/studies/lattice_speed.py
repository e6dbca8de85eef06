"""The speed of fits by clusters, as ratios measured within one run. Keep the machine idle.

speed    whole commands on 2 ranks, in units of one evaluation of a chain of 100 by stock TeNPy
profile  the share of one command's time inside BLAS and LAPACK (needs py-spy)
scaling  time and memory on a strip and on ten times that, and 1 against 2 ranks

Exits 1 if `speed` or `scaling` misses a target.
"""

import argparse
import itertools
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import harness
from harness import Job
from threadpoolctl import threadpool_limits

# Lattice, β, --tol, and the most units that it may take.
TARGETS = [
    ("square:16x16", 1, 1e-2, 3),
    ("square:16x16", 1, 1e-3, 20),
    ("triangular:10x10", 1, 3e-3, 10),
    ("honeycomb:5x8", 1, 3e-3, 3),
    ("heavy-hex:7x15", 3, 1e-3, 3),
]
PROFILED = TARGETS[:3]
SHORT, LONG, STRIP_TOL = "square:100x10", "square:1000x10", 1e-2
MOST_GROWTH, LEAST_SPEED_UP = 11, 1.85
SLACK = 3  # Δμ may be this many times the tolerance


def solvable(folder: Path, lattice: str, beta: float) -> Path:
    model = ["--model", "solvable", "--lattice", lattice, "--beta", beta]
    return harness.simulate(folder / f"{lattice}-beta{beta}", *model)


def learned(folder: Path, lattice: str, beta: float, tol: float, ranks: int) -> Job:
    case, run = solvable(folder, lattice, beta), tempfile.mkdtemp(dir=folder)
    return harness.learn(case, Path(run), "--beta", beta, "--tol", tol, ranks=ranks)


def is_right(job: Job) -> bool:
    summary = job.summary
    return summary["status"] == "converged" and summary["delta_mu"] <= SLACK * summary["tol"]


def speed(folder: Path, repeats: int) -> bool:
    from benchmark import random_chain, timed

    from hpc_mlehl.engines.thermal import Precision, load_engine

    stock, chain = load_engine("tenpy"), random_chain(100, 1)
    rows, met = [], True
    for lattice, beta, tol, most in TARGETS:
        with threadpool_limits(1):
            unit, _ = timed(lambda: stock(chain, Precision((10,), 1e-6, 256)), repeats)
        jobs = [learned(folder, lattice, beta, tol, 2) for _ in range(repeats)]
        job = min(jobs, key=lambda job: job.seconds)
        found = {name: job.summary[name] for name in ("status", "delta_mu", "estimated_error")}
        times = {"seconds": job.seconds, "unit": unit, "units": job.seconds / unit, "target": most}
        rows.append({"lattice": lattice, "β": beta, "--tol": tol, **found, **times})
        met &= is_right(job) and job.seconds <= most * unit
    harness.table("The solvable model, on 2 ranks", rows)
    return met


def profile(folder: Path, _: int) -> bool:
    rows = []
    for lattice, beta, tol, _most in PROFILED:
        case, stacks = solvable(folder, lattice, beta), folder / "stacks"
        learn = ["learn", case / "measurements.csv", "--beta", beta, "--tol", tol]
        spy = ["py-spy", "record", "--native", "--rate", "25", "--format", "raw", "-o", stacks]
        stacks.unlink(missing_ok=True)
        command = harness.command(*learn, "--out", case / f"profiled{tol}")
        subprocess.run([*spy, "--", *command], capture_output=True)
        samples = {"imports": 0, "BLAS and LAPACK": 0, "other": 0}
        for stack, count in (line.rsplit(" ", 1) for line in stacks.read_text().splitlines()):
            linear = re.search(r"openblas|libmkl|_flapack|_fblas", stack)
            part = "imports" if "importlib" in stack else "BLAS and LAPACK" if linear else "other"
            samples[part] += int(count)
        shares = {part: f"{count / sum(samples.values()):.0%}" for part, count in samples.items()}
        rows.append({"lattice": lattice, "β": beta, "--tol": tol, **shares})
    harness.table("Where one rank's time goes", rows)
    return True


def scaling(folder: Path, repeats: int) -> bool:
    """The shapes take turns, so that a slow spell of the machine hits all."""
    shapes = {shape: [] for shape in [(SHORT, 2), (LONG, 2), (LONG, 1)]}
    for _, (lattice, ranks) in itertools.product(range(repeats), shapes):
        shapes[lattice, ranks].append(learned(folder, lattice, 1, STRIP_TOL, ranks))
    short, long, alone = jobs = [min(js, key=lambda job: job.seconds) for js in shapes.values()]
    names = ("sites", "ranks", "status", "delta_mu")
    rows = [
        {**{n: job.summary[n] for n in names}, "seconds": job.seconds, "MB": round(job.megabytes)}
        for job in jobs
    ]
    harness.table(f"{SHORT} and {LONG}, β = 1, --tol {STRIP_TOL}", rows)
    growth = {"time": long.seconds / short.seconds, "memory": long.megabytes / short.megabytes}
    speed_up = alone.seconds / long.seconds
    harness.table("Long over short, and 1 rank over 2", [{**growth, "speed-up": speed_up}])
    met = max(growth.values()) <= MOST_GROWTH and speed_up >= LEAST_SPEED_UP
    return met and all(map(is_right, jobs))


def main() -> None:
    # A child's peak memory starts from this process's, so `scaling` runs before `speed` imports.
    studies = {study.__name__: study for study in (scaling, speed, profile)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--repeats", type=int, default=1, help="the fastest one counts")
    options = parser.parse_args()
    print(harness.hardware())
    with tempfile.TemporaryDirectory() as folder:
        names = [name for name in studies if name in options.studies]
        failed = [n for n in names if not studies[n](Path(folder), options.repeats)]
    sys.exit(f"\nfailed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
