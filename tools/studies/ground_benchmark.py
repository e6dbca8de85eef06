"""Times the fit of a ground state, as a whole command, on a disordered Heisenberg grid."""

import argparse
import tempfile
from pathlib import Path

import harness
import numpy as np


def ground(folder: Path, rows: int, columns: int, ranks: int, seed: int) -> None:
    sites = rows * columns
    bonds = [(i, i + 1) for i in range(sites) if (i + 1) % columns]
    bonds += [(i, i + columns) for i in range(sites - columns)]
    truth = np.random.default_rng(seed).uniform(0.5, 1.5, len(bonds))
    lines = [
        f"X{i} X{j} + Y{i} Y{j} + Z{i} Z{j},{coupling}"
        for (i, j), coupling in zip(bonds, truth, strict=True)
    ]
    model, run = folder / "model.csv", folder / "run"
    model.write_text("\n".join(["operator,coefficient", *lines, ""]))
    case = harness.simulate(folder / "case", "--coefficients", model, "--state", "ground")
    job = harness.learn(case, run, "--state", "ground", "--tol", 1e-3, ranks=ranks)
    learned = harness.column(run / "coefficients.csv")
    learned *= np.linalg.norm(truth) / np.linalg.norm(learned)
    row = {
        "grid": f"{rows} × {columns}",
        "ranks": ranks,
        "status": job.summary["status"],
        "iterations": job.summary["iterations"],
        "seconds": job.seconds,
        "MB a rank": job.megabytes,
        "Δμ up to scale": harness.distance(learned, truth),
    }
    harness.table(f"A ground state with --tol 1e-3, on {harness.hardware()}", [row])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", choices=["ground"], default="ground")
    parser.add_argument("--grid", type=int, nargs=2, default=[4, 5], metavar=("ROWS", "COLUMNS"))
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0, help="of the couplings")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        ground(Path(folder), *options.grid, options.ranks, options.seed)


if __name__ == "__main__":
    main()
