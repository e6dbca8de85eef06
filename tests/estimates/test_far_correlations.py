"""Pieces that agree, and would all be wrong in the same way: rings, far fields and lone loops."""

import numpy as np
import pytest
import reference
import support
from awkward_systems import bonds, fields, grid, line
from solvers import FreeFermions, Transferred

from hpc_mlehl import learn, load_result, measurements_from_means, resume
from hpc_mlehl.methods.clusters.expansion import loops

pytestmark = pytest.mark.usefixtures("native_patches")


def exact(terms, solver=Transferred):
    return measurements_from_means(list(terms), solver(terms).means)


def error_of(result, terms):
    return reference.distance(result.coefficients, terms)


def ising_ring(sites, beta, transverse):
    return bonds("Z", line(sites, True), -beta) | fields("X", range(sites), -beta * transverse)


def assert_stalls_and_says_why(result, terms, words):
    assert result.status == "stalled"
    assert words in result.summary["reason"]
    assert result.summary["tol"] < error_of(result, terms) < result.estimated_error


def test_a_quantum_ring_is_folded_and_resumes_so(tmp_path):
    terms = ising_ring(16, 1.5, 0.3)
    whole = learn(exact(terms, FreeFermions), tol=1e-3)
    assert whole.converged
    assert whole.summary["ring"] == {"folded": True}
    assert error_of(whole, terms) < 1e-3
    learn(exact(terms, FreeFermions), tol=1e-3, max_iterations=whole.iterations - 1, out=tmp_path)
    assert load_result(tmp_path).summary["ring"]["folded"]
    assert resume(tmp_path, max_iterations=99).coefficients.tolist() == whole.coefficients.tolist()


def test_a_ring_that_is_too_costly_to_fold_stalls():
    """The product of the neighbours' correlations round it would be far too small."""
    terms = ising_ring(80, 2.7, 0.55)
    data = exact(terms, FreeFermions)
    assert data.means[0] ** 80 < 1e-3
    result = learn(data, tol=1e-2, max_bond=64)
    assert_stalls_and_says_why(result, terms, "round this ring")
    assert f"--max-bond {result.summary['ring']['max_bond_to_fold']}" in result.summary["reason"]


def test_clusters_do_not_trust_the_neighbours_of_an_ordered_quantum_ring():
    terms = ising_ring(200, 3.8, 0.3)
    result = learn(exact(terms, FreeFermions), tol=3e-2, max_cluster=5)
    assert_stalls_and_says_why(result, terms, "clusters")


def test_a_warm_ring_stays_on_open_patches():
    terms = ising_ring(40, 0.5, 1.0)
    result = learn(exact(terms, FreeFermions))
    assert result.converged
    assert not result.summary["ring"]["folded"]
    assert error_of(result, terms) < 1e-4


@pytest.mark.parametrize("coupling", [-1.9, 1.9])
def test_a_classical_ring(coupling, tmp_path):
    terms = bonds("Z", line(99, True), coupling)
    result = learn(exact(terms))
    assert result.converged
    assert error_of(result, terms) < 1e-4
    assert_stalls_and_says_why(learn(exact(terms), engine="clusters"), terms, "clusters")
    cut = learn(exact(terms), segment_size=33, out=tmp_path)
    assert_stalls_and_says_why(cut, terms, "--segment-size")


def test_a_short_ring_whose_open_patches_never_settle():
    terms = bonds("Z", line(14, True), [-1.5] * 5 + [1.5] + [-1.5] * 8) | fields(
        "Z", range(14), 0.04
    )
    result = learn(exact(terms))
    assert result.converged
    assert error_of(result, terms) < 1e-4


def test_a_ring_whose_sites_are_numbered_at_random():
    numbers = np.random.default_rng(0).permutation(40)
    in_order = bonds("Z", line(40, True), -1.5)
    terms = bonds("Z", numbers[line(40, True)].tolist(), -1.5)
    result = learn(measurements_from_means(list(terms), Transferred(in_order).means), tol=1e-3)
    assert result.converged
    assert error_of(result, terms) < 1e-3


def test_a_loop_that_is_longer_than_the_search_for_loops(monkeypatch):
    monkeypatch.setattr(loops, "_FARTHEST", 30)
    terms = bonds("Z", line(60, True), -1.9)
    assert_stalls_and_says_why(learn(exact(terms), max_cluster=4), terms, "clusters")


def test_a_noisy_ring_is_within_its_errors():
    terms, shots = ising_ring(20, 1.5, 0.25), 10**6
    chances = (1 + FreeFermions(terms).means) / 2
    means = 2 * np.random.default_rng(0).binomial(shots, chances) / shots - 1
    result = learn(measurements_from_means(list(terms), means, shots=np.full(40, shots)))
    assert result.converged
    assert 0.7 < np.std((result.coefficients - [*terms.values()]) / result.stderr, mean=0) < 1.3


def test_simulated_rings_are_rings(tmp_path):
    terms = ising_ring(14, 1.2, 0.2)
    table = support.write_table(
        tmp_path / "h.csv", operator=list(terms), coefficient=[*terms.values()]
    )
    case = support.simulated(tmp_path / "case", "--coefficients", table, "--beta", 1, "--tol", 1e-4)
    means = support.column(case / "measurements.csv", "mean")
    np.testing.assert_allclose(means, FreeFermions(terms).means, atol=1e-4)


FAR_FIELDS = {
    "ends, on clusters first": bonds("Z", line(44, False), -2.1) | fields("Z", [0, 43], 1.7),
    "ends, on patches": bonds("X", line(26, False), -1.4) | fields("X", [0, 25], 1.0),
    "sparse": bonds("Z", line(150, False), -1.5) | fields("Z", range(5, 150, 22), 0.4),
    "of three spins": bonds("Z", line(40, False), -1.6) | {"Z0 Z1 Z2": 0.8, "Z37 Z38 Z39": 0.8},
}


@pytest.mark.parametrize("name", FAR_FIELDS)
def test_fields_that_no_patch_holds_together(name):
    result = learn(exact(terms := FAR_FIELDS[name]))
    assert result.converged
    assert error_of(result, terms) < 1e-4


def test_end_fields_on_a_quantum_chain():
    terms = (
        bonds("Z", line(40, False), -2.0) | fields("X", range(40), -0.6) | fields("Z", [0, 39], 1.0)
    )
    result = learn(exact(terms, FreeFermions), tol=1e-3)
    assert result.converged
    assert error_of(result, terms) < 1e-3


@pytest.mark.parametrize("name", ["ends, on patches", "of three spins"])
def test_clusters_say_that_they_cannot_hold_far_fields(name):
    terms = FAR_FIELDS[name]
    assert_stalls_and_says_why(learn(exact(terms), engine="clusters"), terms, "fields")


def test_one_field_alone_does_not_stall_clusters():
    terms = bonds("Z", line(60, False), -1.5) | {"Z20": 0.5}
    result = learn(exact(terms), engine="clusters")
    assert result.converged
    assert error_of(result, terms) < 1e-4


def test_error_bars_of_far_fields_match_the_exact_response():
    terms, shots = bonds("Z", line(30, False), -2.0) | fields("Z", [0, 29], 0.3), 1e9
    means = Transferred(terms).means
    slopes = [(Transferred(terms | {k: c + 1e-6}).means - means) / 1e-6 for k, c in terms.items()]
    wanted = np.sqrt(np.linalg.inv(slopes) ** 2 @ (1 - means**2) / shots)
    result = learn(measurements_from_means(list(terms), means, shots=np.full(31, shots)))
    np.testing.assert_allclose(result.stderr, wanted, rtol=0.03)


def test_fields_across_a_seam(tmp_path):
    chain = bonds("Z", line(140, False), -1.2)
    terms = chain | fields("Z", [50, 90], 0.9)
    result = learn(exact(terms), segment_size=70, tol=1e-6, out=tmp_path / "near")
    assert result.converged
    assert result.summary["segments"]["margin"] > 16
    assert error_of(result, terms) < 1e-6
    terms = bonds("Z", line(140, False), -2.0) | fields("Z", [10, 130], 0.9)
    result = learn(exact(terms), segment_size=35, out=tmp_path / "far")
    assert_stalls_and_says_why(result, terms, "--segment-size")


def with_a_loop(rows, columns, top, bottom, strong):
    """A square lattice of weak bonds, and strong ones round three columns between two rows."""
    edges = grid("square", rows, columns)
    row, column = np.divmod(edges, columns)
    rim = (
        np.isin(row, [top, bottom]).all(axis=1)
        & (row[:, 0] == row[:, 1])
        & (column <= 2).all(axis=1)
    )
    rim |= np.isin(column, [0, 2]).all(axis=1) & ((row >= top) & (row <= bottom)).all(axis=1)
    inner = ((row > top) & (row < bottom) & (column == 1)).any(axis=1)
    return bonds("Z", edges, np.where(rim, strong, np.where(inner, -0.002, -0.03)))


def test_one_strong_loop_among_many_weak_ones():
    terms = with_a_loop(100, 3, 50, 54, -1.3)
    assert_stalls_and_says_why(learn(exact(terms), tol=1e-2, max_cluster=6), terms, "clusters")


def test_a_loop_that_reaches_past_both_margins(tmp_path):
    terms = with_a_loop(36, 3, 5, 30, -2.2)
    result = learn(exact(terms), tol=1e-2, max_cluster=6, segment_size=54, out=tmp_path)
    assert result.status == "stalled"
    assert 1e-2 < error_of(result, terms) < result.estimated_error


@pytest.mark.parametrize("coupling", [-0.3, 0.5])
def test_loops_that_enclose_sites_are_neither_overrated_nor_underrated(coupling):
    terms = bonds("Z", grid("triangular", 4, 4), coupling)
    result = learn(exact(terms), tol=1e-4, max_cluster=8)
    assert 1 < result.estimated_error / error_of(result, terms) < 15
