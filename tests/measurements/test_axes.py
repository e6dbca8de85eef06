"""Shots along any axes, drawn here from the Born rule."""

import itertools
from functools import reduce

import numpy as np
import pytest
import reference
import support
from scipy.stats import unitary_group

from hpc_mlehl import InputError, learn, measurements_from_shots, measurements_from_unitaries

TERMS = reference.random_terms(
    reference.translates(3, *"XYZ", *map("".join, itertools.product("XYZ", repeat=2))), 2, 0.3
)
RATES = {"flip_0_to_1": 0.02, "flip_1_to_0": 0.06}
RHO = reference.gibbs(TERMS, 1.0)
BITS = np.array(list(itertools.product((0, 1), repeat=3)))


def haar(settings, rng):
    return unitary_group.rvs(2, 3 * settings, rng).reshape(settings, 3, 2, 2)


def drawn(unitaries, shots, rng, states=None):
    turns = np.ones((len(unitaries), 1, 1))
    for own in np.swapaxes(unitaries, 0, 1):
        turns = np.einsum("sab,scd->sacbd", turns, own).reshape(len(own), 2 * turns.shape[1], -1)
    states = RHO if states is None else states
    chances = (turns @ states * turns.conj()).sum(axis=2).real
    draws = rng.random((len(turns), shots, 1))
    return BITS[(draws > chances.cumsum(axis=1)[:, None, :-1]).sum(axis=2)]


def misread(bits, rng):
    return bits ^ (rng.random(bits.shape) < np.where(bits, 0.06, 0.02))


def scores(data, **options):
    result = learn(data, 1.0, ansatz=list(TERMS), **options)
    return (result.coefficients - list(TERMS.values())) / result.stderr


@pytest.mark.parametrize(("settings", "shots"), [(15, 4000), (200, 100), (1500, 1)])
def test_the_error_bars_cover_the_truth(settings, shots):
    rng, found = np.random.default_rng(settings), []
    for _ in range(20):
        unitaries = haar(settings, rng)
        found.append(scores(measurements_from_unitaries(unitaries, drawn(unitaries, shots, rng))))
    assert np.std(found) == pytest.approx(1, abs=0.1)


def test_the_error_bars_allow_for_what_a_settings_shots_share():
    """Each setting sees a state of its own, scattered about the one that is wanted."""
    rng, found = np.random.default_rng(5), []
    strings = np.array([reference.matrix(label, 3) for label in TERMS])
    for _ in range(20):
        unitaries = haar(80, rng)
        states = RHO + np.tensordot(rng.uniform(-0.1, 0.1, (80, len(TERMS))), strings, 1) / 8
        found.append(
            scores(measurements_from_unitaries(unitaries, drawn(unitaries, 1000, rng, states)))
        )
    assert np.std(found) == pytest.approx(1, abs=0.1)


def test_misread_bits_are_corrected():
    rng, found = np.random.default_rng(6), []
    for _ in range(20):
        unitaries = haar(100, rng)
        bits = misread(drawn(unitaries, 400, rng), rng)
        found.append(scores(measurements_from_unitaries(unitaries, bits), readout=RATES))
    assert np.std(found) == pytest.approx(1, abs=0.1)


def test_the_calibrations_noise_is_that_of_finite_differences():
    rng = np.random.default_rng(7)
    unitaries = haar(40, rng)
    data = measurements_from_unitaries(unitaries, misread(drawn(unitaries, 1000, rng), rng))
    plain, noisy = (learn(data, readout=RATES | extra, tol=1e-7) for extra in ({}, {"shots": 600}))
    variances = plain.stderr**2
    for (name, rate), site in itertools.product(RATES.items(), np.eye(3)):
        moved = learn(data, readout=RATES | {name: rate + 1e-4 * site}, tol=1e-7)
        variances += (moved.coefficients - plain.coefficients) ** 2 / 1e-8 * rate * (1 - rate) / 600
    assert (noisy.stderr / plain.stderr).max() > 1.1
    np.testing.assert_allclose(noisy.stderr, np.sqrt(variances), rtol=0.01)


def test_pauli_bases_as_unitaries_give_the_same_fit():
    to_z = np.array([np.linalg.eigh(-reference.SIGMA[a])[1].conj().T for a in "XYZ"])
    recipes = np.array(list(itertools.product(range(3), repeat=3)))
    bits = drawn(to_z[recipes], 500, np.random.default_rng(0))
    by_axes = learn(measurements_from_unitaries(to_z[recipes], bits), 1.0)
    by_bases = learn(measurements_from_shots(bits.reshape(-1, 3), recipes.repeat(500, 0)), 1.0)
    np.testing.assert_allclose(by_axes.coefficients, by_bases.coefficients, atol=1e-5)
    np.testing.assert_allclose(by_axes.stderr, by_bases.stderr, rtol=0.06)


def test_too_few_settings_are_refused():
    rng = np.random.default_rng(0)
    unitaries = haar(8, rng)
    with pytest.raises(InputError, match="the 8 settings do not determine the term 'X0 X1'"):
        learn(measurements_from_unitaries(unitaries, drawn(unitaries, 10, rng)))


def test_simulated_settings_follow_the_born_rule(tmp_path):
    support.write_table(tmp_path / "h.csv", operator=list(TERMS), coefficient=list(TERMS.values()))
    options = ["--coefficients", tmp_path / "h.csv", "--beta", 1, "--unitaries", 30]
    case = support.simulated(tmp_path / "case", *options, "--shots", 4000)
    with np.load(case / "measurements.npz") as archive:
        turns, bits = [reduce(np.kron, u) for u in archive["unitaries"]], archive["bits"]
    expected = 4000 * np.array([(u @ RHO @ u.conj().T).diagonal().real for u in turns])
    counts = np.array([np.bincount(row, minlength=8) for row in bits @ [4, 2, 1]])
    assert np.std((counts - expected) / np.sqrt(expected)) < 1.1
    assert np.std(scores(case / "measurements.npz")) < 1.5


def test_a_term_on_a_site_that_the_shots_lack_is_refused():
    rng = np.random.default_rng(8)
    data = measurements_from_unitaries(haar(40, rng), rng.integers(2, size=(40, 5, 3)))
    with pytest.raises(InputError, match="the shots have no site 4"):
        learn(data, ansatz=["Z0", "Z2 Z4"])
