"""Experiments in parameters: their speed, their error bars, their scaling, and hard cases."""

import argparse
import json
import logging
import sys
import tempfile
import time
from collections import Counter, defaultdict
from functools import partial
from pathlib import Path

import evolved_cases
import experiment_cases as cases
import harness
import numpy as np
from awkward_experiments import KINDS, awkward
from awkward_quenches import KINDS as KINDS_OF_QUENCH
from awkward_quenches import awkward_quench
from scipy.stats import kstest
from threadpoolctl import threadpool_limits

from hpc_mlehl import learn, load_result

SPEED = {
    "3 × 3 atoms in Z alone": cases.atoms,
    "10 ions, J0 / r^α and a field": cases.ions,
    "entanglement Hamiltonian of 10 sites": cases.entanglement,
    "100 sites at three temperatures": cases.temperatures,
}
COVERAGE = {
    "Z alone": partial(cases.atoms, rows=2, columns=4),
    "Z alone, 200 sites, rare outcomes": cases.blockade,
    "joint fit": partial(cases.temperatures, sites=6),
    "nonlinear formula": partial(cases.ions, sites=6),
    "fitted readout": cases.misread_atoms,
}
SPEED_OF_QUENCHES = {
    "Heisenberg chain of 10 sites, raw shots": evolved_cases.heisenberg,
    "10 ions, raw shots": evolved_cases.ions,
    "100 free fermions, means": evolved_cases.hopping,
    "4 × 4, all terms free, means": partial(evolved_cases.free_terms, rows=4, columns=4),
}
COVERAGE_OF_QUENCHES = {
    "chain of 40, means": partial(evolved_cases.hopping, sites=40),
    "chain of 6, raw shots": partial(evolved_cases.heisenberg, sites=6),
    "chain of 14 by windows, raw shots": partial(evolved_cases.in_three_bases, rows=1, columns=14),
    "2 × 3, all terms free, means": evolved_cases.free_terms,
    "3 × 4 by clusters, raw shots": evolved_cases.in_three_bases,
}
ALLOWED_TOLS = 3  # for a run that has converged
ALLOWED_SAMPLING_ERRORS = 3


def written(case: cases.Case, folder: Path) -> Path:
    """As an experiment file, whose inline tables are JSON but for their `=`."""

    def toml(value: object) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {toml(own)}" for key, own in value.items()) + "}"
        return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)

    folder.mkdir()
    data = [
        own | {"file": own["file"].saved(folder / str(number)).name}
        for number, own in enumerate(case.experiment["data"])
    ]
    lines = [f"{key} = {toml(value)}" for key, value in (case.experiment | {"data": data}).items()]
    (folder / "experiment.toml").write_text("\n".join(lines))
    return folder


def timed(case: cases.Case, folder: Path, ranks: int) -> dict[str, object]:
    written(case, folder)
    arguments = "learn", folder / "experiment.toml", "--out", folder / "run"
    seconds, megabytes = harness.timed(harness.command(*arguments, ranks=ranks))
    result = load_result(folder / "run")
    sigmas = np.array([(result[n] - value) / result[n].stderr for n, value in case.truth.items()])
    return {
        "status": result.status,
        "rms σ": float(np.sqrt(np.mean(sigmas**2))),
        "worst σ": float(abs(sigmas).max()),
        "seconds": seconds,
        "MB": megabytes,
    }


def speed(options: argparse.Namespace, folder: Path) -> bool:
    rows = [
        {"case": name} | timed(make(np.random.default_rng(0)), folder / str(k), options.ranks)
        for k, (name, make) in enumerate((SPEED_OF_QUENCHES if options.quenches else SPEED).items())
    ]
    harness.table(f"Whole commands on {options.ranks} ranks", rows)
    return all(row["status"] == "converged" for row in rows)


def scaling(options: argparse.Namespace, folder: Path) -> bool:
    make, jobs = cases.fields, [(100, options.ranks), (1000, options.ranks)]
    if options.quenches:
        make = evolved_cases.precessing
        jobs = [(400, 1), (400, options.ranks), (1600, options.ranks)]
    rows = [
        {"sites": sites, "ranks": ranks}
        | timed(make(np.random.default_rng(0), sites), folder / str(number), ranks)
        for number, (sites, ranks) in enumerate(jobs)
    ]
    harness.table("Chains with parameters on each site", rows)
    return all(row["status"] == "converged" for row in rows)


def coverage(options: argparse.Namespace, _: Path) -> bool:
    """The parameters of one set are correlated, so the sampling error counts sets."""
    rows, sound = [], True
    for name, make in (COVERAGE_OF_QUENCHES if options.quenches else COVERAGE).items():
        sigmas, p_values, converged = [], [], 0
        for seed in range(options.first, options.first + options.runs):
            case = make(np.random.default_rng(seed))
            result = learn(case.in_memory())
            converged += result.converged
            sigmas.append(
                [(result[n] - value) / result[n].stderr for n, value in case.truth.items()]
            )
            p_values.append(result.summary["goodness_of_fit"]["p_value"])
        row = {"case": name, "converged": converged}
        for width, wanted in ((1, 0.683), (2, 0.954)):
            shares = (abs(np.array(sigmas)) <= width).mean(axis=1)
            error = (
                max(shares.std(), np.sqrt(wanted * (1 - wanted) / len(sigmas[0])))
                / len(shares) ** 0.5
            )
            row[f"within {width}σ"] = f"{shares.mean():.1%} ± {error:.1%}"
            sound &= abs(shares.mean() - wanted) <= ALLOWED_SAMPLING_ERRORS * error
        row["largest mean σ"] = float(abs(np.mean(sigmas, axis=0)).max())
        row["p < 0.05"] = f"{np.mean(np.array(p_values) < 0.05):.1%}"
        rows.append(row | {"p uniform (KS)": float(kstest(p_values, "uniform").pvalue)})
        sound &= converged == options.runs
    harness.table(f"Error bars and the fit test, over {options.runs} sets each", rows)
    return bool(sound)


def hard(options: argparse.Namespace, _: Path) -> bool:
    """Exact means. A run that has converged must have its coefficients within the tolerance.

    Unless it warns that the data leave something open, as those of a quench often do.
    """
    endings, worst, seconds = defaultdict(Counter), defaultdict(float), defaultdict(float)
    make, kinds = (awkward_quench, KINDS_OF_QUENCH) if options.quenches else (awkward, KINDS)
    for seed in range(options.first, options.first + options.runs):
        case, tol, began = make(seed), [1e-3, 1e-4][seed // len(kinds) % 2], time.perf_counter()
        result = learn(case.experiment, tol=tol)
        learned = np.array([result[label] for label in case.terms])
        missed = harness.distance(learned, np.array([*case.terms.values()])) / tol
        cautions = [key for key in ("open_signs", "aliases") if key in result.summary]
        ending = "warned" if result.converged and cautions and options.quenches else result.status
        endings[case.name][ending] += 1
        seconds[case.name] = max(seconds[case.name], time.perf_counter() - began)
        if ending == "converged":
            worst[case.name] = max(worst[case.name], missed)
        if not result.converged or missed > 1:
            reason = f"{result.summary['reason']} {' '.join(cautions)}"
            print(seed, case.name, f"{missed:.2g} × tol:", reason, flush=True)
    rows = [
        {"case": name, "runs": own.total(), "converged": own["converged"], "warned": own["warned"]}
        | {"largest Δμ / tol": worst[name], "most seconds": seconds[name]}
        for name, own in sorted(endings.items())
    ]
    harness.table("Hard experiments with exact means", rows)
    return max(worst.values(), default=0) <= ALLOWED_TOLS


def main() -> None:
    studies = {study.__name__: study for study in (speed, scaling, coverage, hard)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--quenches", action="store_true", help="in place of states at rest")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="seed")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    print(harness.hardware())
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        sys.exit(not studies[options.study](options, Path(folder)))


if __name__ == "__main__":
    main()
