"""Quenches with known parameters, whose data come from `solvers` and not from the package."""

import itertools
from functools import cache

import numpy as np
from awkward_experiments import edges_of, lattice_of
from experiment_cases import Case, Means, Random, Shots, family
from solvers import Evolved, Terms, hopping_means

LETTERS = list("01+-rl")
_BLOCH = dict(zip("+-rl01", np.kron(np.eye(3), [[1], [-1]]), strict=True))


def two_local(edges: list[tuple[int, int]], sites: int) -> list[str]:
    pairs = [f"{a}{i} {b}{j}" for i, j in edges for a in "XYZ" for b in "XYZ"]
    return [f"{a}{i}" for i in range(sites) for a in "XYZ"] + pairs


def random_terms(labels: list[str], random: Random) -> Terms:
    """As strong as spin operators with coefficients up to 1."""
    return {label: random.uniform(-1, 1) / 2 ** len(label.split()) for label in labels}


def random_start(sites: int, random: Random) -> str:
    return "".join(random.choice(LETTERS, sites))


@cache
def _evolved(terms: tuple[tuple[str, float], ...], initial: str, time: float) -> Evolved:
    return Evolved(dict(terms), initial, time)


def _in_random_bases(state: Evolved, bases: int, shots: int, random: Random) -> Shots:
    recipes = random.integers(3, size=(bases, state.sites))
    bits = [state.shots("".join("XYZ"[k] for k in row), shots, random) for row in recipes]
    return Shots(np.vstack(bits).astype(np.uint8), recipes.repeat(shots, 0).astype(np.uint8))


def heisenberg(random: Random, sites: int = 10) -> Case:
    """The benchmark of Wilde et al., arXiv:2209.14328."""
    fields = np.random.default_rng(1).uniform(-1, 1, sites)
    truth = {"Jx": 0.6, "Jy": -0.3, "Jz": 0.8} | {f"h[{i}]": h for i, h in enumerate(fields)}
    terms = [(f"X{i}", h) for i, h in enumerate(fields)]
    terms += [
        (f"{a}{i} {a}{i + 1}", truth[f"J{a.lower()}"]) for a in "XYZ" for i in range(sites - 1)
    ]
    data = [
        {"file": _in_random_bases(_evolved(tuple(terms), "0" * sites, t), 100, 100, random)}
        | {"initial": "0", "time": t}
        for t in (0.2, 0.4, 0.6, 0.8, 1.0)
    ]
    families = [*(family(f"{a}i {a}j", f"J{a.lower()}") for a in "XYZ"), family("Xi", "h[i]")]
    return Case({"terms": families, "data": data}, truth)


def ions(random: Random, sites: int = 10) -> Case:
    pairs = itertools.combinations(range(sites), 2)
    terms = tuple((f"{a}{i} {a}{j}", 0.2 / (j - i) ** 1.2) for i, j in pairs for a in "XY")
    data = [
        {"file": _in_random_bases(_evolved(terms, "10" * (sites // 2), t), 200, 100, random)}
        | {"initial": "10", "time": t}
        for t in (1.0, 3.0, 5.0)
    ]
    families = [family("Xi Xj + Yi Yj", "J0 / r**alpha", "pairs")]
    experiment = {"terms": families, "parameters": {"J0": 0.1, "alpha": 1}, "data": data}
    return Case(experiment, {"J0": 0.2, "alpha": 1.2})


def hopping(random: Random, sites: int = 100, shots: int = 10_000) -> Case:
    """A uniform field would leave no trace, so the first site has none."""
    fields = np.append(0, random.uniform(-0.5, 0.5, sites - 1))
    data = []
    for initial, time in itertools.product(("10", "0110"), (0.5, 1.5)):
        means = hopping_means(np.full(sites - 1, 0.3), fields, (initial * sites)[:sites], time)
        file = Means.of(means, np.array([*means.values()]).clip(-1, 1), shots, random)
        data.append({"file": file, "initial": initial, "time": time})
    families = [family("Xi Xj + Yi Yj", "J"), family("Zi", "h[i] * (i > 0)")]
    experiment = {"terms": families, "fix": ["h[0]=0"], "data": data}
    return Case(experiment, {"J": 0.3} | {f"h[{i}]": fields[i] for i in range(1, sites)})


def free_terms(random: Random, rows: int = 2, columns: int = 3, shots: int = 10_000) -> Case:
    fixed, sites, data = np.random.default_rng(1), rows * columns, []
    terms = random_terms(labels := two_local(edges_of("square", rows, columns), sites), fixed)
    for initial in [random_start(sites, fixed) for _ in range(8)]:
        for time in (0.25, 0.5):
            means = _evolved(tuple(terms.items()), initial, time).means_of(labels)
            file = Means.of(labels, means, shots, random)
            data.append({"file": file, "initial": initial, "time": time})
    return Case({"data": data}, terms)


def in_three_bases(random: Random, rows: int = 3, columns: int = 4, shots: int = 2000) -> Case:
    """An Ising model in a tilted field, kept from the state vector."""
    sites, edges = rows * columns, edges_of("square", rows, columns)
    fields = np.random.default_rng(1).uniform(-0.5, 0.5, sites)
    terms = [(f"Z{i} Z{j}", 0.4) for i, j in edges] + [(f"X{i}", 0.6) for i in range(sites)]
    terms += [(f"Z{i}", h) for i, h in enumerate(fields)]
    data = [
        {"file": Shots.of(_evolved(tuple(terms), a * sites, t), ["X", "Y", "Z"], shots, random)}
        | {"initial": a, "time": t}
        for a, t in (("r", 0.3), ("+", 0.5))
    ]
    families = [family("Zi Zj", "J"), family("Xi", "g"), family("Zi", "h[i]")]
    lattice = lattice_of("square" if rows > 1 else "chain", rows, columns)
    experiment = {"lattice": lattice, "engine": "clusters", "terms": families, "data": data}
    return Case(experiment, {"J": 0.4, "g": 0.6} | {f"h[{i}]": h for i, h in enumerate(fields)})


def precessing(random: Random, sites: int, shots: int = 10_000) -> Case:
    """An Ising chain without a transverse field, from 8 starts. All 12 terms a site are free.

    Its terms commute, so a pair's means follow from the four sites around it.
    """
    fields, bonds = random.uniform(-0.5, 0.5, sites), random.uniform(-0.5, 0.5, sites - 1)
    labels, data = two_local(edges_of("chain", 1, sites), sites), []
    paulis = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    spins = np.array([*itertools.product([1, -1], repeat=4)])
    around = np.lib.stride_tricks.sliding_window_view
    energies = around(np.pad(fields, 1), 4) @ spins.T
    energies += around(np.pad(bonds, 1), 3) @ (spins[:, 1:] * spins[:, :-1]).T
    for initial in [random_start(sites, random) for _ in range(8)]:
        bloch = np.array([[1, *_BLOCH[letter]] for letter in f"0{initial}0"])
        kets = np.linalg.eigh(np.tensordot(bloch, paulis, 1))[1][:, :, 1]
        start = np.einsum("na,nb,nc,nd->nabcd", *(kets[k : k + sites - 1] for k in range(4)))
        for time in (0.5, 1.5):
            state = start * np.exp(-1j * time * energies).reshape(start.shape)
            reduced = np.einsum("nabcd,naefd->nbcef", state, state.conj())
            pairs = np.einsum("nbcef,peb,qfc->npq", reduced, paulis, paulis, optimize=True).real
            means = np.r_[pairs[:, 1:, 0].ravel(), pairs[-1, 0, 1:], pairs[:, 1:, 1:].ravel()]
            file = Means.of(labels, means.clip(-1, 1), shots, random)
            data.append({"file": file, "initial": initial, "time": time})
    return Case({"data": data}, {f"Z{i}": h for i, h in enumerate(fields)})
