from itertools import product

import numpy as np
import pytest
from experimenting import built, coefficients, family
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_mlehl import InputError
from hpc_mlehl.experiments.site_map import site_map

HEIGHT = np.sqrt(3) / 2
CELLS = {  # the two steps, and the points of one cell
    "chain": ([1, 0], [0, 0], [[0, 0]]),
    "square": ([1, 0], [0, 1], [[0, 0]]),
    "triangular": ([1, 0], [-0.5, HEIGHT], [[0, 0]]),
    "honeycomb": ([2 * HEIGHT, 0], [HEIGHT, 1.5], [[0, 0], [0, 1]]),
}


def gaps_of(points):
    return np.linalg.norm(points[:, None] - points, axis=2)


def edges_of(points):
    return site_map(None, points, None)[0].lattice.edges.tolist()


@given(st.sampled_from(list(CELLS)), st.integers(2, 5), st.integers(2, 5), st.integers(0, 999))
def test_neighbours_in_any_order_unit_and_direction(kind, rows, columns, seed):
    along, across, cell = map(np.array, CELLS[kind])
    places = product(range(1 if kind == "chain" else rows), range(columns), cell)
    random = np.random.default_rng(seed)
    points = random.permutation([r * across + c * along + point for r, c, point in places])
    expected = np.argwhere(np.triu(np.isclose(gaps_of(points), 1))).tolist()
    shaken = points + random.uniform(-0.03, 0.03, points.shape)
    turn = np.linalg.qr(random.normal(size=(3, 3)))[0][:2]
    assert edges_of(10.0 ** random.integers(-9, 9) * shaken @ turn) == expected


def test_unequal_spacings_give_no_diagonals():
    ladder = [[x, 3 * y] for y in range(2) for x in range(3)]
    assert edges_of(ladder) == [[0, 1], [0, 3], [1, 2], [1, 4], [2, 5], [3, 4], [4, 5]]
    assert edges_of([0, 1, 5, 6]) == [[0, 1], [1, 2], [2, 3]]
    assert edges_of([[0, 0]]) == []


@settings(max_examples=30)
@given(st.sampled_from(["chain", "square", "triangular"]), st.integers(3, 5), st.integers(3, 24))
def test_distances_go_the_shortest_way_round(kind, rows, columns):
    rows, size = (1, columns) if kind == "chain" else (rows, f"{rows}x{columns}")
    sites = site_map(f"{kind}:{size}:torus", None, None)[0]
    along, across, _ = map(np.array, CELLS[kind])
    points = np.array([r * across + c * along for r in range(rows) for c in range(columns)])
    laps = [a * rows * across + b * columns * along for a in range(-6, 7) for b in range(-2, 3)]
    last = np.full(len(points), len(points) - 1)
    expected = np.linalg.norm((points - points[-1])[:, None] + laps, axis=2).min(axis=1)
    assert sites.distances(last, sites.sites) == pytest.approx(expected)


@pytest.mark.parametrize(
    "name", ["square:3x4", "triangular:3x4", "honeycomb:2x4", "heavy-hex:2x4", "cubic:3x3x3"]
)
def test_the_seams_of_a_torus_are_like_its_other_bonds(name):
    sites = site_map(f"{name}:torus", None, None)[0]
    first, second = sites.directed_edges(None).T
    assert sites.distances(first, second) == pytest.approx(1)
    steps = sites.coordinates(second) - sites.coordinates(first)
    inner = np.isclose(np.linalg.norm(steps, axis=1), 1)
    assert (first < second)[inner].all()
    if name.startswith(("square", "triangular", "cubic")):
        assert len(set(np.bincount(first))) == 1


def test_a_formula_picks_neighbours_despite_rounding():
    terms = family("Zi Zj", "r == 1", "pairs"), family("Zi Zj", "-J[r]")
    assert not any(coefficients(built(*terms, lattice="triangular:4x4"), **{"J[1]": 1}).values())


@pytest.mark.parametrize(
    "positions",
    [
        np.array([[0, 0], [3, 4], [6, 8]]),
        [0, 5, 10],
        {2: (0, 6, 8), 0: (0, 0, 0), "1": (0, 3, 4)},
        "site,x,y\n2,6,8\n0,0,0\n1,3,4\n",
        "\ufeffSite;X;Z;note\r\n0;0,0;0;a\r\n1;3,0;4;b\r\n2;6,0;8;c\r\n",
    ],
)
def test_positions_in_any_form(positions, tmp_path):
    if isinstance(text := positions, str):
        (positions := tmp_path / "positions.csv").write_bytes(text.encode())
    found = coefficients(built(family("Zi Zj", "r", "pairs"), positions=positions))
    assert found == {"Z0 Z1": 5, "Z0 Z2": 10, "Z1 Z2": 5}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("site,x,y\n0,0,0\n1,1,0\n2,1,0\n", "sites 1 and 2 are in one place"),
        ("site,x\n0,0\n0,1\n", "line 3: the site '0' stands twice"),
        ("site,x,y\n0,0,0\n1,1,\n", "line 3: the y is missing"),
        ("site,x,y_um\n0,0,0\n1,1,1\n", "name it y"),
        ("site,x\n0,0\n1,1e300\n", "larger unit"),
        ("x,y\n0,0\n1,1\n", "site,x"),
    ],
)
def test_refused_tables_of_positions(text, message, tmp_path):
    (path := tmp_path / "positions.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        site_map(None, path, None)


def test_a_lattice_beside_positions_gives_the_edges():
    experiment = built(family("Zi Zj", "r"), lattice="ring:3", positions=[0, 1, 3])
    assert coefficients(experiment) == {"Z0 Z1": 1, "Z0 Z2": 3, "Z1 Z2": 2}
    assert "straight lines" in experiment.notes[0]
    with pytest.raises(InputError, match="positions lack the lattice's site 0"):
        built(family("Zi", "h"), lattice="chain:2", positions={1: 0, 2: 1})
    with pytest.raises(InputError, match="give positions"):
        built(family("Zi Zj", "r"), lattice=[(0, 1)])
