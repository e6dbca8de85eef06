"""Whether this checkout gives the same results as an earlier commit, by every method.

Each case is learned by both, on 1 and on 3 ranks. Compared are the bytes of coefficients.csv, and
all of the summary, the history and some predictions but their times. Where they differ, the table
has the relative change of the coefficients over the run's tolerance.
"""

import argparse
import json
import logging
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import harness
import numpy as np

DATA = {
    "small": "--sites 6 --beta 1",
    "chain": "--model solvable --sites 60 --beta 1",
    "noisy": "--model solvable --sites 40 --beta 1 --shots 10000",
    "few shots": "--model solvable --sites 12 --beta 2 --shots 30",
    "ising": "--model mixed-field-ising --sites 100 --beta 0.5",
    "noisy ising": "--model mixed-field-ising --sites 100 --beta 0.5 --shots 100000",
    "ring": "--model mixed-field-ising --sites 16 --ring --beta 0.5",
    "raw": "--sites 14 --beta 0.5 --raw --shots 1000 --readout 0.01",
    "counts": "--model xxz --sites 8 --beta 1 --shots 5000 --counts",
    "long": "--model solvable --sites 100 --beta 1",
    "long noisy": "--model solvable --sites 100 --beta 1.5 --shots 100",
    "square": "--lattice square:4x4 --beta 0.5",
    "noisy square": "--lattice square:4x4 --beta 0.5 --shots 100000",
    "few on square": "--lattice square:4x4 --beta 0.5 --shots 20",
    "ising square": "--model transverse-field-ising --lattice square:3x4 --beta 0.2 --shots 100000",
    "raw square": "--lattice square:3x3 --beta 0.2 --raw --shots 2000",
    "strip": "--lattice square:60x3 --beta 0.3",
    "ground": "--sites 8 --state ground",
    "noisy ground": "--model mixed-field-ising --sites 8 --state ground --shots 100000",
    "wide": "--sites 5 --beta 1 --raw --shots 20000",
}
CLUSTERS = {"engine": "clusters", "max_cluster": 6}
# The data, and the options of `learn`.
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "exact": ("small", {"beta": 1, "tol": 1e-9}),
    "qlg": ("small", {"beta": 1, "method": "qlg", "max_iterations": 20}),
    "qlg-plain": ("small", {"beta": 1, "method": "qlg-plain", "max_iterations": 20}),
    "gd": ("small", {"beta": 1, "method": "gd", "max_iterations": 20, "start": "random"}),
    "stock TeNPy": ("small", {"beta": 1, "engine": "tenpy", "tol": 1e-2}),
    "patches": ("chain", {"beta": 1, "tol": 1e-6}),
    "native from zero": ("chain", {"beta": 1, "engine": "native", "start": "zero"}),
    "narrow patches": ("chain", {"beta": 1, "engine": "exact", "patch_size": 6, "tol": 1e-7}),
    "error bars": ("noisy", {"beta": 1}),
    "given prior": ("noisy", {"beta": 1, "prior": 0.5, "engine": "native"}),
    "default prior": ("few shots", {"beta": 2, "engine": "native"}),
    "no maximum": ("few shots", {"beta": 2, "engine": "native", "prior": "none"}),
    "uniform": ("ising", {"beta": 0.5, "uniform": True, "engine": "native"}),
    "uniform with --fix": ("noisy ising", {"uniform": True, "fix": "Z0 Z1=1", "engine": "native"}),
    "ring": ("ring", {"beta": 0.5, "engine": "native"}),
    "raw shots": ("raw", {"beta": 0.5, "readout": 0.01, "engine": "native"}),
    "raw shots, uniform": ("raw", {"beta": 0.5, "uniform": True, "sites": "2-8"}),
    "counts": ("counts", {"beta": 1}),
    "clusters": ("square", {"beta": 0.5, "tol": 1e-2}),
    "clusters at the cap": ("square", {"beta": 0.5, "tol": 1e-6, "max_cluster": 4}),
    "clusters, error bars": ("noisy square", {"beta": 0.5}),
    "clusters, default prior": ("few on square", {"beta": 0.5, "max_cluster": 4}),
    "clusters, uniform": ("ising square", {"uniform": True, "fix": "X0=1", **CLUSTERS}),
    "clusters, raw shots": ("raw square", {"beta": 0.2, "lattice": "square:3x3", **CLUSTERS}),
    "segments": ("long", {"beta": 1, "segment_size": 32, "engine": "native"}),
    "segments, prior": ("long noisy", {"beta": 1.5, "segment_size": 50, "engine": "native"}),
    "segments, uniform": (
        "noisy ising",
        {"uniform": True, "fix": "Z0 Z1=1", "segment_size": 32, "engine": "native"},
    ),
    "segments of clusters": ("strip", {"beta": 0.3, "segment_size": 60, "tol": 1e-2, **CLUSTERS}),
    "Lanczos": ("ground", {"state": "ground"}),
    "DMRG": ("ground", {"state": "ground", "engine": "dmrg", "tol": 1e-3}),
    "ground by qlg": ("ground", {"state": "ground", "method": "qlg", "max_iterations": 10}),
    "ground, uniform": ("noisy ground", {"state": "ground", "uniform": True, "fix": "Z0 Z1=1"}),
    "cm": ("wide", {"method": "cm", "ansatz": "1-local"}),
}
TIMES = ("seconds", "master_seconds", "rank_seconds")


def learn_all(folder: Path, runs: Path, names: list[str]) -> None:
    """On each rank, with whichever version is first on the path."""
    from mpi4py import MPI

    import hpc_mlehl

    logging.disable()
    for name in names:
        data, options = CASES[name]
        files = {"out": runs / name, "truth": folder / data / "truth.csv"}
        source = folder / data / "measurements.csv"
        result = hpc_mlehl.learn(source, comm=MPI.COMM_WORLD, **options, **files)
        if MPI.COMM_WORLD.rank:
            continue
        found = {**result.summary, **{f"history of {k}": v for k, v in result.history.items()}}
        if result.converged and name != "cm":
            found["prediction"] = result.predict(["Z2 Z3" if "square" not in data else "Z0"], 1e-3)
        found = {k: v for k, v in found.items() if k.split()[-1] not in TIMES}
        (runs / name / "found.json").write_text(json.dumps(found, default=np.ndarray.tolist))


def learned(folder: Path, version: Path, label: str, ranks: int, names: list[str]) -> Path:
    runs = folder / f"{label} on {ranks}"
    if due := [name for name in names if not (runs / name / "found.json").exists()]:
        for name in due:
            shutil.rmtree(runs / name, ignore_errors=True)
        arguments = "--folder", folder, "--learn-into", runs, "--only", *due
        command = harness.command(*arguments, ranks=ranks, program=[Path(__file__).resolve()])
        subprocess.run(command, check=True, env={**os.environ, "PYTHONPATH": str(version)})
    return runs


def compared(before: Path, now: Path) -> str:
    old, new = (json.loads((run / "found.json").read_text()) for run in (before, now))
    differing = [key for key in old if json.dumps(old[key]) != json.dumps(new.get(key))]
    tables = [run / "coefficients.csv" for run in (before, now)]
    if tables[0].read_bytes() != tables[1].read_bytes():
        moved = harness.distance(*map(harness.column, reversed(tables))) / old["tol"]
        verdicts = [key for key in ("status", "iterations") if key in differing]
        return ", ".join([f"{moved:.1e} of --tol", *(f"other {key}" for key in verdicts)])
    return f"same bytes, other {', '.join(differing)}" if differing else "same"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="HEAD", help="a commit, or a folder with its package")
    parser.add_argument("--folder", type=Path, help="keeps the data and the earlier results")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 3])
    parser.add_argument("--only", nargs="+", default=list(CASES), choices=CASES, metavar="CASE")
    parser.add_argument("--learn-into", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.learn_into:
        learn_all(options.folder, options.learn_into, options.only)
        return
    with tempfile.TemporaryDirectory() as scratch:
        folder, earlier = (options.folder or Path(scratch)).resolve(), Path(options.against)
        if not earlier.is_dir():
            earlier = harness.installed(Path(scratch), options.against)
        for data in dict.fromkeys(CASES[name][0] for name in options.only):
            harness.simulate(folder / data, *shlex.split(DATA[data]))
        rows: list[harness.Row] = [{"case": name} for name in options.only]
        for ranks in options.ranks:
            before = learned(folder, earlier.resolve(), earlier.name, ranks, options.only)
            now = learned(folder, harness.PROJECT, f"{scratch}/now", ranks, options.only)
            for row in rows:
                row[f"on {ranks}"] = compared(before / row["case"], now / row["case"])
    harness.table(f"Against {options.against}", rows)
    sys.exit(any(verdict != "same" for row in rows for verdict in list(row.values())[1:]))


if __name__ == "__main__":
    main()
