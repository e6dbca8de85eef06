"""Runs against an earlier commit, and against the machine's limit. Keep it otherwise idle.

commits  whole commands on 2 ranks, by that commit and by HEAD, both installed from a git URL
flops    the floating-point rate of a run, beside that of a large matrix product
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import harness
import numpy as np
from threadpoolctl import threadpool_limits

import hpc_mlehl
from hpc_mlehl.engines.dense import fit, observables, packed
from hpc_mlehl.engines.purification import pauli_mps, sweep

RELEASE = "4b070ca"
SOLVABLE = ["--model", "solvable", "--sites"]
# β, and the options of `simulate` and of `learn`.
CASES = [
    (1, [*SOLVABLE, 30000], ["--tol", 1e-4]),
    (3, [*SOLVABLE, 1000], ["--tol", 1e-5]),
    (1, ["--model", "random", "--sites", 100], ["--tol", 1e-6]),
    (1, ["--lattice", "square:300x10"], ["--tol", 1e-2]),
]


def commits(folder: Path, options: argparse.Namespace) -> None:
    head = subprocess.check_output(
        ["git", "-C", harness.PROJECT, "rev-parse", "HEAD"], text=True
    ).strip()
    before, now = (harness.installed(folder, commit) for commit in (options.against, head))
    versions = {"before": (before, []), "now": (now, []), "native": (now, ["--engine", "native"])}
    rows = []
    for number in options.only:
        beta, made, learning = CASES[number]
        case = harness.simulate(options.cases / str(number), *made, "--beta", beta, ranks=2)
        names = list(versions)[: 2 if "--lattice" in made else 3]
        jobs: dict[str, list[harness.Job]] = {name: [] for name in names}
        for repeat, name in product(range(options.repeats), names):
            (path, engine), run = versions[name], folder / f"{name}{number}-{repeat}"
            with chdir(folder), patch.dict(os.environ, PYTHONPATH=str(path)):
                jobs[name].append(
                    harness.learn(case, run, "--beta", beta, *learning, *engine, ranks=2)
                )
        seconds = {name: float(np.median([job.seconds for job in jobs[name]])) for name in jobs}
        rows += [
            {
                "case": " ".join(map(str, [*made, f"β={beta}", *learning])),
                "version": name,
                "seconds": seconds[name],
                "times as fast": seconds["before"] / seconds[name],
                **{key: jobs[name][0].summary[key] for key in ("status", "delta_mu")},
            }
            for name in names
        ]
    harness.table(f"Seconds on 2 ranks, against {options.against}", rows)


def _split_flops(found: Any, matrix: np.ndarray, *_: Any) -> float:
    """The Gram matrix, its factor and the projection; and the join and the gate before."""
    (rows, columns), kept = matrix.shape, len(found[0])
    factor = rows * kept * (rows + 2 * columns + 2 * kept)
    return (rows + 32 + columns / 2) * matrix.size + factor


def _measurement_flops(_: Any, values: np.ndarray, bonds: np.ndarray, *__: Any) -> float:
    return float(56 * (bonds**3).sum())


def _state_flops(_: Any, hamiltonians: np.ndarray, real: bool) -> float:
    """The dense products of the compiled kernel. One in single precision counts half."""
    energies = np.linalg.eigvalsh(packed.unpacked(hamiltonians))
    reached = (energies**6).sum(axis=1) ** (1 / 6) / packed.REACH[hamiltonians.dtype.type]
    squarings = np.ceil(np.log2(np.maximum(reached, 2)))
    products = (1 + squarings / 2) if real else (2 + 1.5 * squarings)
    return float(products.sum() * hamiltonians.shape[1] ** 3 * hamiltonians.itemsize / 4)


def _response_flops(found: np.ndarray, operators: Any, *_: Any) -> float:
    count, states = len(operators), 2**operators.sites
    return len(found) * ((2 * count + 60) * states**3 + count**2 * states**2 / 2 + count**3)


def flops(folder: Path, options: argparse.Namespace) -> None:
    """Only the large products are counted, from their shapes in a run on the NumPy kernels.

    So the rate is a lower bound. The timed run is one of `--engine native`.
    """
    matrix = np.random.default_rng(0).normal(size=(2000, 2000))
    times = np.diff([(matrix @ matrix, time.perf_counter())[1] for _ in range(5)])
    peak, work = 2 * len(matrix) ** 3 / times.min(), Counter[str]()

    def counted(part: str, owner: Any, name: str, cost: Callable[..., float]) -> Any:
        function = getattr(owner, name)

        def counting(*arguments: Any) -> Any:
            work[part] += cost(found := function(*arguments), *arguments)
            return found

        return patch.object(owner, name, counting)

    rows = []
    for beta in (1, 3):
        case = harness.simulate(options.cases / f"flops{beta}", *SOLVABLE, 1000, "--beta", beta)
        learn = partial(hpc_mlehl.learn, case / "measurements.csv", beta, engine="native")
        work.clear()
        with (
            patch.dict(os.environ, MLEHL_KERNELS="numpy"),
            counted("engine", sweep, "split", _split_flops),
            counted("engine", pauli_mps, "window_means", _measurement_flops),
            counted("preconditioner", fit, "gibbs_states", _state_flops),
            counted(
                "preconditioner", observables.Observables, "inverse_responses", _response_flops
            ),
        ):
            learn()
        summary = min((learn().summary for _ in range(3)), key=lambda found: found["seconds"])
        seconds = {**summary["master_seconds"], "whole run": summary["seconds"]}
        work["whole run"] = work.total()
        rows += [
            {"β": beta, "part": part, "GFLOP": count / 1e9, "seconds": seconds[part]}
            | {"of the limit": f"{count / seconds[part] / peak:.0%}"}
            for part, count in work.items()
        ]
    harness.table(f"1000 sites on one core, whose limit is {peak / 1e9:.0f} GFLOP/s", rows)


def main() -> None:
    studies = {study.__name__: study for study in (commits, flops)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--against", default=RELEASE, help="the earlier commit")
    parser.add_argument("--repeats", type=int, default=3)
    numbers = range(len(CASES))
    parser.add_argument("--only", type=int, nargs="+", choices=numbers, default=numbers)
    parser.add_argument("--cases", type=Path, help="keeps the data, in the subfolders 0, 1, …")
    options = parser.parse_args()
    print(harness.hardware())
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        options.cases = (options.cases or Path(folder)).resolve()
        for name in options.studies:
            studies[name](Path(folder), options)


if __name__ == "__main__":
    main()
