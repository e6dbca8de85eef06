"""Seeded experiments that are hard in some way, with exact means and known coefficients."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from experiment_cases import Means, Random, family, scaled
from solvers import Diagonalised, FreeFermions, Terms, Transferred


@dataclass(frozen=True)
class Awkward:
    name: str
    experiment: dict[str, Any]
    terms: Terms  # the true coefficients, under the first data set's controls


def edges_of(kind: str, rows: int, columns: int) -> list[tuple[int, int]]:
    grid = np.arange(rows * columns).reshape(rows, columns)
    pairs = [*zip(grid[:, :-1].flat, grid[:, 1:].flat, strict=True)]
    pairs += zip(grid[:-1].flat, grid[1:].flat, strict=True)
    return [(int(a), int(b)) for a, b in pairs] + [(0, columns - 1)] * (kind == "ring")


def lattice_of(kind: str, rows: int, columns: int) -> str:
    return f"square:{rows}x{columns}" if kind == "square" else f"{kind}:{columns}"


def _start(value: float, random: Random) -> float:
    """Zero, or off by a factor."""
    return float(value * random.choice([0, random.uniform(0.4, 2)]))


def _data(
    labels: list[str], means: np.ndarray, shots: int | None, random: Random, **keys: Any
) -> Any:
    return {"file": Means.of(labels, means, shots, random).read(), **keys}


def small(random: Random, shots: int | None) -> Awkward:
    """A transverse field that is not measured, on any few sites, warm or in the ground state."""
    kind, rows, columns = [("chain", 1, 7), ("ring", 1, 6), ("square", 2, 3)][random.integers(3)]
    sites, ground, edges = rows * columns, random.random() < 0.35, edges_of(kind, rows, columns)
    field, bond, bias = random.uniform(0.5, 1.5), random.choice([-1, 1]), random.choice([0, 0.4])
    terms = {f"X{k}": field for k in range(sites)} | {f"Z{k}": bias for k in range(sites)}
    terms |= {f"Z{a} Z{b}": bond for a, b in edges}
    seen = [f"Z{k}" for k in range(sites)]
    seen += [f"Z{a} Z{b}" for a, b in itertools.combinations(range(sites), 2)]
    beta = 1.0 if ground else random.uniform(0.3, 1.5)
    every = dict.fromkeys(seen, 0.0) | scaled(terms, beta)
    means = Diagonalised(every, ground).means[: len(seen)]
    conditions = {"state": "ground"} if ground else {"beta": "beta"}
    experiment = {
        "lattice": lattice_of(kind, rows, columns),
        "parameters": {"g": {"start": _start(field, random), "min": 0}, "h": 0}
        | ({} if ground else {"beta": _start(beta, random)}),
        "terms": [family("Xi", "g"), family("Zi", "h"), family("Zi Zj", float(bond))],
        "data": [_data(seen, means, shots, random, **conditions)],
    }
    return Awkward(f"{kind} in Z, {'ground' if ground else 'Gibbs'}", experiment, terms)


def power_law(random: Random, shots: int | None) -> Awkward:
    """On patches, which cut its tail off."""
    sites, exponent, beta = 9, random.uniform(3, 6), random.uniform(0.3, 1)
    pairs = list(itertools.combinations(range(sites), 2))
    terms = {f"X{k}": 0.6 for k in range(sites)}
    terms |= {f"Z{a} Z{b}": (b - a) ** -exponent for a, b in pairs}
    seen = [f"X{k}" for k in range(sites)] + [f"Z{a} Z{b}" for a, b in pairs if b - a <= 3]
    means = Diagonalised(dict.fromkeys(seen, 0.0) | scaled(terms, beta)).means[: len(seen)]
    experiment = {
        "engine": "native",
        "parameters": {"g": 0, "J": _start(1, random), "alpha": {"start": 4, "min": 0, "max": 9}},
        "terms": [family("Xi", "g"), family("Zi Zj", "J / r**alpha", "pairs")],
        "data": [_data(seen, means, shots, random, beta=beta)],
    }
    return Awkward("power law on patches", experiment, terms)


def fermions(random: Random, shots: int | None) -> Awkward:
    """A long chain or ring, near or far from critical, with a profile and two controls."""
    kind, sites = ["chain", "ring"][random.integers(2)], int(random.integers(14, 50))
    edges, beta = edges_of(kind, 1, sites), random.uniform(0.4, 1.6)
    field, length = random.choice([0.3, 1.0]), random.uniform(5, 20)
    sets, hidden = [], random.random() < 0.5
    for drive in (1.0, 1.6):
        terms = {f"X{k}": drive * field * (1 + 0.5 * np.exp(-k / length)) for k in range(sites)}
        terms |= {f"{a}{i} {a}{j}": c for a, c in [("Z", -1.0), ("Y", 0.25)] for i, j in edges}
        means = dict(zip(terms, FreeFermions(scaled(terms, beta)).means, strict=True))
        seen = [label for label in terms if not (hidden and label[0] == "Y")]
        own = np.array([means[label] for label in seen])
        sets.append((terms, _data(seen, own, shots, random, beta="beta", controls={"d": drive})))
    experiment = {
        "lattice": f"{kind}:{sites}",
        "engine": "native",
        "parameters": {
            "g": _start(field, random),
            "xi": {"start": 10, "min": 1},
            "K": 0,
            "beta": 1,
        },
        "terms": [
            family("Xi", "d * g * (1 + 0.5 * exp(-i / xi))"),
            family("Zi Zj", -1),
            family("Yi Yj", "K"),
        ],
        "data": [data for _, data in sets],
    }
    return Awkward(f"fermion {kind}" + ", YY unseen" * hidden, experiment, sets[0][0])


def classical(random: Random, shots: int | None) -> Awkward:
    """A ladder on patches or a square on clusters, with few fields, which may lie far apart."""
    rows, columns = [(2, int(random.integers(7, 25))), (5, 5), (4, 6)][random.integers(3)]
    sites, edges = rows * columns, edges_of("square", rows, columns)
    bond = -random.uniform(0.1, 0.8 if rows == 2 else 0.3)
    pinned = sorted(random.choice(sites, 2, replace=False).tolist())
    terms = {f"Z{a} Z{b}": bond for a, b in edges} | {f"Z{k}": 0.4 for k in pinned}
    if rows == 2:  # its transfer matrix needs the sites rung by rung
        number = {k: 2 * (k % columns) + k // columns for k in range(sites)}
    else:
        number = {k: k for k in range(sites)}
    renamed = {" ".join(f"Z{number[int(f[1:])]}" for f in t.split()): c for t, c in terms.items()}
    experiment = {
        "lattice": f"square:{rows}x{columns}",
        "parameters": {"J": _start(bond, random), "h": 0},
        "terms": [family("Zi Zj", "J"), {"operator": "Zi", "on": pinned, "coefficient": "h[i]"}],
        "data": [_data(list(terms), Transferred(renamed).means, shots, random, beta=1)],
    }
    return Awkward(f"classical {'ladder' if rows == 2 else 'square'}", experiment, terms)


def wave(random: Random, shots: int | None) -> Awkward:
    """A formula with many minima."""
    sites, number = 7, random.uniform(0.3, 2.8)
    terms = {f"X{k}": 0.8 * np.cos(number * k) for k in range(sites)}
    terms |= {f"Z{k} Z{k + 1}": 0.6 for k in range(sites - 1)}
    experiment = {
        "parameters": {"A": 0.5, "k": {"start": random.uniform(0.1, 3), "min": 0, "max": np.pi}},
        "terms": [family("Xi", "A * cos(k * i)"), family("Zi Zj", "J")],
        "data": [_data(list(terms), Diagonalised(terms).means, shots, random, beta=1)],
    }
    return Awkward("wave", experiment, terms)


def held_ground(random: Random, shots: int | None) -> Awkward:
    """Free coefficients of a ground state, of which two are known."""
    sites = int(random.integers(4, 8))
    labels = [f"{a}{k}" for a in "XZ" for k in range(sites)]
    labels += [f"Z{k} Z{k + 1}" for k in range(sites - 1)]
    sizes = random.uniform(0.4, 1, len(labels)) * random.choice([-1, 1], len(labels))
    terms = dict(zip(labels, sizes.tolist(), strict=True))
    experiment = {
        "fix": {label: terms[label] for label in labels[:2]},
        "data": [_data(labels, Diagonalised(terms, True).means, shots, random, state="ground")],
    }
    return Awkward("held terms, ground", experiment, terms)


def unseen_couplings(random: Random, shots: int | None) -> Awkward:
    """One or two that no symmetry makes even, though the means nearly are: two minima or more."""
    kind, sites, beta = ["chain", "ring"][random.integers(2)], 6, random.uniform(0.4, 1.5)
    edges, hidden = edges_of(kind, 1, sites), ["Y", "X", "XY"][random.integers(3)]
    terms = dict.fromkeys([f"X{k}" for k in range(sites)], random.uniform(0.3, 0.9))
    terms |= {f"Z{i} Z{j}": -0.5 for i, j in edges}
    seen = list(terms) + [f"Z{k} Z{k + 2}" for k in range(sites - 2)] * (len(hidden) > 1)
    for axis, size in zip(hidden, random.uniform(-0.6, 0.6, len(hidden)), strict=True):
        terms |= {f"{axis}{i} {axis}{j}": size for i, j in edges}
    means = Diagonalised(dict.fromkeys(seen, 0.0) | scaled(terms, beta)).means[: len(seen)]
    unseen = [family(f"{axis}i {axis}j", f"K{axis}") for axis in hidden]
    experiment = {
        "lattice": f"{kind}:{sites}",
        "terms": [family("Xi", "g"), family("Zi Zj", -0.5), *unseen],
        "data": [_data(seen, means, shots, random, beta=beta)],
    }
    return Awkward(f"unseen couplings, {kind}", experiment, terms)


KINDS = [small, power_law, fermions, classical, small, wave, held_ground, unseen_couplings]


def awkward(seed: int, shots: int | None = None) -> Awkward:
    return KINDS[seed % len(KINDS)](np.random.default_rng(seed), shots)
