"""Chains against an earlier commit, and against the machine's limit. Keep it otherwise idle.

commits  whole commands on 2 ranks, by that commit and by HEAD, both installed from a git URL
flops    the floating-point rate of a default run, beside that of a large matrix product
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path
from typing import Any
from unittest.mock import patch

import harness
import numpy as np
from threadpoolctl import threadpool_limits

import hpc_mlehl
from hpc_mlehl.engines.dense import observables, packed
from hpc_mlehl.engines.purification import sweep

PROJECT = Path(__file__).resolve().parents[2]
RELEASE = "6f60e6e"
# The model, its sites, β, and the options of `simulate` and of `learn`.
CASES = [
    ("solvable", 10000, 1, [], ["--tol", 1e-4]),
    ("solvable", 3000, 1, ["--shots", 100000], []),
    ("solvable", 1000, 3, [], ["--tol", 1e-5]),
    ("random", 100, 3, [], ["--tol", 1e-5]),
    ("random", 100, 1, [], ["--tol", 1e-6]),
]


def installed(folder: Path, commit: str) -> Path:
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
    subprocess.run([*pip, folder / commit, f"git+{PROJECT.as_uri()}@{commit}"], check=True)
    return folder / commit


def commits(folder: Path, options: argparse.Namespace) -> None:
    head = subprocess.check_output(["git", "-C", PROJECT, "rev-parse", "HEAD"], text=True).strip()
    versions = {"before": installed(folder, options.against), "now": installed(folder, head)}
    rows = []
    for number, (model, sites, beta, simulation, learning) in enumerate(CASES):
        made = ["--model", model, "--sites", sites, "--beta", beta, *simulation]
        case = harness.simulate(options.cases / str(number), *made, ranks=2)
        jobs: dict[str, list[harness.Job]] = {name: [] for name in versions}
        for repeat in range(options.repeats):
            for name, path in versions.items():
                run = folder / f"{name}{number}-{repeat}"
                with chdir(folder), patch.dict(os.environ, PYTHONPATH=str(path)):
                    jobs[name].append(harness.learn(case, run, "--beta", beta, *learning, ranks=2))
        seconds = {name: float(np.median([job.seconds for job in jobs[name]])) for name in jobs}
        rows.append(
            {
                "case": " ".join(map(str, [model, sites, f"β={beta}", *simulation, *learning])),
                **seconds,
                "times as fast": seconds["before"] / seconds["now"],
                **{key: jobs["now"][0].summary[key] for key in ("status", "delta_mu")},
                "evaluations": jobs["now"][0].summary["iterations"] + 1,
            }
        )
    harness.table(f"Seconds on 2 ranks, against {options.against}", rows)


def _split_flops(found: Any, matrix: np.ndarray, *_: Any) -> float:
    """The Gram matrix, its factor, the projection and its audit; and the join and gate before."""
    (rows, columns), kept = matrix.shape, found[0].shape[1]
    return (
        rows**2 * (columns + kept)
        + rows * kept * (4 * columns + 3 * kept)
        + (32 + rows / 2) * matrix.size
    )


def _response_flops(found: np.ndarray, operators: Any, *_: Any) -> float:
    count, states = len(operators), 2**operators.sites
    return len(found) * ((4 * count + 60) * states**3 + count**2 * states**2 + 2 * count**3)


def flops(folder: Path, options: argparse.Namespace) -> None:
    """Only the large products are counted, from their shapes, so the rate is a lower bound."""
    matrix = np.random.default_rng(0).normal(size=(2000, 2000))
    times = np.diff([(matrix @ matrix, time.perf_counter())[1] for _ in range(5)])
    peak, work = 2 * len(matrix) ** 3 / times.min(), Counter[str]()

    def counted(function: Callable[..., Any], cost: Callable[..., float]) -> Callable[..., Any]:
        def counting(*arguments: Any) -> Any:
            work["flops"] += cost(found := function(*arguments), *arguments)
            return found

        return counting

    def multiplier(left: np.ndarray, real: bool, plain: Any = packed._multiplier) -> Any:
        return counted(plain(left, real), lambda *_: (2 if real else 4) * left.size * left.shape[1])

    rows, responses = [], counted(observables.Observables.inverse_responses, _response_flops)
    for beta in (1, 3):
        made = ["--model", "solvable", "--sites", 1000, "--beta", beta]
        data = harness.simulate(options.cases / f"flops{beta}", *made) / "measurements.csv"
        work.clear()
        with (
            patch.object(sweep, "split", counted(sweep.split, _split_flops)),
            patch.object(packed, "_multiplier", multiplier),
            patch.object(observables.Observables, "inverse_responses", responses),
        ):
            hpc_mlehl.learn(data, beta)
        summary = hpc_mlehl.learn(data, beta, out=folder / f"run{beta}").summary
        rate, parts = work["flops"] / summary["seconds"], summary["master_seconds"]
        shares = {part: f"{parts[part] / summary['seconds']:.0%}" for part in sorted(parts)}
        rates = {
            "GFLOP": work["flops"] / 1e9,
            "GFLOP/s": rate / 1e9,
            "of the limit": f"{rate / peak:.0%}",
        }
        rows.append({"β": beta, **rates, **shares})
    harness.table(f"1000 sites on one core, whose limit is {peak / 1e9:.0f} GFLOP/s", rows)


def main() -> None:
    studies = {study.__name__: study for study in (commits, flops)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--against", default=RELEASE, help="the earlier commit")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cases", type=Path, help="keeps the data, in the subfolders 0, 1, …")
    options = parser.parse_args()
    print(harness.hardware())
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        options.cases = (options.cases or Path(folder)).resolve()
        for name in options.studies:
            studies[name](Path(folder), options)


if __name__ == "__main__":
    main()
