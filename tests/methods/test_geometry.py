"""Rings and ladders, against transfer matrices of classical spins in a turned frame."""

import itertools

import numpy as np
import pytest
import reference
import support

from hpc_mlehl import learn, measurements_from_means


def classical_means(terms, sites):
    """For commuting terms, all of them products of one letter."""
    spins = np.array(list(itertools.product([1, -1], repeat=sites)), dtype=np.int8)
    values = np.array(
        [
            sum(
                spins[:, [int(f[1:]) for f in part.split()]].prod(axis=1)
                for part in label.split(" + ")
            )
            for label in terms
        ]
    )
    weights = np.exp(-np.array([*terms.values()]) @ values)
    return values @ weights / weights.sum()


RING = [f"Y{i} Y{(i + 1) % 18}" for i in range(18)] + [
    f"Y{i} + Y{(i + 1) % 18}" for i in range(1, 18, 2)
]
LADDER = [f"X{i} X{i + 1}" for i in range(15) if i != 7] + [f"X{i} X{i + 8}" for i in range(8)]


@pytest.mark.parametrize(("labels", "sites"), [(RING, 18), (LADDER, 16)], ids=["ring", "ladder"])
def test_the_geometry_follows_from_the_operators(labels, sites):
    terms = reference.random_terms(labels, seed=0, scale=0.25)
    result = learn(measurements_from_means(labels, classical_means(terms, sites)), 1.0, tol=1e-4)
    assert result.converged
    assert result.summary["widest_term"] <= 4
    assert reference.distance(result.coefficients, terms) < 1e-4
    np.testing.assert_allclose(
        result.predict(labels[-2:]), classical_means(terms, sites)[-2:], atol=1e-4
    )


@pytest.mark.usefixtures("native_patches")
def test_a_quantum_ring_has_no_special_site(tmp_path):
    options = ["--model", "mixed-field-ising", "--sites", 40, "--beta", 0.3]
    ring = support.simulated(tmp_path / "ring", *options, "--ring")
    bulk = support.column(
        support.simulated(tmp_path / "open", *options) / "measurements.csv", "mean"
    )
    means = support.column(ring / "measurements.csv", "mean").reshape(3, 40)
    np.testing.assert_allclose(means - bulk[[20, 60, 100], None], 0, atol=1e-8)
    for uniform in (False, True):
        result = learn(ring / "measurements.csv", 0.3, tol=1e-6, uniform=uniform)
        assert result.converged
        assert reference.distance(result.coefficients, support.column(ring / "truth.csv")) < 1e-6


def test_any_small_graph_is_diagonalised(tmp_path):
    labels = [f"{a}{i} {a}{j}" for a in "XZ" for i, j in itertools.combinations(range(6), 2)]
    terms = reference.random_terms(labels, seed=0, scale=0.3)
    result = learn(support.exact_data(tmp_path, terms, 1), 1.0, tol=1e-9)
    assert reference.distance(result.coefficients, terms) < 1e-9


def test_a_lattice_of_nine_sites(tmp_path):
    bonds = {
        tuple(sorted((s, t))) for s in range(9) for t in ((s + 3) % 9, s // 3 * 3 + (s + 1) % 3)
    }
    labels = [
        *(f"{a}{i} {b}{j}" for i, j in sorted(bonds) for a, b in ("XY", "ZZ")),
        *reference.translates(9, "X"),
    ]
    terms = reference.random_terms(labels, seed=0, scale=0.4)
    result = learn(support.exact_data(tmp_path, terms, 1), 1.0, tol=1e-7)
    assert (result.status, result.summary["engine"]) == ("converged", "exact")
    assert result.iterations < 15
    assert reference.distance(result.coefficients, terms) < 1e-7


@pytest.mark.parametrize("uniform", [False, True])
@pytest.mark.parametrize(("coupling", "field"), [(-1.5, 0.03), (-3.0, 0.01)])
@pytest.mark.usefixtures("native_patches")
def test_a_long_correlation_length_does_not_hide_the_cut_off(uniform, coupling, field):
    """Neighbouring patches of a uniform ferromagnet agree at their seam, and are both wrong."""
    sites, spins = 200, np.array([1, -1])
    transfer = np.exp(-coupling * np.outer(spins, spins) - field * spins)
    left, right = [np.exp(-field * spins)], [np.ones(2)]
    for _ in range(sites - 1):
        left.append(left[-1] @ transfer / left[-1].sum())
        right.insert(0, transfer @ right[0] / right[0].sum())
    fields = [(a * b) @ spins / (a @ b) for a, b in zip(left, right, strict=True)]
    bonds = [
        (a * spins) @ transfer @ (b * spins) / (a @ transfer @ b)
        for a, b in zip(left, right[1:], strict=False)
    ]
    data = measurements_from_means(reference.translates(sites, "Z", "ZZ"), fields + bonds)
    result = learn(data, 1.0, tol=1e-3, uniform=uniform)
    error = reference.distance(result.coefficients, [field] * sites + [coupling] * (sites - 1))
    assert result.converged
    assert error < 1e-3
