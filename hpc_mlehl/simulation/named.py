"""Every model that `mlehl simulate` knows by name."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.errors import InputError
from hpc_mlehl.operators.families import translates
from hpc_mlehl.simulation.chains import Model, random_chain, solvable_chain

Values = dict[str, float]


@dataclass(frozen=True)
class Lattice:
    sites: int
    ring: bool


def _chain(lattice: Lattice, couplings: Values) -> Values:
    sites = range(lattice.sites)
    return {
        label: value
        for pattern, value in couplings.items()
        for label in translates([pattern], sites, lattice.ring)
    }


def _mixed_field_ising(lattice: Lattice, p: Values) -> Values:
    return _chain(lattice, {"X": p["gx"], "Z": p["gz"], "ZZ": p["j"]})


def _transverse_field_ising(lattice: Lattice, p: Values) -> Values:
    return _chain(lattice, {"X": p["g"], "ZZ": p["j"]})


def _xxz(lattice: Lattice, p: Values) -> Values:
    pauli = _chain(lattice, {"XX": p["j"], "YY": p["j"], "ZZ": p["j"] * p["delta"]})
    return {" ".join(f"S{f.lower()}" for f in label.split()): c for label, c in pauli.items()}


def _majorana(lattice: Lattice, p: Values) -> Values:
    """Σ i t γγ + g γγγγ, after the Jordan-Wigner transformation."""
    return _chain(lattice, {"Z": p["t"], "XX": -p["t"], "ZZ": -p["g"], "XIX": -p["g"]})


def _triangular(lattice: Lattice, p: Values) -> Values:
    """J₁ S·S + J₂ S·S + K S·(S×S) on a torus, with the site x + columns·y at x·a₁ + y·a₂."""
    columns = int(p["columns"])
    whole_rows = columns == p["columns"] and columns >= 3 and lattice.sites % columns == 0
    if not whole_rows or lattice.sites < 3 * columns:
        raise InputError("a triangular torus needs --sites of at least 3 whole rows of columns ≥ 3")
    terms: Values = {}

    def add(value: float, shapes: list[list[tuple[int, int]]], text: Callable[..., str]) -> None:
        for site in range(lattice.sites):
            y, x = divmod(site, columns)
            for shape in shapes:
                others = [(x + dx) % columns + columns * (y + dy) for dx, dy in shape]
                label = text(site, *(other % lattice.sites for other in others))
                terms[label] = terms.get(label, 0.0) + value  # a small torus joins some pairs twice

    add(p["j1"], [[(1, 0)], [(0, 1)], [(-1, 1)]], _exchange)
    add(p["j2"], [[(1, 1)], [(-1, 2)], [(-2, 1)]], _exchange)
    add(p["k"], [[(1, 0), (0, 1)], [(0, 1), (-1, 1)]], _chirality)  # both anticlockwise
    return terms


def _exchange(*pair: int) -> str:
    return " + ".join(f"S{a}{min(pair)} S{a}{max(pair)}" for a in "xyz")


def _chirality(i: int, j: int, k: int) -> str:
    even, odd = (
        [f"S{axes[0]}{i} S{axes[1]}{j} S{axes[2]}{k}" for axes in orders]
        for orders in (["xyz", "yzx", "zxy"], ["xzy", "yxz", "zyx"])
    )
    return " - ".join([" + ".join(even), *odd])


# The defaults are the paper's.
_UNIFORM: dict[str, tuple[Callable[[Lattice, Values], Values], Values]] = {
    "mixed-field-ising": (_mixed_field_ising, {"j": 1.0, "gx": 0.9045, "gz": 0.809}),
    "transverse-field-ising": (_transverse_field_ising, {"j": 1.0, "g": 1.0}),
    "xxz": (_xxz, {"j": 1.0, "delta": 1.0}),
    "majorana": (_majorana, {"t": 0.5, "g": -1.0}),
    "triangular": (_triangular, {"j1": 1.0, "j2": 0.1, "k": 0.2, "columns": 4}),
}
NAMES = ("random", "solvable", *_UNIFORM)


def named_model(name: str, lattice: Lattice, given: Values, rng: np.random.Generator) -> Model:
    """Any uniform model also takes `disorder`: each coefficient is scaled by 1 ± up to that."""
    if name not in NAMES:
        raise InputError(f"--model should be one of {', '.join(NAMES)}")
    known = {**_UNIFORM[name][1], "disorder": 0.0} if name in _UNIFORM else {}
    if unknown := given.keys() - known.keys():
        takes = ", ".join(known) or "none"
        raise InputError(f"--model {name} has no parameter '{min(unknown)}'; it takes {takes}")
    if lattice.ring and (name in ("solvable", "majorana") or lattice.sites < 3):
        raise InputError(f"--model {name} on {lattice.sites} sites cannot be closed into a --ring")
    if name == "random":
        return random_chain(lattice.sites, lattice.ring, rng)
    if name == "solvable":
        return solvable_chain(lattice.sites, rng)
    values = known | given
    terms = _UNIFORM[name][0](lattice, values)
    disorder = 1 + values["disorder"] * rng.uniform(-1, 1, len(terms))
    return Model(list(terms), np.array(list(terms.values())) * disorder)
