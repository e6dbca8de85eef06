"""From files and raw shots on a lattice to the data and the ansatz that a fit gets."""

from functools import reduce
from itertools import combinations

import networkx
import numpy as np
import pytest
from scipy.stats import unitary_group

import hpc_mlehl
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements import bases
from hpc_mlehl.measurements.formats.edge_table import read_lattice
from hpc_mlehl.measurements.formats.reading import (
    measurements_from_means,
    measurements_from_shots,
    measurements_from_unitaries,
)
from hpc_mlehl.model.basis import formulate
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.pauli import PAULI
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.options.config_file import read_config
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.runs.sources import prepared
from hpc_mlehl.storage.folder import RunFolder


def edges_of(name):
    return read_lattice(name)[0].edges


def labels_on(edges):
    fields = [f"{a}{i}" for i in np.unique(edges) for a in "XYZ"]
    return fields + [f"{a}{i} {b}{k}" for i, k in edges for a in "XYZ" for b in "XYZ"]


def table(path, edges):
    path.write_text("a,b\n" + "".join(f"{a},{b}\n" for a, b in edges))
    return str(path)


def prepare(data, **options):
    return prepared(data, Settings.checked(options))


def zero_means(edges):
    return measurements_from_means(labels_on(edges), 0.0)


def sites_of(label):
    return [int(factor[1:]) for factor in label.split()]


def test_an_edge_may_stand_in_both_directions(tmp_path):
    lattice, notes = read_lattice(table(tmp_path / "e.csv", [(7, 3), (3, 7), (3, 20)]))
    assert (lattice.sites.tolist(), lattice.edges.tolist(), notes) == (
        [3, 7, 20],
        [[3, 7], [3, 20]],
        (),
    )
    with pytest.raises(InputError, match=r"line 3.*same site"):
        read_lattice(table(tmp_path / "e.csv", [(0, 1), (2, 2)]))
    with pytest.raises(InputError, match="line 2: #REF! is a spreadsheet's error"):
        read_lattice(table(tmp_path / "e.csv", [("#REF!", 1), (1, 2)]))


def test_a_configured_table_lies_beside_the_configuration(tmp_path):
    for value, wanted in [("e.csv", tmp_path / "e.csv"), ("square:2x3", "square:2x3")]:
        (tmp_path / "c.toml").write_text(f"lattice = '{value}'")
        assert read_config(tmp_path / "c.toml").options == {"lattice": wanted}


@pytest.mark.parametrize(
    ("name", "classes"),
    [("square:3x40", 21), ("square:2x3", 21), ("torus:20x20", 21), ("cubic:6x6x6", 30)],
)
def test_means_imply_their_lattice(name, classes):
    edges = np.random.default_rng(1).permutation(1000)[edges_of(name)]
    for numbered in (edges_of(name), edges):
        data, ansatz = prepare(zero_means(numbered), ansatz="2-local", uniform=True)
        assert sorted(ansatz.labels) == sorted(labels_on(numbered))
        assert ansatz.ties.max() + 1 == classes
        basis = formulate(data, ansatz)[0]
        assert basis.operators.factors.nnz == len(basis.operators) == len(data)


def test_uniform_refuses_a_graph_without_translations():
    with pytest.raises(InputError, match="column 'tie'"):
        prepare(zero_means(np.delete(edges_of("square:6x6"), 20, axis=0)), uniform=True)


def test_chosen_sites_keep_only_their_own_edges():
    data, ansatz = prepare(
        zero_means(edges_of("square:4x4")),
        lattice="square:4x4",
        ansatz="2-local",
        sites="2-4,6,8",
        uniform=True,
    )
    assert ansatz.labels == labels_on([(2, 3), (2, 6), (4, 8)])
    assert data.lattice.edges.tolist() == [[2, 3], [2, 6], [4, 8]]
    assert ansatz.ties.max() + 1 == 21


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda edges: edges + 1, "has the site 9"),
        (lambda edges: edges[edges[:, 1] != 8], "lacks the data's site 8"),
        (lambda edges: [*edges, (0, 4)], "edge 0,4 on which nothing is measured"),
        (lambda edges: edges[1:], "no edge of --lattice joins the sites of 'X0 X1'"),
    ],
)
def test_a_table_that_disagrees_is_refused(tmp_path, change, message):
    edges = edges_of("square:3x3")
    with pytest.raises(InputError, match=message):
        prepare(zero_means(edges), lattice=table(tmp_path / "e.csv", change(edges)))


def test_readout_is_undone_between_far_sites():
    edges = np.random.default_rng(2).permutation(1200)[edges_of("cubic:7x7x7")]
    labels, rng = labels_on(edges), np.random.default_rng(3)
    spin = {label: rng.uniform(-0.5, 0.5) for label in labels if " " not in label}
    recorded = [np.prod([0.9 * spin[f] + 0.04 for f in label.split()]) for label in labels]
    rates = {"flip_0_to_1": 0.03, "flip_1_to_0": 0.07, "shots": 1000}
    data, _ = prepare(measurements_from_means(labels, recorded, shots=1000), readout=rates)
    assert data.operators.strings.offsets is not None
    assert np.allclose(data.means, [np.prod([spin[f] for f in s.split()]) for s in labels])


def test_shots_are_tested_on_second_neighbours_and_correlated_at_any_distance():
    rng, lattice = np.random.default_rng(4), read_lattice("square:3x9")[0]
    recipes = rng.integers(3, size=(3000, 27))
    bits = rng.random((3000, 27)) < rng.uniform(0.1, 0.6, (3000, 1))
    data, ansatz = prepare(measurements_from_shots(bits, recipes), lattice=lattice.name)
    distance = dict(networkx.shortest_path_length(networkx.Graph(lattice.edges.tolist())))
    second = [(a, b) for a, b in combinations(range(27), 2) if distance[a][b] == 2]
    held_out = {label for label, out in zip(data.labels, data.held_out, strict=True) if out}
    assert ansatz.labels == labels_on(lattice.edges)
    pairs = {label for label in held_out if label.count(" ") == 1}
    assert pairs == {label for label in labels_on(second) if " " in label}
    graph, longer = networkx.Graph(lattice.edges.tolist()), [*map(sites_of, held_out - pairs)]
    assert {len(sites) for sites in longer} == {3, 4}
    assert all(networkx.is_connected(graph.subgraph(sites)) for sites in longer)

    def deviations(label):
        sites = sites_of(label)
        rows = (recipes[:, sites] == ["XYZ".index(f[0]) for f in label.split()]).all(axis=1)
        signs = (1 - 2 * bits[:, sites]).prod(axis=1)
        centred = rows * (signs - signs[rows].mean())
        return centred / np.linalg.norm(centred)

    chosen = np.sort(rng.choice(len(data), 150, replace=False))
    vectors = np.array([deviations(data.labels[k]) for k in chosen])
    assert np.allclose(data.correlations.take(chosen).dense(), vectors @ vectors.T, atol=1e-6)


def test_shots_along_any_axes_are_correlated_across_the_lattice():
    rng = np.random.default_rng(5)
    unitaries = unitary_group.rvs(2, 40 * 18, rng).reshape(40, 18, 2, 2)
    bits = rng.integers(2, size=(40, 20, 18))
    unitaries[:, 17], bits[:, :, 17] = unitaries[:, 0], bits[:, :, 0]
    data, _ = prepare(
        measurements_from_unitaries(unitaries, bits), lattice="square:2x9", readout=0.01
    )
    matrix, row = data.correlations.dense(), data.labels.index
    np.testing.assert_allclose(matrix.diagonal(), 1, rtol=1e-5)
    assert matrix[row("Z0"), row("Z17")] == pytest.approx(1, abs=0.01)
    assert abs(matrix[row("Z8"), row("Z9")]) < 0.15


def covers(grid, supports):
    return all(len(np.unique(grid[:, list(s)], axis=0)) == 3 ** len(s) for s in supports)


@pytest.mark.parametrize(
    "name",
    [
        "square:8x8",
        "triangular:9x9",
        "honeycomb:5x8",
        "heavy-hex:5x11",
        "cubic:4x4x4",
        "ring:13",
        "torus:5x7",
        "triangular:6x6:torus",
        "triangular:7x8:torus",
        "cubic:5x5x5:torus",
    ],
)
def test_nine_bases_cover_a_lattice(name):
    lattice = read_lattice(name)[0]
    for grid in (
        bases.for_lattice(lattice, 2),
        bases.for_terms(parse_operators(labels_on(lattice.edges)), 0),
    ):
        assert len(grid) == 9
        assert covers(grid, lattice.edges)


@pytest.mark.parametrize(("sites", "most"), [(5, 15), (12, 15), (14, 21)])
def test_few_more_bases_cover_a_complete_graph(sites, most):
    lattice = Lattice.of(np.array(list(combinations(range(sites), 2))))
    grid = bases.for_lattice(lattice, 2)
    assert len(grid) <= most
    assert covers(grid, lattice.edges)


def test_bases_cover_all_paths_of_three_sites():
    lattice = read_lattice("square:4x4")[0]
    graph, grid = networkx.Graph(lattice.edges.tolist()), bases.for_lattice(lattice, 3)
    assert len(grid) <= 81
    assert covers(grid, [(a, m, b) for m in graph for a, b in combinations(graph[m], 2)])


def test_a_uniform_fit_finds_the_couplings_and_keeps_its_lattice(tmp_path):
    edges, rng = edges_of("square:2x3"), np.random.default_rng(6)
    labels, (field, across, down) = labels_on(edges), (rng.uniform(-0.3, 0.3, n) for n in (3, 9, 9))
    truth = np.concatenate([field] * 6 + [across if b == a + 1 else down for a, b in edges])
    letters = [{int(f[1:]): "IXYZ".index(f[0]) for f in label.split()} for label in labels]
    matrices = np.array([reduce(np.kron, [PAULI[s.get(k, 0)] for k in range(6)]) for s in letters])
    energies, vectors = np.linalg.eigh(np.tensordot(truth, matrices, 1))
    state = (vectors * np.exp(-energies)) @ vectors.conj().T / np.exp(-energies).sum()
    data = measurements_from_means(labels, np.einsum("aij,ji->a", matrices, state).real)
    result = hpc_mlehl.learn(
        data, beta=1, lattice="square:2x3", ansatz="2-local", uniform=True, out=tmp_path / "run"
    )
    assert np.allclose(result.coefficients, truth, atol=1e-4)
    record = RunFolder(tmp_path / "run").load()
    assert "lattice" not in record.settings
    assert record.data.lattice.name == "square:2x3"
    assert np.array_equal(record.data.lattice.edges, edges)
    assert record.data.lattice.coordinates[5].tolist() == [2, 1]
