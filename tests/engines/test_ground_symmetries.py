"""The sectors that Lanczos leaves out, and the responses, against full diagonalisation."""

import numpy as np
import pytest
import reference
import scipy.linalg
from scipy.sparse import coo_array, vstack
from systems import eigenstates

from hpc_mlehl.engines.ground import krylov, sector_search, sectors
from hpc_mlehl.engines.ground.levels import LevelRequest, System
from hpc_mlehl.engines.ground.registry import load_pure_engine
from hpc_mlehl.methods.ground.linearisation import response_of
from hpc_mlehl.operators.text import parse_operators


def bonds(sites, letters, steps=(1, 2)):
    pairs = [(i, i + step) for step in steps for i in range(sites - step)]
    return [" + ".join(f"{a}{i} {a}{j}" for a in letters) for i, j in pairs]


def chiralities(sites):
    signs = {"XYZ": "+", "YZX": "+", "ZXY": "+", "XZY": "-", "YXZ": "-", "ZYX": "-"}
    return [
        " ".join(f"{s} {a}{i} {b}{i + 1} {c}{i + 2}" for (a, b, c), s in signs.items())[2:]
        for i in range(sites - 2)
    ]


def dense(label, sites):
    parts = label.replace(" - ", " + -").split(" + ")
    return sum((-1) ** ("-" in p) * reference.matrix(p.lstrip("-"), sites) for p in parts)


# The terms, the range of their coefficients, and how many sectors hold every level.
MODELS = {
    "antiferromagnet": (bonds(8, "XYZ"), (0.5, 1.5), 2),
    "mixed signs": (bonds(8, "XYZ"), (-1.5, 1), 2),
    "ferromagnet": (bonds(8, "XYZ"), (-2.5, -1.5), 2),
    "odd and chiral": (bonds(7, "XYZ") + chiralities(7), (-1, 1.5), 1),
    "xxz": (bonds(8, "XY") + bonds(8, "Z"), (-1, 1), 6),
    "fields along x": (bonds(9, "XYZ") + reference.translates(9, "X"), (0, 3), 10),
    "xyz": (reference.translates(8, "XX", "YY", "ZZ", "ZIZ"), (-1, 1), 4),
    "odd xyz": (reference.translates(9, "XX", "YY", "ZZ", "ZIZ"), (-1, 1), 1),
    "classical": (reference.translates(8, "ZZ", "ZIZ"), (-1, 1), 6),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("stored", [True, False])
def test_levels_means_and_response_are_those_of_the_whole_space(name, stored, monkeypatch):
    monkeypatch.setattr(sector_search, "_DENSE_STATES", 8)
    if stored:
        monkeypatch.setattr(sector_search, "_SINGLE_STATES", 0)
    else:
        monkeypatch.setattr(sectors, "_MOST_STORED_ENTRIES", 0)
        monkeypatch.setattr(krylov, "_BASIS_BYTES", 4000)
    labels, span, distinct = MODELS[name]
    system = System.of(parse_operators(labels))
    assert len(sectors.DistinctSectors(system).each) == distinct
    theta = np.random.default_rng(1).uniform(*span, len(labels))
    matrices = vstack([coo_array(dense(label, system.sites).reshape(1, -1)) for label in labels])
    shape = (2**system.sites,) * 2
    energies = np.linalg.eigvalsh((theta @ matrices).reshape(shape))
    levels = load_pure_engine("lanczos", system).levels(theta, LevelRequest(0.5, 1e-7, 0, least=3))
    known = len(levels.energies)
    np.testing.assert_allclose(levels.energies, energies[:known], atol=1e-9)
    assert levels.next_energy == pytest.approx(energies[known], abs=1e-2)

    temperature, step = 0.02, np.random.default_rng(2).normal(size=len(theta))

    def means(at):
        energies, vectors = np.linalg.eigh((at @ matrices).reshape(shape))
        weights = np.exp((energies[0] - energies) / temperature)
        state = vectors * (weights / weights.sum()) @ vectors.conj().T
        return (matrices @ state.T.ravel()).real

    found = levels.diagonals @ levels.weights(temperature)
    np.testing.assert_allclose(found, means(theta), atol=1e-7)
    slope = (means(theta - 1e-5 * step) - means(theta + 1e-5 * step)) / 2e-5
    error = np.linalg.norm(response_of(levels, temperature) @ step - slope)
    assert error < 0.02 * np.linalg.norm(slope) + 1e-6


def test_a_sweep_of_the_field_never_misses_a_change_of_sector():
    labels = [*bonds(8, "XYZ", [1]), " + ".join(reference.translates(8, "Z"))]
    engine = load_pure_engine("lanczos", System.of(parse_operators(labels)))
    matrices = np.array([dense(label, 8).real for label in labels])
    for field in np.random.default_rng(0).uniform(-5, 5, 20):
        theta = np.append(np.ones(7), field)
        lowest = np.linalg.eigvalsh(np.tensordot(theta, matrices, 1))[0]
        assert engine.levels(theta, LevelRequest(0, 1e-6, 0)).energies[0] == pytest.approx(lowest)


def test_high_levels_of_a_crowded_spectrum_come_in_order():
    terms = reference.random_terms(bonds(8, "XY", [1]) + bonds(8, "Z") + ["Z0"], seed=3)
    engine = load_pure_engine("lanczos", System.of(parse_operators([*terms])))
    levels = engine.levels(np.array([*terms.values()]), LevelRequest(100, 1e-6, 0, least=12))
    np.testing.assert_allclose(levels.energies[:12], eigenstates(terms)[0][:12], atol=1e-9)


@pytest.mark.parametrize("letters", [("X", "ZZ", "YZ"), ("X", "Z", "ZZ")])
def test_dmrg_has_the_response_of_lanczos_in_every_direction(letters):
    system = System.of(parse_operators(reference.translates(8, *letters)))
    theta = np.random.default_rng(0).uniform(0.7, 1.3, system.factors.shape[0])
    tangent, request = scipy.linalg.null_space(theta[None]), LevelRequest(0.1, 1e-4, 64)
    exact, ours = (
        tangent.T @ response_of(load_pure_engine(name, system).levels(theta, asked), 0.01) @ tangent
        for name, asked in (
            ("lanczos", request),
            ("dmrg", LevelRequest(0.1, 1e-4, 64, for_error_bars=True)),
        )
    )
    np.testing.assert_allclose(scipy.linalg.eigvalsh(ours, exact), 1, atol=0.03)
