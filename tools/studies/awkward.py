"""Whether `converged` and the error bars can be believed on awkward systems. Exits 1 if not.

Each seed gives one system of `awkward_systems.py`, solved exactly, and one way to fit it. Three
seeds in ten have shot noise.
"""

import argparse
import logging
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import harness
import numpy as np
from awkward_systems import FAMILIES, Random, System, pick
from harness import Row

import hpc_mlehl

SLACK = 3  # Δμ may be this many times --tol
COVERAGE = {1: (0.68, 0.03), 2: (0.95, 0.02)}  # by standard errors: the share, and its allowance
SIGNIFICANCE = 1e-3  # at which a run blames the ansatz
WITHOUT_BARS = 0.2  # the Δμ that a converged run on noisy data may have if it gives no error bars
NOISY_SEEDS = (2, 5, 8)  # last digits


def measured(
    system: System, noisy: bool, random: Random, folder: Path
) -> tuple[str, Any, dict[str, Any]]:
    """The kind of data, the data, and the options that they need."""
    labels, means = list(system.terms), system.state.means.clip(-1, 1)
    if not noisy:
        return "exact", hpc_mlehl.measurements_from_means(labels, means), {}
    if system.bases and random.random() < 0.6:
        lines = ["basis,bitstring,count"]
        for basis in system.bases:
            bits = system.state.shots(basis, 30_000, random).astype(np.uint8) + ord("0")
            lines += [f"{basis},{row.decode()},{n}" for row, n in Counter(map(bytes, bits)).items()]
        (path := folder / "shots.csv").write_text("\n".join(lines))
        return "raw shots", path, {"ansatz": labels, "readout": 0}
    shots = np.full(len(labels), pick(random, 10**6, 10**8))
    if unequal := random.random() < 0.25:
        shots[random.random(len(labels)) < 0.7] = 10**11
    means = 2 * random.binomial(shots, (1 + means) / 2) / shots - 1
    data = hpc_mlehl.measurements_from_means(labels, means, shots=shots)
    return "unequal shots" if unequal else "means", data, {}


def run(seed: int) -> Row:
    logging.disable(logging.WARNING)  # every stalled fit would say why
    random, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    system, noisy = family(random), seed % 10 in NOISY_SEEDS
    options, truth = dict(system.options), np.array([*system.terms.values()])
    if not noisy:
        options["tol"] = pick(random, 1e-2, 1e-2, 1e-3, 1e-3, 1e-4, 1e-6)
    if system.uniform and random.random() < 0.5:
        options["uniform"] = True
    if random.random() < 0.15:
        options["fix"] = "{}={}".format(*min(system.terms.items(), key=lambda term: abs(term[1])))
    elif "state" in options:
        truth /= np.sqrt(np.mean(truth**2))
    with tempfile.TemporaryDirectory() as folder:
        kind, data, more = measured(system, noisy, random, Path(folder))
        out = {"out": Path(folder) / "run"} if "segment_size" in options else {}
        started = time.perf_counter()
        result = hpc_mlehl.learn(data, **options, **more, **out)
    summary, sigmas = result.summary, np.empty(0)
    if result.stderr is not None and result.converged:
        fitted = result.stderr > 0
        sigmas = abs(result.coefficients - truth)[fitted] / result.stderr[fitted]
        sigmas = np.unique(sigmas.round(9))  # tied terms count once
    error = harness.distance(result.coefficients, truth)
    p_value = summary.get("goodness_of_fit", {}).get("p_value", np.nan)
    return {
        "seed": seed,
        "family": family.__name__.replace("_", " "),
        "system": system.name,
        "options": options,
        "data": kind,
        "engine": summary["engine"] + " in segments" * ("segments" in summary),
        "status": result.status,
        "Δμ": error,
        "estimate": result.estimated_error,
        "Δμ / tol": error / summary["tol"] * (result.converged and not noisy),
        "Δμ without bars": error * (result.converged and noisy and result.stderr is None),
        "p": p_value,
        "blamed": p_value < SIGNIFICANCE or "contradiction" in summary,
        "sigmas": sigmas,
        "seconds": time.perf_counter() - started,
    }


def is_wrong(found: Row) -> bool:
    return bool(found["Δμ / tol"] > SLACK or found["Δμ without bars"] > WITHOUT_BARS)


def covered(runs: list[Row], errors: int) -> float:
    return float(np.mean(np.concatenate([run["sigmas"] for run in runs]) <= errors))


def summed(name: str, runs: list[Row]) -> Row:
    count = sum(len(run["sigmas"]) for run in runs)
    return {
        "": name,
        "runs": len(runs),
        "converged": f"{np.mean([run['status'] == 'converged' for run in runs]):.0%}",
        "largest Δμ / tol, converged": max(run["Δμ / tol"] for run in runs) or "",
        "largest Δμ without bars": max(run["Δμ without bars"] for run in runs) or "",
        "error bars": count,
        **{f"within {k}": f"{covered(runs, k):.1%}" if count else "" for k in COVERAGE},
        "ansatz blamed": sum(run["blamed"] for run in runs),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=750)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--each", action="store_true", help="print every run, not only wrong ones")
    options = parser.parse_args()
    runs = []
    with ProcessPoolExecutor(options.processes) as pool:
        for found in pool.map(run, range(options.first, options.first + options.runs)):
            runs.append(found)
            if options.each or is_wrong(found) or found["blamed"]:
                print(found | {"sigmas": found["sigmas"].round(2).tolist()}, flush=True)
    for key in ("family", "engine", "data"):
        names = sorted({run[key] for run in runs})
        rows = [summed(name, [run for run in runs if run[key] == name]) for name in names]
        harness.table(f"By {key}", [*rows, summed("all", runs)])
    right = not any(map(is_wrong, runs))
    covering = all(abs(covered(runs, k) - share) <= slack for k, (share, slack) in COVERAGE.items())
    sys.exit(0 if right and covering else 1)


if __name__ == "__main__":
    main()
