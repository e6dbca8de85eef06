"""`mlehl plan` against the runs that it forecasts. Exits 1 if one is off by more than 2 times."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import harness

SOLVABLE = ["--model", "solvable", "--sites"]
# What to simulate, β, the options of `learn`, and the ranks.
CASES = {
    "300 sites": ([*SOLVABLE, 300], 1, [], 1),
    "700 sites, β = 3": ([*SOLVABLE, 700], 3, ["--tol", 1e-4], 2),
    "3000 sites with shots": ([*SOLVABLE, 3000, "--shots", 10**5], 1, [], 2),
    "3000 sites, a prior": ([*SOLVABLE, 3000, "--shots", 10**4], 1, ["--prior", 1], 2),
    "25,000 sites": ([*SOLVABLE, 25000], 1, [], 2),
    "40,000 sites, one rank": ([*SOLVABLE, 40000], 0.5, ["--tol", 1e-3], 1),
    "150,000 sites": ([*SOLVABLE, 150000], 1, [], 2),
    "square:400x8": (["--lattice", "square:400x8"], 1, ["--tol", 1e-2], 2),
    "square:5000x8": (["--lattice", "square:5000x8"], 0.5, ["--tol", 1e-2], 2),
}


def compared(folder: Path, name: str) -> harness.Row:
    model, beta, options, ranks = CASES[name]
    case = harness.simulate(folder / f"case{list(CASES).index(name)}", *model, "--beta", beta)
    options = ["--beta", beta, *options]
    asking = harness.command(
        "plan", case / "measurements.csv", *options, "--ranks", ranks, "--json"
    )
    plan = json.loads(subprocess.run(asking, check=True, capture_output=True).stdout)
    with tempfile.TemporaryDirectory(dir=folder) as run:
        job = harness.learn(case, Path(run), *options, ranks=ranks)
    return {
        "case": name,
        "segments": plan["as_given"]["segments"],
        "seconds": job.seconds,
        "MB": round(job.megabytes),
        "forecast / time": plan["as_given"]["seconds"] / job.seconds,
        "forecast / memory": plan["master_bytes"] / 1e6 / job.megabytes,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/forecasts"))
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    rows = [compared(folder, name) for name in CASES]
    harness.table(harness.hardware(), rows, folder / "forecasts.csv")
    sys.exit(not all(0.5 <= v <= 2 for row in rows for k, v in row.items() if "forecast" in k))


if __name__ == "__main__":
    main()
