"""A quick slice of `tools/studies/awkward.py`, and its solvers against brute force."""

import logging

import awkward
import numpy as np
import pytest
import reference
from awkward_systems import bonds, fields, grid, line
from solvers import Diagonalised, FreeFermions, Transferred, sites_of


def brute_force(terms):
    return reference.means(reference.gibbs(terms, 1), terms)


@pytest.mark.parametrize("sites", [5, 6])
@pytest.mark.parametrize("ends", ["open", "ring", "fields"])
def test_free_fermions_and_diagonalisation(sites, ends):
    edges = line(sites, ends == "ring")
    labels = bonds("Z", edges, 0) | bonds("Y", edges, 0) | fields("X", range(sites), 0)
    terms = reference.random_terms([*labels, *["Z0", f"Z{sites - 1}"] * (ends == "fields")], sites)
    for solver in (FreeFermions, Diagonalised):
        np.testing.assert_allclose(solver(terms).means, brute_force(terms), atol=1e-12)


@pytest.mark.parametrize("solver", [Transferred, Diagonalised])
def test_transfer_matrices_and_shots(solver):
    terms = reference.random_terms([*bonds("Y", grid("triangular", 3, 2, True), 0), "Y1"], 0, 0.5)
    state = solver(terms)
    np.testing.assert_allclose(state.means, brute_force(terms), atol=1e-12)
    spins = 1 - 2 * state.shots("Y" * 6, 40_000, np.random.default_rng(0))
    drawn = [spins[:, sites_of(label)].prod(axis=1).mean() for label in terms]
    np.testing.assert_allclose(drawn, state.means, atol=0.02)


def test_no_run_of_the_slice_converges_to_a_wrong_answer():
    try:
        runs = [awkward.run(seed) for seed in (0, 3, 4, 6, 7, 8, 10, 14, 15, 16, 17, 28)]
    finally:
        logging.disable(logging.NOTSET)
    assert [run["seed"] for run in runs if awkward.is_wrong(run) or run["blamed"]] == []
    assert np.mean([run["status"] == "converged" for run in runs]) >= 0.5
    assert 0.85 < awkward.covered(runs, 2) < 1
