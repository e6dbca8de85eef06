"""Every model that `mlehl simulate` knows by name."""

from collections.abc import Callable

import numpy as np

from hpc_mlehl.errors import InputError
from hpc_mlehl.operators.families import translates
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.simulation.models import (
    Chain,
    Graph,
    Model,
    random_model,
    solvable_chain,
    solvable_lattice,
)

Values = dict[str, float]


def _repeated(graph: Graph, couplings: Values) -> Values:
    """Each pattern all along a chain, or on every site or edge of a lattice."""

    def labels(pattern: str) -> list[str]:
        if isinstance(graph, Chain):
            return translates([pattern], range(graph.sites), graph.ring)
        places = graph.sites[:, None] if len(pattern) == 1 else graph.edges
        return [" ".join(map("{}{}".format, pattern, sites)) for sites in places.tolist()]

    return {label: value for pattern, value in couplings.items() for label in labels(pattern)}


def _mixed_field_ising(graph: Graph, p: Values) -> Values:
    return _repeated(graph, {"X": p["gx"], "Z": p["gz"], "ZZ": p["j"]})


def _transverse_field_ising(graph: Graph, p: Values) -> Values:
    return _repeated(graph, {"X": p["g"], "ZZ": p["j"]})


def _xxz(graph: Graph, p: Values) -> Values:
    pauli = _repeated(graph, {"XX": p["j"], "YY": p["j"], "ZZ": p["j"] * p["delta"]})
    return {" ".join(f"S{f.lower()}" for f in label.split()): c for label, c in pauli.items()}


def _majorana(graph: Graph, p: Values) -> Values:
    """Σ i t γγ + g γγγγ, after the Jordan-Wigner transformation."""
    return _repeated(graph, {"Z": p["t"], "XX": -p["t"], "ZZ": -p["g"], "XIX": -p["g"]})


def _triangular(graph: Graph, p: Values) -> Values:
    """J₁ S·S + J₂ S·S + K S·(S×S) on a torus, with the site x + columns·y at x·a₁ + y·a₂."""
    assert isinstance(graph, Chain)
    columns = int(p["columns"])
    whole_rows = columns == p["columns"] and columns >= 3 and graph.sites % columns == 0
    if not whole_rows or graph.sites < 3 * columns:
        raise InputError("a triangular torus needs --sites of at least 3 whole rows of columns ≥ 3")
    terms: Values = {}

    def add(value: float, shapes: list[list[tuple[int, int]]], text: Callable[..., str]) -> None:
        for site in range(graph.sites):
            y, x = divmod(site, columns)
            for shape in shapes:
                others = [(x + dx) % columns + columns * (y + dy) for dx, dy in shape]
                label = text(site, *(other % graph.sites for other in others))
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
_UNIFORM: dict[str, tuple[Callable[[Graph, Values], Values], Values]] = {
    "mixed-field-ising": (_mixed_field_ising, {"j": 1.0, "gx": 0.9045, "gz": 0.809}),
    "transverse-field-ising": (_transverse_field_ising, {"j": 1.0, "g": 1.0}),
    "xxz": (_xxz, {"j": 1.0, "delta": 1.0}),
    "majorana": (_majorana, {"t": 0.5, "g": -1.0}),
    "triangular": (_triangular, {"j1": 1.0, "j2": 0.1, "k": 0.2, "columns": 4}),
}
NAMES = ("random", "solvable", *_UNIFORM)
_WITH_OWN_GRAPH = ("majorana", "triangular")


def named_model(name: str, graph: Graph, given: Values, rng: np.random.Generator) -> Model:
    """Any uniform model also takes `disorder`: each coefficient is scaled by 1 ± up to that."""
    if name not in NAMES:
        raise InputError(f"--model should be one of {', '.join(NAMES)}")
    known = {**_UNIFORM[name][1], "disorder": 0.0} if name in _UNIFORM else {}
    if unknown := given.keys() - known.keys():
        takes = ", ".join(known) or "none"
        raise InputError(f"--model {name} has no parameter '{min(unknown)}'; it takes {takes}")
    if isinstance(graph, Lattice):
        if name in _WITH_OWN_GRAPH:
            others = ", ".join(other for other in NAMES if other not in _WITH_OWN_GRAPH)
            raise InputError(f"--model {name} has a graph of its own; a --lattice takes {others}")
    elif graph.ring and (name in ("solvable", "majorana") or graph.sites < 3):
        raise InputError(f"--model {name} on {graph.sites} sites cannot be closed into a --ring")
    if name == "random":
        return random_model(graph, rng)
    if name == "solvable":
        if isinstance(graph, Chain):
            return solvable_chain(graph.sites, rng)
        return solvable_lattice(graph, rng)
    values = known | given
    terms = _UNIFORM[name][0](graph, values)
    disorder = 1 + values["disorder"] * rng.uniform(-1, 1, len(terms))
    return Model(list(terms), np.array(list(terms.values())) * disorder)
