"""Whether the results can be believed. Exits 1 if a study finds that they cannot.

converged  true Δμ against --tol, over seeds, temperatures and tolerances
uniform    the same for Ising chains at and off criticality, XXZ and the ferromagnet
cold       how the default method ends as β grows
coverage   how often the truth lies within one and two standard errors
devices    the same with misread bits, a noisy calibration, and random axes
shots      Δμ against the number of shots, beside the Cramér-Rao bound
fit        the goodness of fit with a complete ansatz, and with a term left out
"""

import argparse
import itertools
import logging
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import harness
import numpy as np
import scipy.linalg
import scipy.stats

import hpc_mlehl

COLD = (8, 16, 24, 32, 48)


def solvable(folder: Path, sites: int, beta: float, seed: int, *options: object) -> Path:
    name = "-".join(map(str, [sites, beta, seed, *options]))
    model = ["--model", "solvable", "--sites", sites, "--beta", beta, "--seed", seed]
    return harness.simulate(folder / name, *model, *options)


def noisy(exact: hpc_mlehl.Measurements, shots: int, seed: int) -> hpc_mlehl.Measurements:
    """Of products of spin operators."""
    top = np.array([0.5 ** len(label.split()) for label in exact.labels])
    ups = np.random.default_rng(seed).binomial(shots, (1 + exact.means / top) / 2)
    return hpc_mlehl.measurements_from_means(exact.labels, top * (2 * ups / shots - 1), shots=shots)


def converged(folder: Path, seeds: int) -> bool:
    rows = []
    for (model, sites), beta in itertools.product(
        [("solvable", 60), ("random", 10)], [0.1, 1, 2, 3]
    ):
        options = ["--model", model, "--sites", sites, "--beta", beta]
        results = []
        for seed, tol in itertools.product(range(seeds), [1e-2, 1e-4, 1e-6]):
            case = harness.simulate(folder / f"{model}{beta}-{seed}", *options, "--seed", seed)
            results.append(
                hpc_mlehl.learn(case / "measurements.csv", beta, tol=tol, truth=case / "truth.csv")
            )
        ratios = [r.summary["delta_mu"] / r.summary["tol"] for r in results if r.converged]
        counts = {"runs": len(results), "converged": len(ratios)}
        rows.append(
            {"model": model, "L": sites, "β": beta, **counts, "largest Δμ / tol": max(ratios)}
        )
    harness.table("--tol 1e-2, 1e-4 and 1e-6", rows)
    return all(row["largest Δμ / tol"] <= 3 for row in rows)


def uniform(folder: Path, _: int) -> bool:
    """Chains whose errors do not average out. The data are far finer than any tolerance."""
    rows, ising = [], "transverse-field-ising"
    models = [
        (ising, "g=1"),
        (ising, "g=0.5"),
        (ising, "g=2"),
        ("xxz", "delta=0.5"),
        ("xxz", "j=-1"),
    ]
    for (model, parameter), beta in itertools.product(models, [0.3, 1, 2, 3]):
        options = ["--model", model, "--parameter", parameter, "--sites", 40, "--beta", beta]
        case = harness.simulate(folder / f"{model}{parameter}{beta}", *options, "--tol", 1e-8)
        found = [
            hpc_mlehl.learn(
                case / "measurements.csv", beta, tol=tol, truth=case / "truth.csv"
            ).summary
            for tol in (1e-2, 1e-3, 1e-4, 1e-5)
        ]
        ratios = [s["delta_mu"] / s["tol"] for s in found if s["status"] == "converged"]
        rows.append(
            {
                "model": f"{model}, {parameter}",
                "β": beta,
                "converged": len(ratios),
                "largest Δμ / tol": max(ratios, default=0.0),
                "largest Δμ / estimate": max(s["delta_mu"] / s["estimated_error"] for s in found),
            }
        )
        print(rows[-1], flush=True)
    harness.table("40 sites, --tol 1e-2 to 1e-5", rows)
    return all(max(row["largest Δμ / tol"], row["largest Δμ / estimate"]) <= 3 for row in rows)


def cold(folder: Path, _: int) -> bool:
    rows = []
    cases = list(itertools.product([("random", 8), ("solvable", 16)], COLD))
    for (model, sites), beta in [*cases, (("solvable", 32), 5), (("solvable", 32), 8)]:
        case = harness.simulate(
            folder / f"cold-{model}{sites}-{beta}",
            "--model",
            model,
            "--sites",
            sites,
            "--beta",
            beta,
        )
        summary = hpc_mlehl.learn(
            case / "measurements.csv", beta, tol=1e-3, truth=case / "truth.csv"
        ).summary
        names = ("engine", "status", "iterations", "delta_mu", "estimated_error")
        rows.append({"model": model, "L": sites, "β": beta, **{n: summary[n] for n in names}})
        print(f"{model}, β = {beta}: {summary['reason']}", flush=True)
    harness.table("--tol 1e-3", rows)
    return all(row["delta_mu"] <= 3e-3 for row in rows if row["status"] == "converged")


def covered(title: str, kinds: dict[str, Callable[[int], Path]], beta: float, seeds: int) -> bool:
    """Each kind makes a case from a seed."""
    rows = []
    for name, make in kinds.items():
        scores, p_values = [], []
        for case in map(make, range(seeds)):
            (data,), rates = case.glob("measurements.*"), next(case.glob("readout.csv"), 0)
            # The truth's file is also an ansatz: its operators, in its order and units.
            result = hpc_mlehl.learn(data, beta, ansatz=case / "truth.csv", readout=rates)
            errors = abs(result.coefficients - harness.column(case / "truth.csv"))
            scores.append(errors / result.stderr)
            if test := result.summary.get("goodness_of_fit"):
                p_values.append(test["p_value"])
            shutil.rmtree(case)
        within = {f"within {k}σ, %": 100 * float(np.mean(np.array(scores) < k)) for k in (1, 2)}
        uniform = float(scipy.stats.kstest(p_values, "uniform").pvalue) if p_values else ""
        rows.append({"data": name, "sets": seeds, **within, "p that p is uniform": uniform})
    harness.table(title, rows)
    return all(abs(r["within 1σ, %"] - 68) <= 3 and abs(r["within 2σ, %"] - 95) <= 2 for r in rows)


def coverage(folder: Path, seeds: int) -> bool:
    def chains(beta: float, *options: object) -> Callable[[int], Path]:
        return lambda seed: solvable(folder, 50, beta, seed, "--shots", *options)

    warm = {"means": chains(1, 10**5), "raw shots": chains(1, 10**5, "--raw")}
    return covered("The solvable chain of 50 sites, β = 1", warm, 1, seeds) & covered(
        "The same at β = 3", {"means": chains(3, 10**8)}, 3, seeds
    )


def devices(folder: Path, seeds: int) -> bool:
    def chains(sites: int, calibration: str | None, *options: object) -> Callable[[int], Path]:
        def make(seed: int) -> Path:
            rates, misread = folder / "rates.csv", []
            if calibration is not None:
                drawn = np.sort(np.random.default_rng(seed).uniform(0.01, 0.06, (sites, 2)))
                lines = [f"{k},{up},{down},{calibration}" for k, (up, down) in enumerate(drawn)]
                rates.write_text("\n".join(["site,flip_0_to_1,flip_1_to_0,shots", *lines]))
                misread = ["--readout", rates]
            model = ["--sites", sites, "--beta", 1, "--seed", seed]
            return harness.simulate(folder / "device", *model, *options, *misread)

        return make

    bases, axes = ["--raw", "--shots", 20000], ["--unitaries", 500, "--shots", 150]
    kinds = {}
    for sites in (8, 50):
        kinds[f"{sites} sites, rates known"] = chains(sites, "", *bases)
        kinds[f"{sites} sites, calibrated by 1000 shots"] = chains(sites, "1000", *bases)
        kinds[f"{sites} sites, random axes"] = chains(sites, None, *axes)
    return covered("The paper's random chain, β = 1; rates of 1 to 6%", kinds, 1, seeds)


def shots(folder: Path, seeds: int) -> bool:
    """The bound comes from finite differences of full diagonalisation, not from the error bars."""
    case = harness.simulate(folder / "bound", "--sites", 6, "--beta", 1)
    exact, truth = (
        hpc_mlehl.read_measurements(case / "measurements.csv"),
        harness.column(case / "truth.csv"),
    )
    spins = {"x": [[0, 0.5], [0.5, 0]], "y": [[0, -0.5j], [0.5j, 0]], "z": [[0.5, 0], [0, -0.5]]}
    matrices = np.ones((len(truth), 1, 1), dtype=complex)
    for site in range(6):
        axes = [{int(f[2:]): spins[f[1]] for f in label.split()} for label in exact.labels]
        matrices = np.array(
            [np.kron(m, a.get(site, np.eye(2))) for m, a in zip(matrices, axes, strict=True)]
        )

    def means(coefficients: np.ndarray) -> np.ndarray:
        rho = scipy.linalg.expm(-np.tensordot(coefficients, matrices, 1))
        return np.einsum("aij,ji->a", matrices, rho / np.trace(rho)).real

    slopes = (
        np.array([means(truth + step) - means(truth - step) for step in 1e-5 * np.eye(len(truth))])
        / 2e-5
    )
    variances = np.einsum("aij,aji->a", matrices, matrices).real / 64 - exact.means**2
    bound = np.sqrt(np.sum(np.linalg.inv(slopes) ** 2 * variances[:, None])) / np.linalg.norm(truth)
    rows = []
    for count in (10**k for k in range(4, 9)):
        fits = [
            hpc_mlehl.learn(noisy(exact, count, count + seed), 1.0) for seed in range(2 * seeds)
        ]
        error = float(
            np.sqrt(np.mean([harness.distance(fit.coefficients, truth) ** 2 for fit in fits]))
        )
        rows.append(
            {
                "shots": count,
                "Δμ": error,
                "Δμ·√shots": error * count**0.5,
                "over the bound": error * count**0.5 / float(bound),
            }
        )
    harness.table("The paper's random chain of 6 sites, β = 1", rows)
    return all(abs(row["over the bound"] - 1) <= 0.1 for row in rows)


def fit(folder: Path, seeds: int) -> bool:
    base = solvable(folder, 20, 1, 0)
    distant = [f"S{a}{i} S{b}{i + 2}" for i in range(18) for a in "xyz" for b in "xyz"]
    rows = []
    # 0.2 Z9 Z11 is 0.8 Sz9 Sz11. The last row shows where the test runs out of power.
    for strength, count in ((0.0, 10**5), (0.8, 10**5), (0.2, 10**6), (0.2, 10**5)):
        extra = "".join(f"{label},{strength * (label == 'Sz9 Sz11')}\n" for label in distant)
        (folder / "terms.csv").write_text((base / "truth.csv").read_text() + extra)
        case = harness.simulate(
            folder / f"fit{strength}",
            "--coefficients",
            folder / "terms.csv",
            "--beta",
            1,
            "--tol",
            1e-6,
        )
        exact = hpc_mlehl.read_measurements(case / "measurements.csv")
        fits = [
            hpc_mlehl.learn(noisy(exact, count, seed), 1.0, ansatz="2-local")
            for seed in range(seeds)
        ]
        tests = [each.summary["goodness_of_fit"] for each in fits]
        p_values = [test["p_value"] for test in tests]
        rows.append(
            {
                "Sz9 Sz11": strength,
                "shots": count,
                "sets": seeds,
                "p < 0.001": sum(p < 1e-3 for p in p_values),
                "points at it": sum(
                    test["worst_fitted"][0]["operator"] == "Sz9 Sz11" for test in tests
                ),
                "p that p is uniform": float(scipy.stats.kstest(p_values, "uniform").pvalue),
            }
        )
    harness.table("20 sites, every operator up to distance 2 measured, --ansatz 2-local", rows)
    found = all(row["p < 0.001"] == row["points at it"] == seeds for row in rows[1:3])
    return found and rows[0]["p that p is uniform"] > 0.01


def main() -> None:
    studies = {
        study.__name__: study for study in (converged, uniform, cold, coverage, devices, shots, fit)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # every fit would say that the truth has a further column
    with tempfile.TemporaryDirectory() as folder:
        failed = [
            name for name in options.studies if not studies[name](Path(folder), options.seeds)
        ]
    sys.exit(f"\nfailed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
