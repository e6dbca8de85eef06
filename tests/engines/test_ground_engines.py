"""Lanczos and DMRG against full diagonalisation."""

import numpy as np
import pytest
import reference
from systems import SYSTEMS, eigenstates, means_in, symmetric_systems

from hpc_mlehl.engines.ground import sectors
from hpc_mlehl.engines.ground.levels import LevelRequest, System
from hpc_mlehl.engines.ground.registry import load_pure_engine
from hpc_mlehl.operators.text import parse_operators


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("engine", ["lanczos", "matrix-free", "dmrg"])
def test_levels_and_response_match_full_diagonalisation(name, engine, monkeypatch):
    if engine == "matrix-free":
        monkeypatch.setattr(sectors, "_MOST_STORED_ENTRIES", 0)
    terms = reference.random_terms(symmetric_systems(6 if engine == "dmrg" else 8)[name], seed=1)
    solver = load_pure_engine(
        "dmrg" if engine == "dmrg" else "lanczos", System.of(parse_operators([*terms]))
    )
    levels = solver.levels(np.array([*terms.values()]), LevelRequest(1e-9, 1e-8, 64, least=2))
    energies, vectors = eigenstates(terms)
    np.testing.assert_allclose(levels.energies[:2], energies[:2], atol=1e-9)
    np.testing.assert_allclose(levels.diagonals[:, 0], means_in(vectors[:, 0], terms), atol=1e-6)
    known = len(levels.energies)
    sites = reference.sites_of(terms)
    moves = np.array(
        [vectors[:, known:].conj().T @ reference.matrix(k, sites) @ vectors[:, 0] for k in terms]
    )
    exact = 2 * (moves.conj() / (energies[known:] - energies[0]) @ moves.T).real
    ratios = levels.outer_response(np.eye(known)[0]).diagonal() / exact.diagonal()
    assert (0.5 if engine == "dmrg" else 0.95) < ratios.min() <= ratios.max() < 1.001


def test_lanczos_finds_every_copy_of_a_degenerate_level():
    terms = dict.fromkeys([*reference.translates(7, "XY", "ZZ", "YX", "XZ")], 1.0)  # Kramers pairs
    solver = load_pure_engine("lanczos", System.of(parse_operators([*terms])))
    energies = eigenstates(terms)[0]
    found = solver.levels(np.ones(len(terms)), LevelRequest(1e-6, 1e-6, 0)).energies
    assert (
        np.count_nonzero(found < found[0] + 1e-6)
        == np.count_nonzero(energies < energies[0] + 1e-6)
        >= 2
    )
