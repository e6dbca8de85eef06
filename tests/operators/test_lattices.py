"""Named lattices, their recognition and translations, and operators on far sites."""

from itertools import product

import networkx
import numpy as np
import pytest

from hpc_mlehl.errors import InputError, OperatorError
from hpc_mlehl.operators import crystals, graphs, spectra
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.dependence import dependent_operators
from hpc_mlehl.operators.families import strings_on
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.projectors import spectral_features
from hpc_mlehl.operators.recognition import crystal_of, recognised
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.operators.translations import translation_classes

# Each with the sites and the bonds of its unit cell.
CELLS = {
    "square:5x7": (1, 2),
    "triangular:4x5": (1, 3),
    "honeycomb:5x8": (2, 3),
    "heavy-hex:7x15": (5, 6),
    "heavy-hex:2x23": (5, 6),
    "cubic:3x4x5": (1, 3),
    "chain:9:torus": (1, 1),
    "square:5x6:torus": (1, 2),
    "triangular:5x7:torus": (1, 3),
    "honeycomb:6x8:torus": (2, 3),
    "heavy-hex:4x12:torus": (5, 6),
    "cubic:3x5x5:torus": (1, 3),
}


def graph(lattice):
    return networkx.Graph(lattice.edges.tolist())


def shuffled(lattice):
    numbers = np.random.default_rng(0).permutation(3 * len(lattice.sites))
    return Lattice.of(numbers[lattice.edges]), numbers


@pytest.mark.parametrize("closed", [False, True])
def test_grids_are_those_of_networkx(closed):
    for name, shape in {"square:3x5": [5, 3], "cubic:3x4x5": [5, 4, 3]}.items():
        grid = networkx.grid_graph(shape, periodic=closed)
        grid = networkx.convert_node_labels_to_integers(grid, ordering="sorted")
        lattice = crystals.named(name + ":torus" * closed).lattice
        assert lattice.edges.tolist() == sorted(map(sorted, grid.edges))


@pytest.mark.parametrize(
    ("name", "girth"),
    [("square:4x4", 4), ("triangular:4x5", 3), ("honeycomb:5x8", 6), ("heavy-hex:3x9", 12)],
)
def test_bonds_are_the_shortest_distances(name, girth):
    lattice = crystals.named(name).lattice
    distances = np.linalg.norm(lattice.coordinates[:, None] - lattice.coordinates, axis=2)
    assert np.allclose(distances[tuple(lattice.edges.T)], 1)
    assert np.count_nonzero(np.triu(distances < 0.99, 1)) == 0
    assert min(map(len, networkx.minimum_cycle_basis(graph(lattice)))) == girth


@pytest.mark.parametrize(
    "name", ["square:4", "square:0x3", "cubic:9999x9999x9999", "torus:2x5", "honeycomb:3x4:torus"]
)
def test_impossible_names_are_refused(name):
    with pytest.raises(InputError, match="--lattice"):
        crystals.named(name)


@pytest.mark.parametrize("name", CELLS)
def test_translations_follow_the_unit_cell_under_any_numbering(name):
    lattice = crystals.named(name).lattice
    assert recognised(Lattice.of(lattice.edges + 1)).name == name
    other, numbers = shuffled(lattice)
    supports = graphs.local_supports(lattice, 2)
    classes = [
        translation_classes(parse_operators(strings_on(where)), crystal_of(on))
        for on, where in [(lattice, supports), (other, [numbers[list(s)] for s in supports])]
    ]
    sites, bonds = CELLS[name]
    assert classes[0].max() + 1 == 3 * sites + 9 * bonds
    assert np.array_equal(*classes)


def test_a_bond_across_the_seam_keeps_its_direction():
    operators = parse_operators(["X0 Z1", "X3 Z0", "Z0 X1", "X0 Z3", "X0 Z4", "X8 Z0"])
    assert translation_classes(operators, crystals.named("torus:3x4")).tolist() == [
        0,
        0,
        1,
        1,
        2,
        2,
    ]


def test_other_graphs_are_not_recognised():
    edges = crystals.named("square:5x5").lattice.edges.copy()
    edges[7] = 0, 24
    assert recognised(Lattice.of(edges)) is None


def test_chains_are_told_from_lattices():
    def chain(pairs):
        return graphs.form_a_chain(parse_operators([f"Z{a} Z{b}" for a, b in pairs]))

    line = [(k, k + 1) for k in range(15)]
    snake = np.arange(16).reshape(4, 4)
    snake[1::2] = snake[1::2, ::-1]
    square = crystals.named("square:4x4").lattice.edges
    assert chain(line)
    assert chain([*line, (15, 0)])
    assert chain([*line, (3, 9)])
    assert chain(line + [(k, k + 2) for k in range(14)])
    assert not chain(square)
    assert not chain(snake.ravel()[square])


def test_three_local_supports_are_the_parts_of_paths():
    lattice = crystals.named("triangular:3x3").lattice
    g = graph(lattice)
    triples = {
        s
        for s in product(g, repeat=3)
        if s[0] < s[1] < s[2] and networkx.is_connected(g.subgraph(s))
    }
    pairs = {
        (a, b) for a, b in product(g, g) if a < b and networkx.shortest_path_length(g, a, b) <= 2
    }
    assert set(graphs.local_supports(lattice, 3)) == {(a,) for a in g} | pairs | triples


def test_far_sites_keep_their_letters():
    labels = ["X0 Z5000", "Z5000 X0", "Z0 X5000", "X0 Z1", "Y70 Z900 X3", "X0 Z5001"]
    operators = parse_operators(labels, Arrangement())
    texts = np.array(operators.string_labels())[operators.factors.indices]
    assert texts.tolist() == [
        "X0 Z5000",
        "X0 Z5000",
        "Z0 X5000",
        "X0 Z1",
        "X3 Y70 Z900",
        "X0 Z5001",
    ]
    assert (operators.stop - operators.start).tolist() == [5001, 5001, 5001, 2, 898, 5002]
    assert operators.letters_and_sites()[0].shape == (5, 3)
    assert dependent_operators(operators) == {1: {0: 1.0}}
    assert operators.take(np.array([3])).strings.offsets is None
    with pytest.raises(OperatorError, match="twice"):
        parse_operators(["X0 Z90 Y0"])


def test_a_sum_on_far_sites_has_the_projectors_of_a_near_one():
    found = []
    for b in (1, 400):
        labels = [f"X0 X{b} + Y0 Y{b} + Z0 Z{b}", f"Z0 + Z{b}"]
        operators = parse_operators(labels, Arrangement())
        offsets, values = spectra.eigenvalues(operators)
        assert np.allclose(values, [-3, 1, -2, 0, 2])
        features, _, slopes = spectral_features(operators, offsets, values)
        names = [label.replace(str(b), "1") for label in features.string_labels()]
        found.append((slopes @ features.factors).toarray()[:, np.argsort(names)])
    assert np.allclose(*found)
