"""Speed, as ratios measured within one run. Keep the machine otherwise idle.

engines   the tuned engine beside stock TeNPy and quimb, at an equal error of 1e-6
tebd      the exported TeNPy algorithm beside the stock one, on TeNPy's own SpinChain
learning  whole commands on 2 ranks, in units of one whole-chain evaluation by stock TeNPy
profile   the share of one command's time inside BLAS and LAPACK (needs py-spy)
lanczos   the Lanczos engine beside QuSpin on the 4×4 chiral spin liquid
reading   10⁶ shots on 100 sites beside pandas.read_csv
readout   learning from those shots with and without --readout
sampling  simulating raw shots of each kind of state, on 1 rank and on 2

All but `tebd`, `learning`, `readout` and `sampling` need the extra `benchmark`.
"""

import argparse
import filecmp
import itertools
import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import harness
import numpy as np
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_limits

import hpc_mlehl
from hpc_mlehl.engines.ground.levels import LevelRequest, System
from hpc_mlehl.engines.ground.registry import load_pure_engine
from hpc_mlehl.engines.ground.sectors import sectors_of
from hpc_mlehl.engines.ground.symmetries import Symmetry
from hpc_mlehl.engines.purification.trotter import Staircase
from hpc_mlehl.engines.thermal import Hamiltonian, Precision, load_engine
from hpc_mlehl.measurements import bases
from hpc_mlehl.methods.patches.evaluation.accuracy import Accuracy
from hpc_mlehl.operators.pauli import pauli_basis
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.simulation.models import Chain
from hpc_mlehl.simulation.named import named_model

ERROR = 1e-6


def timed(call: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        value = call()
        times.append(time.perf_counter() - started)
    return min(times), value


def random_chain(sites: int, beta: float) -> Hamiltonian:
    model = named_model("random", Chain(sites, ring=False), {}, np.random.default_rng(0))
    terms = parse_operators(model.labels)
    return Hamiltonian(sites, terms.strings, beta * model.coefficients @ terms.factors)


def quimb_means(hamiltonian: Hamiltonian, precision: Precision) -> np.ndarray:
    """The same purification and Trotter product by quimb's `gate_split`."""
    import quimb.tensor as qtn

    (steps,), sites, strings = precision.steps, hamiltonian.sites, hamiltonian.strings

    def with_ancillas(matrix: np.ndarray) -> np.ndarray:
        wide = np.einsum("abcd,ef,gh->aebgcfdh", matrix.reshape(2, 2, 2, 2), np.eye(2), np.eye(2))
        return wide.reshape(16, 16)

    gates = [with_ancillas(gate) for gate in Staircase.of(hamiltonian).gates(1 / steps)]
    psi = qtn.MPS_product_state([np.eye(2, dtype=complex).ravel() / np.sqrt(2)] * sites)
    options = {"cutoff": precision.threshold, "cutoff_mode": "rel"}
    for _ in range(steps):
        for absorb, bonds in (("right", range(sites - 1)), ("left", range(sites - 2, -1, -1))):
            for bond in bonds:
                psi.gate_split_(gates[bond], (bond, bond + 1), absorb=absorb, **options)
        psi[0].modify(data=psi[0].data / np.linalg.norm(psi[0].data))
    first = np.minimum(strings.start, sites - 2)
    means = np.empty((sites - 1, 16))
    for bond in range(sites - 1):
        pair, legs = psi[bond] @ psi[bond + 1], [f"k{bond}", f"k{bond + 1}"]
        pair.transpose_(*legs, *(leg for leg in pair.inds if leg not in legs))
        ket = pair.data.reshape(2, 2, 2, 2, -1).transpose(0, 2, 1, 3, 4).reshape(4, -1)
        means[bond] = np.einsum("aij,ji->a", pauli_basis(2), ket @ ket.conj().T).real
        psi.left_canonize_site(bond)
    return means[first, strings.index_within(first, 2)]


def engines(_: Path) -> None:
    tuned, stock = load_engine("purification"), load_engine("tenpy")
    rows = []
    for beta in (1, 3):
        hamiltonian = random_chain(10, beta)
        exact = load_engine("exact")(hamiltonian, Precision((1,), 0, 0)).means

        def error(steps: tuple[int, ...], threshold: float) -> float:
            found = tuned(hamiltonian, Precision(steps, threshold, 256)).means  # noqa: B023
            return float(abs(found - exact).max())  # noqa: B023

        # Each side gets the fewest steps, and then the loosest truncation, that reach the error.
        plain = ((round(20 * 1.15**k),) for k in itertools.count())
        extrapolated = (Accuracy(0, level).steps for level in itertools.count(1))
        settings = []
        for choices in (plain, extrapolated):
            steps = next(steps for steps in choices if error(steps, 1e-10) < 0.8 * ERROR)
            thresholds = (1e-6 * 0.5**k for k in itertools.count())
            threshold = next(t for t in thresholds if error(steps, t) < ERROR)
            settings.append(Precision(steps, threshold / 2, 256))  # stock truncates twice a step
        contenders = [
            ("purification", lambda h, p: tuned(h, p).means, settings[1], 5),
            ("native", lambda h, p: load_engine("native")(h, p).means, settings[1], 5),
            ("stock TeNPy", lambda h, p: stock(h, p).means, settings[0], 1),
            ("stock TeNPy, extrapolated", lambda h, p: stock(h, p).means, settings[1], 2),
            ("quimb", quimb_means, settings[0], 1),
        ]
        ours = None
        for name, engine, precision, repeats in contenders:
            engine(hamiltonian, Precision((1,), 1e-3, 8))  # imports and compilation
            seconds, means = timed(lambda: engine(hamiltonian, precision), repeats)  # noqa: B023
            ours = ours or seconds
            rows.append(
                {
                    "β": beta,
                    "engine": name,
                    "steps": " ".join(map(str, precision.steps)),
                    "error": float(abs(means - exact).max()),
                    "seconds": seconds,
                    "times slower": seconds / ours,
                }
            )
    harness.table("One evaluation of 10 sites, against full diagonalisation", rows)


def tebd(_: Path) -> None:
    from tenpy.algorithms.purification import PurificationTEBD
    from tenpy.models.spins import SpinChain
    from tenpy.networks.purification_mps import PurificationMPS

    model = SpinChain({"L": 100, "conserve": None, "hx": 0.3, "hz": 0.2})

    def cooled(kind: type, smallest: float) -> tuple[float, Any]:
        psi = PurificationMPS.from_infiniteT(model.lat.mps_sites(), unit_cell_width=100)
        options = {"dt": 0.05, "trunc_params": {"chi_max": 100, "svd_min": smallest}}
        return timed(lambda: kind(psi, model, options).run_imaginary(0.5))[0], psi

    rows, kinds = [], (PurificationTEBD, hpc_mlehl.FastPurificationTEBD)
    for smallest in (1e-6, 1e-8, 1e-10, 1e-12):
        (stock, expected), (fast, found) = (cooled(kind, smallest) for kind in kinds)
        difference = abs(model.bond_energies(found) - model.bond_energies(expected)).max()
        times = {"stock": stock, "fast": fast, "times as fast": stock / fast}
        rows.append({"svd_min": smallest, "bond": max(found.chi), **times, "differ by": difference})
    harness.table("Seconds to cool 100 sites to β = 1 in 10 steps", rows)


def learning(folder: Path) -> None:
    rows = []
    for beta, tolerances in ((1, [1e-6]), (3, [1e-2, 1e-5])):
        case = harness.simulate(folder / f"{beta}", "--sites", 100, "--beta", beta, ranks=2)
        stock, chain = load_engine("tenpy"), random_chain(100, beta)
        unit, _ = timed(lambda: stock(chain, Precision((10 * beta,), 1e-6, 256)))  # noqa: B023
        for tol in tolerances:
            job = harness.learn(case, case / f"{tol}", "--beta", beta, "--tol", tol, ranks=2)
            found = {name: job.summary[name] for name in ("status", "iterations", "delta_mu")}
            times = {"seconds": job.seconds, "unit": unit, "units": job.seconds / unit}
            rows.append({"β": beta, "--tol": tol, **found, **times})
    harness.table("The paper's random chain of 100 sites, on 2 ranks", rows)


def profile(folder: Path) -> None:
    rows = []
    for beta, tol in ((1, 1e-6), (3, 1e-5)):
        case = harness.simulate(folder / f"profile{beta}", "--sites", 100, "--beta", beta, ranks=2)
        learn = ["learn", case / "measurements.csv", "--beta", beta, "--tol", tol]
        spy = [
            "py-spy",
            "record",
            "--native",
            "--rate",
            "25",
            "--format",
            "raw",
            "-o",
            case / "stacks",
            "--",
        ]
        subprocess.run([*spy, *harness.command(*learn, "--out", case / "run")], capture_output=True)
        stacks = [line.rsplit(" ", 1) for line in (case / "stacks").read_text().splitlines()]
        samples = {"imports": 0, "BLAS and LAPACK": 0, "other": 0}
        for stack, count in stacks:
            linear = re.search(r"openblas|libmkl|_flapack|_fblas", stack)
            part = "imports" if "importlib" in stack else "BLAS and LAPACK" if linear else "other"
            samples[part] += int(count)
        shares = {part: f"{count / sum(samples.values()):.0%}" for part, count in samples.items()}
        rows.append({"β": beta, "--tol": tol, **shares})
    harness.table("Where one rank's time goes, for 100 sites", rows)


def lanczos(_: Path) -> None:
    from quspin.basis import spin_basis_1d
    from quspin.operators import quantum_operator

    rng = np.random.default_rng(0)
    model = named_model("triangular", Chain(16, ring=False), {}, rng)
    system = System.of(parse_operators(model.labels))
    ours = load_pure_engine("lanczos", system)
    parts = {
        str(row): [
            [system.products[k][0].lower(), [[factor, *system.products[k][1]]]]
            for k, factor in zip(terms.indices, terms.data, strict=True)
        ]
        for row, terms in enumerate(system.factors[[k]] for k in range(len(model.labels)))
    }
    checks = {"check_symm": False, "check_herm": False, "check_pcon": False}
    theta = model.coefficients * rng.uniform(0.9, 1.1, len(model.labels))
    values = {str(row): value for row, value in enumerate(theta)}
    sector = sectors_of(system, Symmetry.of(system))[8]

    def lowest(matrix: Any) -> float:
        return float(harness.lowest_levels(matrix, 1, tol=1e-10)[0][0])

    def in_sector() -> float:
        return lowest(
            LinearOperator((len(sector.states),) * 2, sector.hamiltonian(theta), dtype=complex)
        )

    def anywhere() -> float:
        return float(ours.levels(theta, LevelRequest(0.0, 1e-5, 0)).energies[0])

    rows = []
    for task, solve, up in (("with Sz = 0", in_sector, 8), ("over all sectors", anywhere, None)):
        theirs = quantum_operator(parts, basis=spin_basis_1d(16, Nup=up, pauli=1), **checks)
        our_time, energy = timed(solve, 3)
        their_time, reference = timed(lambda: lowest(theirs.tocsr(pars=values)), 3)  # noqa: B023
        times = {"ours": our_time, "QuSpin": their_time, "ratio": our_time / their_time}
        rows.append({"ground state": task, **times, "energies differ by": abs(energy - reference)})
    harness.table("Seconds to rebuild H at new coefficients and find its ground state", rows)


def reading(folder: Path) -> None:
    import pandas

    rng, path = np.random.default_rng(0), folder / "shots.csv"
    names = bases.as_text(bases.for_locality(2, 100), b"IXYZ")
    bitstrings = bases.as_text(rng.integers(2, size=(10**6, 100), dtype=np.uint8), b"01")
    lines = (f"{names[k % 9]},{bits},1\n" for k, bits in enumerate(bitstrings))
    path.write_text("basis,bitstring,count\n" + "".join(lines))
    theirs, _ = timed(lambda: pandas.read_csv(path, dtype={"bitstring": str}), 3)
    ours, _ = timed(lambda: hpc_mlehl.read_measurements(path), 3)
    row = {"read_measurements": ours, "pandas.read_csv": theirs, "ratio": ours / theirs}
    harness.table("Seconds for 10⁶ shots on 100 sites", [row])


def readout(folder: Path) -> None:
    lines = [f"{site},0.02,0.05,10000" for site in range(100)]
    (folder / "rates.csv").write_text("\n".join(["site,flip_0_to_1,flip_1_to_0,shots", *lines]))
    model = ["--sites", 100, "--beta", 1, "--raw", "--shots", 10**6 // 9]
    case = harness.simulate(folder / "misread", *model, "--readout", folder / "rates.csv")
    options = {"without": [], "with": ["--readout", case / "readout.csv"]}
    row = dict.fromkeys(options, np.inf)
    for k, name in itertools.product(range(3), options):
        job = harness.learn(case, case / f"{name}{k}", "--beta", 1, *options[name], ranks=2)
        row[name] = min(row[name], job.seconds)
    row["ratio"] = row["with"] / row["without"]
    harness.table("Seconds to learn from 10⁶ shots on 100 sites, with --readout", [row])


def sampling(folder: Path) -> None:
    cases = [
        "--sites 100 --raw --shots 40000",
        "--sites 100 --unitaries 1500 --shots 100",
        "--lattice square:10x10 --raw --shots 150000 --readout 0.02",
        "--lattice square:2x5 --unitaries 2000 --shots 100",
    ]
    rows = []
    for number, options in enumerate(cases):
        seconds, files = [], []
        for ranks in (1, 2):
            case = folder / f"shots{number}-{ranks}"
            run = partial(harness.simulate, case, "--beta", 1, *options.split(), ranks=ranks)
            seconds.append(timed(run)[0])
            files += case.glob("measurements.*")
        times = {"1 rank": seconds[0], "2 ranks": seconds[1], "ratio": seconds[0] / seconds[1]}
        rows.append(
            {"simulate": options, **times, "same bytes": filecmp.cmp(*files, shallow=False)}
        )
    harness.table("Seconds for the whole command, at β = 1", rows)


def main() -> None:
    studies = {
        study.__name__: study
        for study in (engines, tebd, learning, profile, lanczos, reading, readout, sampling)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("studies", nargs="+", choices=studies)
    names = parser.parse_args().studies
    print(harness.hardware())
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for name in names:
            studies[name](Path(folder))


if __name__ == "__main__":
    main()
