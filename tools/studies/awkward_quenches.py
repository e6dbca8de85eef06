"""Seeded quenches that are hard in some way, with exact means and known coefficients."""

import itertools
from typing import Any

import numpy as np
from awkward_experiments import Awkward, edges_of, lattice_of
from evolved_cases import random_start, random_terms, two_local
from experiment_cases import Random, family
from solvers import Evolved, Terms, hopping_means

from hpc_mlehl import measurements_from_means

_SYMMETRIC = {
    "Ising": {"J": ["Zi Zj"], "g": ["Xi"]},
    "XXZ": {"J": ["Xi Xj", "Yi Yj"], "D": ["Zi Zj"]},
    "XY": {"A": ["Xi Xj"], "B": ["Yi Yj"], "h": ["Zi"]},
    "Heisenberg": {"J": ["Xi Xj", "Yi Yj", "Zi Zj"], "g": ["Xi"]},
}


def _data(terms: Terms, labels: list[str], starts: list[str], times: Any) -> list[dict[str, Any]]:
    return [
        {"file": measurements_from_means(labels, Evolved(terms, start, time).means_of(labels))}
        | {"initial": start, "time": time}
        for start, time in itertools.product(starts, np.round(times, 2).tolist())
    ]


def _times(random: Random, latest: float) -> np.ndarray:
    """One to three, of which even the first may be late."""
    return random.uniform(0.3, 1) * latest / 2.2 ** np.arange(random.integers(1, 4))[::-1]


def free(random: Random) -> Awkward:
    kind, rows, columns = [("chain", 1, 5), ("ring", 1, 5), ("square", 2, 3)][random.integers(3)]
    labels = two_local(edges_of(kind, rows, columns), sites := rows * columns)
    terms = random_terms(labels, random)
    starts = [random_start(sites, random) for _ in range(random.choice([1, 2, 4]))]
    data = _data(terms, labels, starts, _times(random, 4))
    return Awkward(f"all terms free, {kind}", {"data": data}, terms)


def _uniform(random: Random, kind: str, rows: int, columns: int, latest: float) -> Awkward:
    name, sites = str(random.choice([*_SYMMETRIC])), rows * columns
    edges, terms, families = edges_of(kind, rows, columns), {}, []
    for parameter, patterns in _SYMMETRIC[name].items():
        value = random.choice([-1, 1]) * random.uniform(0.2, 1)
        for pattern in patterns:
            families.append(family(pattern, parameter))
            places = edges if "j" in pattern else [(i, i) for i in range(sites)]
            for i, j in places:
                terms[pattern.replace("i", str(i)).replace("j", str(j))] = value
    labels = two_local(edges, sites)
    if random.random() < 0.3:
        labels = [label for label in labels if "X" not in label and "Y" not in label]
    start = (str(random.choice(["0", "10", "+0", "r0", "1100"])) * sites)[:sites]
    data = _data(terms, labels, [start], _times(random, latest))
    experiment = {"lattice": lattice_of(kind, rows, columns), "terms": families, "data": data}
    return Awkward(f"one start, symmetric {kind}", experiment, terms)


def symmetric(random: Random) -> Awkward:
    return _uniform(random, str(random.choice(["chain", "ring"])), 1, 8, 4)


def symmetric_by_pieces(random: Random) -> Awkward:
    kind, rows, columns = [("ring", 1, 14), ("chain", 1, 14), ("square", 3, 4)][random.integers(3)]
    case = _uniform(random, kind, rows, columns, 0.6 if rows > 1 else 1.5)
    experiment = case.experiment | {"engine": "clusters", "max_cluster": 10}
    return Awkward(f"{case.name}, by pieces", experiment, case.terms)


def lattice_by_pieces(random: Random) -> Awkward:
    labels = two_local(edges_of("square", 3, 4), 12)
    terms, starts = random_terms(labels, random), [random_start(12, random) for _ in range(4)]
    data = _data(terms, labels, starts, _times(random, 1.2))
    experiment = {"engine": "clusters", "max_cluster": 9, "data": data}
    return Awkward("all terms free, square, by pieces", experiment, terms)


def fermions(random: Random, sites: int = 32) -> Awkward:
    bonds = np.resize(random.uniform(0.15, 0.4, 2), sites - 1)
    fields = np.resize([1, -1], sites) * random.choice([0, 0.3])
    start, data = str(random.choice(["10", "1100", "1000"])), []
    for time in np.round(_times(random, 2), 2).tolist():
        means = hopping_means(bonds, fields, (start * sites)[:sites], time)
        file = measurements_from_means([*means], np.clip([*means.values()], -1, 1))
        data.append({"file": file, "initial": start, "time": time})
    families = [*(family(f"{a}i {a}j", "J[i % 2]") for a in "XY"), family("Zi", "m * (-1)**i")]
    terms = {f"{a}{i} {a}{i + 1}": bond for i, bond in enumerate(bonds) for a in "XY"}
    terms |= {f"Z{i}": field for i, field in enumerate(fields)}
    return Awkward("one start, 32 free fermions", {"terms": families, "data": data}, terms)


def power_law(random: Random, sites: int = 8) -> Awkward:
    strength, exponent = random.uniform(0.2, 1), random.uniform(0.5, 2.5)
    pairs = [*itertools.combinations(range(sites), 2)]
    terms = {f"X{i} X{j}": strength / (j - i) ** exponent for i, j in pairs}
    terms |= dict.fromkeys((f"Z{i}" for i in range(sites)), random.uniform(0.2, 1))
    labels = two_local(edges_of("chain", 1, sites), sites)
    experiment = {
        "terms": [family("Xi Xj", "J / r**alpha", "pairs"), family("Zi", "B")],
        "parameters": {"J": float(random.choice([0, 0.1, 2])), "alpha": 1},
        "data": _data(terms, labels, ["0" * sites], _times(random, 4)),
    }
    return Awkward("one start, power law", experiment, terms)


def commuting(random: Random, sites: int = 6) -> Awkward:
    edges = edges_of("ring", 1, sites)
    labels = [f"Z{i}" for i in range(sites)] + [f"Z{i} Z{j}" for i, j in edges]
    terms = dict(zip(labels, random.uniform(-1, 1, len(labels)), strict=True))
    data = _data(terms, two_local(edges, sites), ["+" * sites], _times(random, 4))
    families = [family("Zi", "h[i]"), family("Zi Zj", "J[i,j]")]
    experiment = {"lattice": f"ring:{sites}", "terms": families, "data": data}
    return Awkward("one start, commuting ring", experiment, terms)


KINDS = [free, symmetric, symmetric_by_pieces, fermions, free, symmetric, power_law, commuting]
KINDS += [symmetric_by_pieces, lattice_by_pieces]


def awkward_quench(seed: int) -> Awkward:
    return KINDS[seed % len(KINDS)](np.random.default_rng(seed))
