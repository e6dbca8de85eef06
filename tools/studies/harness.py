"""What the studies in this folder share: running `mlehl`, and writing tables and plots."""

import csv
import json
import os
import platform
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import eigsh

Row = dict[str, Any]

PROJECT = Path(__file__).resolve().parents[2]
_ENVIRONMENT = PROJECT / "tools" / "environment.sh"
_ON_LOOPBACK = ["bash", "-c", 'source "$0" && on_loopback "$@"', _ENVIRONMENT]
# A child's peak memory is at least its parent's, so a small process starts the command.
_MEASURER = """
import resource, subprocess, sys, time
began = time.perf_counter()
code = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(code, time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@dataclass(frozen=True)
class Job:
    summary: dict[str, Any]
    seconds: float  # of the whole command
    megabytes: float  # the peak of its largest process


def command(
    *arguments: object, ranks: int = 1, program: Sequence[object] = ("-m", "hpc_mlehl")
) -> list[str]:
    launcher = [*_ON_LOOPBACK, "mpiexec", "-n", ranks] if ranks > 1 else []
    return [str(word) for word in (*launcher, sys.executable, *program, *arguments)]


def installed(folder: Path, commit: str) -> Path:
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
    subprocess.run([*pip, folder / commit, f"git+{PROJECT.as_uri()}@{commit}"], check=True)
    return folder / commit


def simulate(case: Path, *options: object, ranks: int = 1) -> Path:
    """Reuses the case if it is there."""
    if not (case / "truth.csv").exists():
        (case / "measurements.csv").unlink(missing_ok=True)
        arguments = command("simulate", *options, "--out", case, ranks=ranks)
        subprocess.run(arguments, check=True, stdout=subprocess.DEVNULL)
    return case


def learn(case: Path, run: Path, *options: object, ranks: int = 1) -> Job:
    arguments = command("learn", case / "measurements.csv", *options, "--out", run, ranks=ranks)
    return measured(arguments, case, run)


def timed(arguments: list[str]) -> tuple[float, float]:
    """The command's seconds, and the peak megabytes of its largest process."""
    printed = subprocess.check_output([sys.executable, "-S", "-c", _MEASURER, *arguments])
    code, seconds, peak = map(float, printed.split())
    if code not in (0, 3):
        sys.exit(f"failed: {' '.join(arguments)}")
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def measured(arguments: list[str], case: Path, run: Path) -> Job:
    seconds, megabytes = timed(arguments)
    summary = json.loads((run / "summary.json").read_text())
    summary["delta_mu"] = distance(column(run / "coefficients.csv"), column(case / "truth.csv"))
    return Job(summary, seconds, megabytes)


def column(path: Path, name: str = "coefficient") -> np.ndarray:
    with path.open(newline="") as file:
        return np.fromiter((float(row[name]) for row in csv.DictReader(file)), float)


def distance(learned: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(learned - truth) / np.linalg.norm(truth))


def lowest_levels(matrix: Any, count: int, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    start = np.random.default_rng(0).uniform(-1, 1, matrix.shape[0])
    return eigsh(matrix, count, which="SA", v0=start, **options)


def table(title: str, rows: Sequence[Row], path: Path | None = None) -> None:
    """Print the rows as Markdown, and write them as CSV if there is a path."""
    lines = [list(rows[0]), ["---"] * len(rows[0])]
    lines += [
        [f"{v:.3g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows
    ]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)
    if path is not None:
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)


def panels(count: int) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(max(3.7 * count, 6), 3.4), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}"
