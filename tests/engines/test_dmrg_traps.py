"""Chains on which plain two-site sweeps settle in the wrong state."""

import numpy as np
import pytest
import reference

from hpc_mlehl.engines.ground import dmrg_sweeps
from hpc_mlehl.engines.ground.levels import LevelRequest, System
from hpc_mlehl.engines.ground.registry import load_pure_engine
from hpc_mlehl.operators.text import parse_operators


def uniform(value, *patterns, sites=7):
    return dict.fromkeys(reference.translates(sites, *patterns), value)


def disordered(scale, *patterns, seed=0, sites=7):
    return reference.random_terms(reference.translates(sites, *patterns), seed, scale)


TRAPS = {
    "second neighbours": uniform(-1.0, "XIX", "Z"),
    "third neighbours": uniform(1.0, "XIIX", "ZIIZ") | disordered(0.5, "Z"),
    "three sites": uniform(1.0, "XZX") | disordered(0.5, "Z"),
    "weak and far": uniform(1.0, "Z") | uniform(1e-4, "XIX"),
    "domains": uniform(-1.0, "ZZ") | disordered(0.1, "Z"),
    "domains along y": uniform(-1.0, "YY") | disordered(0.1, "Y") | uniform(0.2, "X"),
    "glass": disordered(1, "ZZ", "ZIZ", "Z"),
}


def levels_of(terms, warm_start=(), least=1):
    engine = load_pure_engine("dmrg", System.of(parse_operators([*terms])))
    return engine.levels(
        np.array([*terms.values()]), LevelRequest(1e-9, 1e-6, 64, warm_start, least)
    )


def energies_of(terms):
    return np.linalg.eigvalsh(reference.hamiltonian(terms))


def polarised(sites):
    return (np.array([0.0, 1.0]).reshape(1, 2, 1),) * sites


@pytest.mark.parametrize("name", TRAPS)
def test_a_cold_start_finds_the_ground_state(name):
    levels = levels_of(TRAPS[name])
    assert levels.energies[0] == pytest.approx(energies_of(TRAPS[name])[0], abs=1e-9)
    assert levels.error < 1e-6


@pytest.mark.parametrize(
    "terms", [uniform(1.0, "XIX", "Z"), uniform(-1.0, "ZZ") | uniform(-0.01, "Z")]
)
def test_a_warm_start_is_left_if_it_is_a_trap(terms):
    found = levels_of(terms, polarised(7)).energies[0]
    assert found == pytest.approx(energies_of(terms)[0], abs=1e-9)


def test_a_stuck_run_owns_up(monkeypatch):
    monkeypatch.setattr(dmrg_sweeps, "_MIXED_SWEEPS", 1)
    monkeypatch.setattr(dmrg_sweeps, "_MIXER", {"amplitude": 1e-300})
    terms = uniform(1.0, "Z") | uniform(0.1, "XIX")
    levels = levels_of(terms, polarised(7))
    assert levels.energies[0] > energies_of(terms)[0] + 1e-3
    assert levels.error > 0.01


def test_the_excited_level_is_in_the_right_one_of_decoupled_pieces():
    terms = disordered(1, "X", "ZZ", "Z", seed=3, sites=12)
    del terms["Z3 Z4"], terms["Z7 Z8"]
    pieces = [{}, {}, {}]
    for label, value in terms.items():
        factors = [(factor[0], int(factor[1:])) for factor in label.split()]
        pieces[factors[0][1] // 4][" ".join(f"{a}{site % 4}" for a, site in factors)] = value
    lowest, gaps = np.array([np.diff(energies_of(piece)[:2], prepend=0) for piece in pieces]).T
    found = levels_of(terms, least=2).energies[:2]
    np.testing.assert_allclose(found, lowest.sum() + np.array([0, gaps.min()]), atol=1e-9)
