"""Every figure and the table of the paper, by its own rule and by the default method.

Each fit has a run folder under --out, so an interrupted study carries on where it stopped.
"""

import argparse
import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import harness
import numpy as np
from harness import Row

import hpc_mlehl
from hpc_mlehl import Result


@dataclass(frozen=True)
class Size:
    trials: int
    chains: tuple[int, int, int]  # at β = 1, 2 and 3
    small: int  # the chain that is diagonalised against β and noise
    iterations: int  # of the paper's rule, on systems that are cheap
    costly_iterations: int  # and on those that are not
    excited: int
    majorana: int
    ising: int
    torus: int


SIZES = {
    "quick": Size(1, (6, 10, 14), 5, 60, 10, 10, 8, 7, 12),
    "medium": Size(1, (10, 50, 100), 7, 1000, 100, 80, 12, 15, 16),
    "paper": Size(10, (10, 50, 100), 10, 1000, 1000, 80, 12, 15, 16),
}
RULES = {
    "R, γ = 0.1": {"method": "qlg-plain", "rate": 0.1},
    "R̃": {"method": "qlg"},
    "default": {},
}


@dataclass(frozen=True)
class Study:
    folder: Path
    size: Size

    def case(self, *options: object) -> Path:
        name = "_".join(Path(str(option)).name.lstrip("-") for option in options)
        return harness.simulate(self.folder / "cases" / name, *options)

    def fit(self, case: Path, **options: Any) -> Result:
        run = case / ("_".join(f"{k}={Path(str(v)).name}" for k, v in options.items()) or "default")
        if (run / "run.h5").exists():
            return hpc_mlehl.resume(run)
        files = {"truth": case / "truth.csv", "out": run}
        return hpc_mlehl.learn(case / "measurements.csv", checkpoint_every=30, **files, **options)

    def finish(self, name: str, figure: Any, rows: list[Row]) -> None:
        for axes in figure.axes:
            if axes.get_legend_handles_labels()[0]:
                axes.legend(fontsize=7)
        figure.savefig(self.folder / f"{name}.png", dpi=100)
        harness.table(name, rows, self.folder / f"{name}.csv")


def typical(results: list[Result]) -> float:
    return float(np.exp(np.mean([np.log(result.summary["delta_mu"]) for result in results])))


def draw(
    axes: Any,
    result: Result,
    name: str,
    label: str | None,
    against: str = "iteration",
    **style: Any,
) -> None:
    axes.loglog(
        result.history[against] + (against == "iteration"),
        result.history[name],
        label=label,
        **style,
    )
    names = {"delta_mu": "Δμ", "relative_entropy": "M − M₀", "iteration": "iteration + 1"}
    axes.set(xlabel=names.get(against, against), ylabel=names[name])


def convergence(study: Study) -> None:
    size, rows = study.size, []
    figure, panels = harness.panels(3)
    for beta, (sites, axes) in enumerate(zip(size.chains, panels, strict=True), 1):
        case = study.case("--sites", sites, "--beta", beta)
        limits = {"max_iterations": size.iterations}
        accuracy = {"tol": 1e-12 if beta == 1 else 1e-5, "engine": "purification"}
        row: Row = {"L": sites, "β": beta}
        for colour, (name, rule) in enumerate(RULES.items()):
            options = {
                "beta": beta,
                "start": "random",
                **accuracy,
                **rule,
                **(limits if rule else {}),
            }
            results = [study.fit(case, seed=seed, **options) for seed in range(size.trials)]
            row[name] = f"{typical(results):.0e} in {results[0].iterations}"
            draw(axes, results[0], "relative_entropy", None, color=f"C{colour}", linestyle=":")
            draw(axes, results[0], "delta_mu", name, color=f"C{colour}")
        axes.set(title=f"L = {sites}, β = {beta}", ylabel="Δμ, and M − M₀ dotted")
        rows.append(row)
    study.finish("convergence", figure, rows)


def robustness(study: Study) -> None:
    size, betas, noises = study.size, [0.01, 0.1, 1, 3], [1e-12, 1e-9, 1e-6, 1e-3]
    figure, (by_beta, by_noise) = harness.panels(2)
    rows = []
    for name, rule in (
        ("R̃", {"method": "qlg", "max_iterations": size.iterations}),
        ("default", {}),
    ):
        errors = np.empty((len(betas), len(noises)))
        for (i, beta), (j, noise) in itertools.product(enumerate(betas), enumerate(noises)):
            options = ["--sites", size.small, "--beta", beta, "--noise", noise]
            cases = [study.case(*options, "--seed", seed) for seed in range(size.trials)]
            errors[i, j] = typical(
                [study.fit(c, beta=beta, tol=max(noise, 1e-11), **rule) for c in cases]
            )
            rows.append({"method": name, "β": beta, "noise": noise, "Δμ": errors[i, j]})
        by_beta.loglog(betas, errors[:, 0], "o-", label=name)
        by_noise.loglog(noises, np.exp(np.log(errors).mean(axis=0)), "o-", label=name)
    by_beta.set(xlabel="β", ylabel="Δμ", title=f"L = {size.small}, noise 1e-12")
    by_noise.set(xlabel="noise", ylabel="Δμ, mean over β")
    study.finish("robustness", figure, rows)


def patches(study: Study) -> None:
    size, betas, rows = study.size, [0.5, 1, 2, 3], []
    sites = max(size.chains[2], 20)
    figure, panels = harness.panels(2)
    for (width, axes), cutoff in itertools.product(zip((10, 16), panels, strict=True), (1, 2, 4)):
        errors = []
        for beta in betas:
            cases = [
                study.case("--sites", sites, "--beta", beta, *(["--seed", k] if k else []))
                for k in range(size.trials)
            ]
            options = {"beta": beta, "patch_size": width, "cutoff": cutoff}
            errors.append(
                typical([study.fit(case, max_iterations=20, **options) for case in cases])
            )
            by_rule: float | str = ""
            if size.trials > 1 or (beta == 1 and cutoff == 2):
                rule = {"method": "qlg", "max_iterations": size.costly_iterations}
                by_rule = typical([study.fit(case, **rule, **options) for case in cases])
                axes.semilogy(beta, by_rule, "kx")
            rows.append({"L_A": width, "Λ": cutoff, "β": beta, "default": errors[-1], "R̃": by_rule})
        axes.semilogy(betas, errors, "o-", label=f"Λ = {cutoff}")
        axes.set(xlabel="β", ylabel="Δμ; crosses by R̃", title=f"L = {sites}, L_A = {width}")
    study.finish("patches", figure, rows)


def rivals(study: Study) -> None:
    size, betas = study.size, [0.01, 0.1, 1, 3]
    sites = min(size.small, 7)
    words = ("".join(word) for word in itertools.product("IXYZ", repeat=sites))
    wide = study.folder / "4-local.txt"
    wide.write_text("\n".join(word for word in words if 0 < len(word.strip("I")) <= 4))
    limit = {"max_iterations": size.iterations * (7 if size.trials > 1 else 1), "tol": 1e-10}
    methods: dict[str, dict[str, Any]] = {
        "GD, γ = 1": {"method": "gd", "rate": 1.0, **limit},
        "GD, own rate": {"method": "gd", **limit},
        "R̃, γ = 1": {"method": "qlg", "rate": 1.0, **limit},
        "R̃, own rate": {"method": "qlg", **limit},
        "default": {"tol": 1e-10},
    }
    figure, (by_beta, by_iteration) = harness.panels(2)
    rows = []
    for beta in betas:
        options = ["--sites", sites, "--beta", beta, "--noise", 1e-12]
        cases = [study.case(*options, "--seed", seed) for seed in range(size.trials)]
        rows.append({"β": beta})
        for name, method in methods.items():
            results = [study.fit(case, beta=beta, **method) for case in cases]
            rows[-1][name] = typical(results)
            if beta == 1:
                draw(by_iteration, results[0], "delta_mu", name)
        cases = [
            study.case(*options, "--seed", seed, "--measure", wide) for seed in range(size.trials)
        ]
        rows[-1]["CM, 4-local data"] = typical(
            [study.fit(c, method="cm", ansatz=c / "truth.csv") for c in cases]
        )
    for name in list(rows[0])[1:]:
        by_beta.loglog(betas, [row[name] for row in rows], "o-", label=name)
    by_beta.set(xlabel="β", ylabel="Δμ", title=f"L = {sites}, noise 1e-12")
    by_iteration.set_title("β = 1")
    study.finish("rivals", figure, rows)


def excited(study: Study) -> None:
    size, model = study.size, ["--model", "mixed-field-ising"]
    first = study.case(*model, "--sites", size.excited, "--state", "excited", "--tol", 1e-7)
    inner = min(size.excited, 14)
    middle = study.case(*model, "--sites", inner, "--state", "mid-spectrum")
    fits = {
        "R̃, γ = 0.1": study.fit(
            first, method="qlg", rate=0.1, max_iterations=size.iterations // 2, tol=1e-2
        ),
        "default": study.fit(first, max_iterations=12, tol=1e-2),
        "default, uniform": study.fit(first, uniform=True, tol=1e-2),
        "mid-spectrum, uniform": study.fit(middle, uniform=True),
    }
    figure, (axes,) = harness.panels(1)
    rows = []
    for place, (name, result) in enumerate(fits.items()):
        sites = result.summary["sites"]
        x, z, j = np.split(result.coefficients, [sites, 2 * sites])
        ratios = {"gx/J": float(x.mean() / j.mean()), "gz/J": float(z.mean() / j.mean())}
        rows.append(
            {
                "fit": name,
                "status": result.status,
                "β": float(j.mean()),
                "spread of J": float(j.std()),
                **ratios,
            }
        )
        if sites == size.excited and place < 3:
            parts = (j, x, z)
            axes.bar(
                np.arange(3) + 0.25 * place,
                [p.mean() for p in parts],
                0.22,
                yerr=[p.std() for p in parts],
                label=name,
            )
    axes.set(
        xticks=np.arange(3) + 0.25,
        xticklabels=["βJ", "βgx", "βgz"],
        title=f"first excited state, L = {size.excited}",
    )
    # The β at which the true H has the mid-spectrum state's energy.
    truth = harness.column(middle / "truth.csv")
    energy = truth @ harness.column(middle / "measurements.csv", "mean")
    betas = np.linspace(0.02, 0.5, 9).round(2)
    energies = [
        truth
        @ harness.column(
            study.case(*model, "--sites", inner, "--beta", b) / "measurements.csv", "mean"
        )
        for b in betas
    ]
    matched = float(np.interp(-energy, np.negative(energies), betas))
    rows.append(
        {
            **dict.fromkeys(rows[0], ""),
            "fit": "mid-spectrum, energy-matched",
            "β": matched,
            "gx/J": 0.9045,
            "gz/J": 0.809,
        }
    )
    study.finish("excited", figure, rows)


def ground(study: Study) -> None:
    size, pairs = study.size, study.folder / "xx-zz.txt"
    pairs.write_text("\n".join(f"S{a}{i} S{a}{i + 1}" for a in "zx" for i in range(size.ising - 1)))
    majorana = ["--model", "majorana", "--sites", size.majorana, "--parameter"]
    ising = ["--model", "transverse-field-ising", "--sites", size.ising, "--parameter", "g=2"]
    slow = {"rate": 0.1, "schedule": "490:0.05", "max_iterations": size.iterations}
    examples = {
        "Majorana, t = 0.5": ([*majorana, "t=0.5"], [], slow),
        "Majorana, t = 1.5": ([*majorana, "t=1.5"], [], slow),
        "Ising from XX and ZZ": (
            ising,
            ["--measure", pairs],
            {"rate": 0.005, "max_iterations": size.costly_iterations},
        ),
        "chiral spin liquid": (
            ["--model", "triangular", "--sites", size.torus],
            [],
            {
                "rate": 0.1,
                "max_iterations": size.costly_iterations // (1 if size.trials > 1 else 3),
            },
        ),
    }
    figure, panels = harness.panels(len(examples))
    rows = []
    for (name, (model, measure, rule)), axes in zip(examples.items(), panels, strict=True):
        plain, case = (study.case(*model, "--state", "ground", *extra) for extra in ([], measure))
        # A fit of the model's own terms stands in for its Hamiltonian, to 1e-7.
        target = harness.lowest_levels(study.fit(plain, state="ground").to_sparse(), 1)[1]
        for label, options in (("R̃", {"method": "qlg", **rule}), ("default", {})):
            result = study.fit(case, state="ground", **options)
            draw(axes, result, "relative_entropy" if measure else "delta_mu", label)
            space = np.linalg.qr(
                harness.lowest_levels(result.to_sparse(), 2 if measure else 1, ncv=60)[1]
            )[0]
            overlap = float(np.linalg.norm(space.conj().T @ target) ** 2)
            found = {
                "iterations": result.iterations,
                "Δμ": "" if measure else result.summary["delta_mu"],
            }
            rows.append(
                {
                    "example": name,
                    "method": label,
                    "status": result.status,
                    **found,
                    "overlap": f"{overlap:.6f}",
                }
            )
        axes.set_title(name)
    study.finish("ground", figure, rows)


def race(study: Study) -> None:
    """Timed, so keep the machine otherwise idle."""
    size = study.size
    case = study.case("--sites", size.chains[2], "--beta", 1)
    paper = {"method": "qlg", "engine": "tenpy", "max_iterations": size.costly_iterations // 5}
    figure, (axes,) = harness.panels(1)
    rows = []
    for name, options in (("default", {}), ("the paper's rule on stock TeNPy", paper)):
        result = study.fit(case, beta=1, tol=1e-7, **options)
        draw(axes, result, "delta_mu", name, against="seconds", marker=".")
        rows.append(
            {
                "method": name,
                **{k: result.summary[k] for k in ("iterations", "seconds", "delta_mu")},
            }
        )
    axes.set(title=f"L = {size.chains[2]}, β = 1, one core", xlim=(0.1, None))
    study.finish("race", figure, rows)


def main() -> None:
    parts = {
        part.__name__: part
        for part in (race, convergence, robustness, patches, rivals, excited, ground)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="quick")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--out", type=Path, default=Path("runs/paper"))
    options = parser.parse_args()
    study = Study(options.out / options.size, SIZES[options.size])
    study.folder.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        parts[name](study)


if __name__ == "__main__":
    main()
