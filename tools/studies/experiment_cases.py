"""Experiments with known parameters, whose data come from `solvers` and not from the package."""

import itertools
from dataclasses import dataclass
from functools import cache, reduce
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sparse
from harness import lowest_levels
from solvers import Diagonalised, FreeFermions, Terms, Transferred

from hpc_mlehl import Measurements, measurements_from_means, measurements_from_shots

Random = np.random.Generator


@dataclass(frozen=True)
class Shots:
    bits: np.ndarray
    recipes: np.ndarray

    @classmethod
    def of(cls, state: Any, bases: list[str], count: int, random: Random) -> "Shots":
        """Each basis is a letter for all sites."""
        bits = np.vstack([state.shots(letter * state.sites, count, random) for letter in bases])
        recipes = np.repeat(["XYZ".index(letter) for letter in bases], count)
        return cls(bits.astype(np.uint8), (recipes[:, None] + 0 * bits).astype(np.uint8))

    def misread(self, up: float, down: float, random: Random) -> "Shots":
        flips = random.random(self.bits.shape) < np.where(self.bits, down, up)
        return Shots(self.bits ^ flips, self.recipes)

    def read(self) -> Measurements:
        return measurements_from_shots(self.bits, self.recipes)

    def saved(self, stem: Path) -> Path:
        np.savez(stem, bits=self.bits, recipes=self.recipes)
        return stem.with_suffix(".npz")


@dataclass(frozen=True)
class Means:
    labels: list[str]
    means: np.ndarray
    shots: int | None

    @classmethod
    def of(cls, labels: Any, means: np.ndarray, shots: int | None, random: Random) -> "Means":
        drawn = means if shots is None else 2 * random.binomial(shots, (1 + means) / 2) / shots - 1
        return cls(list(labels), drawn, shots)

    def read(self) -> Measurements:
        return measurements_from_means(self.labels, self.means, shots=self.shots)

    def saved(self, stem: Path) -> Path:
        rows = (
            f"{a},{mean},{self.shots}\n" for a, mean in zip(self.labels, self.means, strict=True)
        )
        stem.with_suffix(".csv").write_text("operator,mean,shots\n" + "".join(rows))
        return stem.with_suffix(".csv")


@dataclass(frozen=True)
class Case:
    """Each of the experiment's [[data]] has `Shots` or `Means` as its file."""

    experiment: dict[str, Any]
    truth: dict[str, float]

    def in_memory(self) -> dict[str, Any]:
        data = [own | {"file": own["file"].read()} for own in self.experiment["data"]]
        return self.experiment | {"data": data}


def family(operator: str, coefficient: str | float, on: str | None = None) -> dict[str, Any]:
    return {"operator": operator, "coefficient": coefficient} | ({"on": on} if on else {})


def scaled(terms: Terms, beta: float) -> Terms:
    return {label: beta * value for label, value in terms.items()}


@cache
def _atoms(rows: int, columns: int, beta: float) -> Diagonalised:
    points = list(itertools.product(range(rows), range(columns)))
    terms = {
        f"{letter}{k}": c for k in range(len(points)) for letter, c in [("X", 0.5), ("Z", 0.6)]
    }
    for (a, here), (b, there) in itertools.combinations(enumerate(points), 2):
        terms[f"Z{a} Z{b}"] = quarter = 2.3 / np.hypot(*np.subtract(here, there)) ** 6 / 4
        terms[f"Z{a}"] -= quarter
        terms[f"Z{b}"] -= quarter
    return Diagonalised(scaled(terms, beta))


def atoms(random: Random, rows: int = 3, columns: int = 3, shots: int = 10_000) -> Case:
    """Rydberg atoms, seen in Z alone."""
    experiment = {
        "lattice": f"square:{rows}x{columns}",
        "readout": 0,
        "parameters": {"Omega": 1.4, "delta": 0.9, "beta": 1.5},
        "terms": [
            family("Xi", "Omega / 2"),
            family("ni", "-delta"),
            family("ni nj", "2.3 / r**6", "pairs"),
        ],
        "data": [
            {"file": Shots.of(_atoms(rows, columns, 2.0), ["Z"], shots, random), "beta": "beta"}
        ],
    }
    return Case(experiment, {"Omega": 1.0, "delta": 1.2, "beta": 2.0})


@cache
def _ions(sites: int) -> Diagonalised:
    terms = {f"Z{k}": 0.7 for k in range(sites)}
    pairs = itertools.combinations(range(sites), 2)
    terms |= {f"X{a} X{b}": 1 / (b - a) ** 1.3 for a, b in pairs}
    return Diagonalised(scaled(terms, 0.5))


def ions(random: Random, sites: int = 10, shots: int = 3000) -> Case:
    """A power law between all pairs, at β = 0.5."""
    experiment = {
        "readout": 0,
        "parameters": {"J0": 0.3, "alpha": {"start": 1, "min": 0, "max": 3}, "B": 0},
        "terms": [family("Xi Xj", "J0 / r**alpha", "pairs"), family("Zi", "B")],
        "data": [{"file": Shots.of(_ions(sites), list("XYZ"), shots, random), "beta": 0.5}],
    }
    return Case(experiment, {"J0": 1.0, "alpha": 1.3, "B": 0.7})


def misread_atoms(random: Random, shots: int = 10_000) -> Case:
    """The same at a known temperature, with both readout rates to be found."""
    case = atoms(random, 2, 4, shots)
    data = case.experiment["data"][0]
    changes = {
        "readout": {"flip_0_to_1": "up", "flip_1_to_0": "down"},
        "parameters": {"Omega": 1.4, "delta": 0.9, "up": 0.01, "down": 0.01},
        "data": [{"file": data["file"].misread(0.03, 0.07, random), "beta": 2}],
    }
    return Case(case.experiment | changes, {"Omega": 1.0, "delta": 1.2, "up": 0.03, "down": 0.07})


def temperatures(random: Random, sites: int = 100, shots: int = 10_000) -> Case:
    """A disordered chain of free fermions at three temperatures, of which one is known."""
    labels = [f"X{k}" for k in range(sites)]
    labels += [f"{a}{k} {a}{k + 1}" for a in "ZY" for k in range(sites - 1)]
    terms = dict(zip(labels, np.random.default_rng(0).uniform(-0.5, 0.5, len(labels)), strict=True))
    data = [
        {
            "file": Means.of(labels, FreeFermions(scaled(terms, beta)).means, shots, random),
            "beta": name,
        }
        for beta, name in [(1.0, 1.0), (0.5, "warm"), (2.0, "cold")]
    ]
    experiment = {"parameters": {"warm": 1, "cold": 1}, "data": data}
    return Case(experiment, terms | {"warm": 0.5, "cold": 2.0})


def fields(random: Random, sites: int = 100, shots: int = 10_000) -> Case:
    """Two couplings that all sites share, and a free field on each."""
    field = np.random.default_rng(0).uniform(0.2, 0.9, sites)
    terms = {f"X{k}": field[k] for k in range(sites)}
    terms |= {
        f"{a}{k} {a}{k + 1}": c for a, c in [("Z", -0.7), ("Y", 0.3)] for k in range(sites - 1)
    }
    experiment = {
        "parameters": {"Jz": 0, "Jy": 0, "h": 0},
        "terms": [family("Zi Zj", "Jz"), family("Yi Yj", "Jy"), family("Xi", "h[i]")],
        "data": [{"file": Means.of(terms, FreeFermions(terms).means, shots, random), "beta": 1}],
    }
    return Case(experiment, {"Jz": -0.7, "Jy": 0.3} | {f"h[{k}]": h for k, h in enumerate(field)})


def blockade(random: Random, sites: int = 200, shots: int = 2000) -> Case:
    """Classical atoms with rare outcomes, whose bias would add up along the chain."""
    terms = {f"Z{k}": 0.5 - 1.25 * (1 + (0 < k < sites - 1)) for k in range(sites)}
    terms |= {f"Z{k} Z{k + 1}": 1.25 for k in range(sites - 1)}
    experiment = {
        "readout": 0,
        "parameters": {"delta": 0.5, "V": 3},
        "terms": [family("ni", "-delta"), family("ni nj", "V")],
        "data": [{"file": Shots.of(Transferred(terms), ["Z"], shots, random), "beta": 1}],
    }
    return Case(experiment, {"delta": 1.0, "V": 5.0})


@cache
def _half_of_a_chain(sites: int) -> tuple[list[str], np.ndarray]:
    """Of the critical Ising chain's ground state: its left half's means of X and ZZ."""

    def placed(matrix: Any, site: int) -> sparse.csr_array:
        rest = 2 ** (2 * sites - site) // len(matrix)
        factors = [sparse.eye_array(2**site), sparse.csr_array(matrix), sparse.eye_array(rest)]
        return sparse.csr_array(reduce(sparse.kron, factors))

    own = {f"X{k}": placed(np.array([[0, 1], [1, 0]]), k) for k in range(2 * sites)}
    own |= {f"Z{k} Z{k + 1}": placed(np.diag([1, -1, -1, 1]), k) for k in range(2 * sites - 1)}
    state = lowest_levels(-sum(own.values()).astype(float), 1)[1][:, 0]
    labels = [*(f"X{k}" for k in range(sites)), *(f"Z{k} Z{k + 1}" for k in range(sites - 1))]
    return labels, np.array([state @ (own[label] @ state) for label in labels])


def entanglement(random: Random, sites: int = 10, shots: int = 100_000) -> Case:
    """Bisognano and Wichmann's profile, in its form for a finite chain. The slope is 2π/v = π."""
    width = 2 * sites + 0.5

    def profile(distance: str) -> str:
        return f"-slope * {width} / pi * sin(pi * ({distance}) / {width})"

    experiment = {
        "parameters": {"slope": 1},
        "terms": [
            family("Xi", profile(f"{sites} - i - 0.5")),
            family("Zi Zj", profile(f"{sites} - j")),
        ],
        "data": [{"file": Means.of(*_half_of_a_chain(sites), shots, random), "beta": 1}],
    }
    return Case(experiment, {"slope": np.pi})
