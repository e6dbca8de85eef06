"""Whether fits by clusters can be believed. Exits 1 if a study finds that they cannot.

trust     true Δμ against the estimated error whatever the status, and against --tol if converged
coverage  how often the truth lies within one and two standard errors

Each --case gives `trust` a further folder with measurements.csv and truth.csv, in the same order.
"""

import argparse
import itertools
import logging
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import harness
from harness import Row
from trust import covered

import hpc_mlehl

SLACK = 3  # Δμ may be this many times the estimate, or the tolerance
BETAS, TOLERANCES = (0.3, 1, 2, 4), (1e-2, 1e-3, 1e-5)
DEFAULT_CAP = 10
# Lattices, each with its --max-cluster.
SOLVABLE = {
    "square:5x5": 8,
    "triangular:4x5": 7,
    "honeycomb:4x7": 8,
    "heavy-hex:3x9": 8,
    "cubic:2x3x3": 7,
    "torus:4x5": 7,
    "honeycomb:4x6:torus": 7,
}
DIAGONALISED = {"ring:10": 7, "square:2x5": 8, "square:3x3": 8, "triangular:3x3": 7, "torus:3x3": 6}
QUANTUM = {
    "random": ["random"],
    "transverse Ising": ["transverse-field-ising", "j=-0.25", "g=0.4"],
    "Heisenberg": ["xxz"],
    "ferromagnet": ["xxz", "j=-1"],
    "XY": ["xxz", "j=1.5", "delta=0"],
}
# βc of the infinite lattice for H = −Σ Z Z, of Pauli operators.
CRITICAL = {
    "torus:8x8": 0.4407,
    "triangular:6x6:torus": 0.2747,
    "honeycomb:6x8:torus": 0.6585,
    "cubic:3x4x4": 0.2217,
    "cubic:3x3x3:torus": 0.2217,
}
NEAR, CRITICAL_CAP = (0.8, 1, 1.2), 8  # β / βc
SHOTS, MISREAD = 10**5, 0.02


@dataclass(frozen=True)
class Case:
    name: str  # of its row in the table
    folder: Path
    beta: float
    cap: int = DEFAULT_CAP
    tolerances: tuple[float, ...] = TOLERANCES


def simulated(
    folder: Path, lattice: str, beta: float, seed: int, model: list[str], *more: object
) -> Path:
    """The model is a name and its parameters."""
    options = ["--lattice", lattice, "--beta", beta, "--seed", seed, "--model", model[0], *more]
    options += [f"--parameter={parameter}" for parameter in model[1:]]
    return harness.simulate(folder / " ".join(map(str, options)), *options)


def solvable(folder: Path, seeds: int) -> Iterator[Case]:
    for (lattice, cap), beta, seed in itertools.product(SOLVABLE.items(), BETAS, range(seeds)):
        yield Case(lattice, simulated(folder, lattice, beta, seed, ["solvable"]), beta, cap)


def quantum(folder: Path, _: int) -> Iterator[Case]:
    for name, (lattice, cap), beta in itertools.product(QUANTUM, DIAGONALISED.items(), BETAS):
        yield Case(name, simulated(folder, lattice, beta, 0, QUANTUM[name]), beta, cap)


def cold(folder: Path, seeds: int) -> Iterator[Case]:
    """No cluster closes a loop of heavy-hex, so the orders agree while all of them are wrong."""
    for beta, seed in itertools.product((3, 4), range(seeds)):
        case = simulated(folder, "heavy-hex:7x15", beta, seed, ["solvable"])
        yield Case(f"heavy-hex:7x15, β = {beta}", case, beta, tolerances=(1e-5,))


def critical(folder: Path, _: int) -> Iterator[Case]:
    for lattice, share in itertools.product(CRITICAL, NEAR):
        beta = round(share * CRITICAL[lattice], 4)
        case = simulated(folder, lattice, beta, 0, ["transverse-field-ising", "j=-1", "g=0"])
        yield Case(lattice, case, beta, CRITICAL_CAP)


def judged(case: Case, tol: float) -> Row:
    """A run that breaks a criterion is printed at once."""
    data, truth = case.folder / "measurements.csv", case.folder / "truth.csv"
    result = hpc_mlehl.learn(data, case.beta, engine="clusters", tol=tol, max_cluster=case.cap)
    error = harness.distance(result.coefficients, harness.column(truth))
    of_estimate, of_tol = error / result.estimated_error, error / tol * result.converged
    sound = of_estimate <= SLACK and of_tol <= SLACK
    if not sound:
        print(
            f"{case.folder.name}, learned with --max-cluster {case.cap} --tol {tol}: "
            f"{result.status}, Δμ {error:.2e}, estimated {result.estimated_error:.2e}",
            flush=True,
        )
    return {"status": result.status, "estimate": of_estimate, "tol": of_tol, "sound": sound}


def trusted(title: str, cases: Iterable[Case]) -> bool:
    found: dict[str, list[Row]] = {}
    for case in cases:
        found.setdefault(case.name, []).extend(judged(case, tol) for tol in case.tolerances)
    found["all"] = list(itertools.chain(*found.values()))
    rows = []
    for name, runs in found.items():
        statuses = sorted(Counter(run["status"] for run in runs).items())
        rows.append(
            {
                "case": name,
                "runs": len(runs),
                "statuses": ", ".join(f"{count} {status}" for status, count in statuses),
                "largest Δμ / estimate": max(run["estimate"] for run in runs),
                "largest Δμ / tol, converged": max(run["tol"] for run in runs) or "",
            }
        )
    harness.table(title, rows)
    return all(run["sound"] for run in found["all"])


FAMILIES = {
    solvable: "The solvable model, β from 0.3 to 4",
    quantum: "Diagonalised models of 9 and 10 sites under a smaller cap, β from 0.3 to 4",
    cold: "Cold heavy-hex, --tol 1e-5",
    critical: "Ising ferromagnets at 0.8, 1 and 1.2 βc",
}


def trust(folder: Path, options: argparse.Namespace) -> bool:
    verdicts = [
        trusted(title, family(folder, options.seeds or 2))
        for family, title in FAMILIES.items()
        if family.__name__ in options.families
    ]
    if further := [Case(path, Path(path), float(beta)) for path, beta in options.case]:
        verdicts.append(trusted("Further cases", further))
    return all(verdicts)


def coverage(folder: Path, options: argparse.Namespace) -> bool:
    def kind(lattice: str, *more: object) -> Callable[[int], Path]:
        return lambda seed: simulated(
            folder, lattice, 1, seed, ["solvable"], "--shots", SHOTS, *more
        )

    kinds = {
        "square:8x8, means": kind("square:8x8"),
        "square:6x6, raw shots": kind("square:6x6", "--raw"),
        "square:6x6, misread shots": kind("square:6x6", "--raw", "--readout", MISREAD),
    }
    return covered(f"The solvable model, β = 1, {SHOTS} shots", kinds, 1, options.seeds or 8)


def main() -> None:
    studies = {study.__name__: study for study in (trust, coverage)}
    families = [family.__name__ for family in FAMILIES]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--seeds", type=int, help="default: 2 for trust, 8 for coverage")
    parser.add_argument("--families", nargs="*", choices=families, default=families)
    parser.add_argument("--case", nargs=2, action="append", default=[], metavar=("FOLDER", "BETA"))
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # every stalled fit would say why
    with tempfile.TemporaryDirectory() as folder:
        failed = [name for name in options.studies if not studies[name](Path(folder), options)]
    sys.exit(f"\nfailed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
