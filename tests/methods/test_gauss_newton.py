"""The fit of any forward model, on a toy quench whose data come from the matrix exponential."""

import itertools
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
import reference
import toys
from scipy.sparse import csr_array
from scipy.stats import kstest

from hpc_mlehl import measurements_from_means, measurements_from_shots
from hpc_mlehl.measurements.formats import ansatz_file
from hpc_mlehl.methods.gauss_newton.learner import GaussNewtonLearner
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.task import Task
from hpc_mlehl.model.parameters import Ties
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.runs.sources import prepared

PAIRS = list(itertools.combinations(range(toys.SITES), 2))
FIELDS = reference.translates(toys.SITES, "X")
LABELS = [*FIELDS, *(f"Z{i} Z{j}" for i, j in PAIRS)]
MEASURED = reference.translates(toys.SITES, *"XYZ", "ZZ", "XX", "YY")
TRUE, TIMES = np.array([0.5, 0.8, 1.3]), (0.3, 0.7)


class PowerLaw:
    """A field h on every site, and J / r^α between all."""

    count = 3
    distances = np.array([j - i for i, j in PAIRS], float)

    def coefficients(self, parameters):
        field, coupling, exponent = parameters
        return np.append([field] * toys.SITES, coupling / self.distances**exponent)

    def jacobian(self, parameters):
        _, coupling, exponent = parameters
        decay = self.distances**-exponent
        bonds = np.column_stack([0 * decay, decay, -coupling * decay * np.log(self.distances)])
        return csr_array(np.vstack([[[1, 0, 0]] * toys.SITES, bonds]))


TERMS = dict(zip(LABELS, PowerLaw().coefficients(TRUE), strict=True))


def means_at(time, terms=TERMS):
    return reference.means(toys.evolved(terms, time), MEASURED)


def exact(times=TIMES, terms=TERMS):
    return {time: measurements_from_means(MEASURED, means_at(time, terms)) for time in times}


def noisy(random, shots=4000, terms=TERMS):
    drawn = {t: 2 * random.binomial(shots, (1 + means_at(t, terms)) / 2) / shots - 1 for t in TIMES}
    return {t: measurements_from_means(MEASURED, m, shots=shots) for t, m in drawn.items()}


def raw(random, shots=4000):
    """All sites along X, Y or Z, so that many means share their shots."""
    bits = (np.arange(16)[:, None] >> np.arange(toys.SITES)[::-1]) & 1
    axes = [np.linalg.eigh(reference.SIGMA[letter])[1][:, ::-1] for letter in "XYZ"]
    turns = [reduce(np.kron, [axis] * toys.SITES) for axis in axes]
    recipes, sets = np.repeat(np.arange(3), 16)[:, None] * np.ones(toys.SITES, int), {}
    for time in TIMES:
        rho = toys.evolved(TERMS, time)
        counts = [random.multinomial(shots, (u.conj().T @ rho @ u).diagonal().real) for u in turns]
        shot = measurements_from_shots(np.tile(bits, (3, 1)), recipes, counts=np.ravel(counts))
        sets[time] = prepared(shot, Settings.checked({"ansatz": MEASURED}))[0]
    return sets


def fit(sets, parametrisation=None, labels=LABELS, start=None, model=(), **options):
    """The last state, and the findings."""
    ansatz, times = ansatz_file.listed(labels, None), iter(sets)
    options = FitOptions.checked(options)
    task = Task(tuple(sets.values()), ansatz, parametrisation or PowerLaw(), options)
    learner = GaussNewtonLearner(
        task,
        lambda data_set: toys.TaylorQuench(ansatz.operators, data_set, next(times), **dict(model)),
        "taylor",
        start,
    )
    state = learner.begin()
    while state.status == "running":
        state = learner.advance(state)
    return state, learner.assess(state)


@pytest.mark.parametrize("steepness", [0.4, 1, 5])
def test_a_formula_is_fitted_to_two_data_sets_within_the_tolerance_by_rough_slopes(steepness):
    state, _ = fit(exact(), model={"steepness": steepness}, tol=1e-6)
    assert state.status == "converged"
    assert reference.distance(PowerLaw().coefficients(state.best), TERMS) < 1e-6
    assert 4 < state.accuracies[0] <= state.accuracies[1] < 20  # the later time needs more


def test_a_model_that_cannot_be_refined_stalls_on_its_own_error():
    state, _ = fit(exact(), model={"orders": (4, 6)}, tol=1e-6)
    assert (state.status, state.cause) == ("stalled", "taylor")
    missed = reference.distance(PowerLaw().coefficients(state.best), TERMS)
    assert 1e-6 < missed < state.best_report.errors.total


def test_a_false_minimum_is_not_called_converged():
    state, _ = fit(exact([0.7]), start=np.array([4.5, 0.8, 1.3]), model={"orders": (60, 60)})
    assert reference.distance(state.best, TRUE) > 1
    assert (state.status, state.cause) == ("stalled", "misfit")


@pytest.mark.parametrize("shots", [None, 10**12])
def test_another_hamiltonian_with_the_same_means_is_not_called_converged(shots):
    """Only its own terms are measured, at one time, so the fit meets every mean at any root."""
    labels = reference.translates(toys.SITES, "X", "ZZ")
    terms = {label: 0.5 if "X" in label else -0.5 for label in labels}
    means = reference.means(toys.evolved(terms), labels)
    sets = {toys.TIME: measurements_from_means(labels, means, shots=shots)}
    state, _ = fit(sets, Ties(np.arange(7), np.ones(7)), labels, tol=1e-5)
    found = toys.evolved(dict(zip(labels, state.best, strict=True)))
    assert reference.means(found, labels) == pytest.approx(means, abs=1e-4)
    assert reference.distance(state.best, terms) > 0.05
    assert (state.status, state.cause) == ("stalled", "unchecked")


def test_an_open_direction_is_named_and_a_prior_closes_it():
    """Fields alone turn each spin on its own, so nothing that is measured sees the last one."""
    terms, measured = dict.fromkeys(FIELDS, 0.5), reference.translates(3, *"YZ")
    means = reference.means(toys.evolved(terms), measured)
    sets = {toys.TIME: measurements_from_means(measured, means, shots=10**6)}
    free = Ties(np.arange(4), np.ones(4))
    state, findings = fit(sets, free, FIELDS)
    assert (state.status, state.cause) == ("stalled", "open")
    assert findings.summary == {"open_terms": ["X3"]}
    assert findings.variances is None

    state, findings = fit(sets, free, FIELDS, prior=2.0, tol=1e-4)
    assert state.status == "converged"
    assert state.best == pytest.approx([0.5, 0.5, 0.5, 0], abs=1e-3)
    assert findings.variances[3] == pytest.approx(4, rel=1e-4)


@pytest.mark.parametrize("drawn", [noisy, raw])
def test_error_bars_cover_the_truth_and_p_values_are_uniform(drawn):
    random, sigmas, p_values = np.random.default_rng(1), [], []
    for _ in range(60):
        state, findings = fit(drawn(random), start=TRUE, tol=1e-3)
        assert state.status == "converged"
        missed = PowerLaw().coefficients(state.best) - PowerLaw().coefficients(TRUE)
        sigmas.append((missed / np.sqrt(findings.variances))[[0, 4, 6]])
        p_values.append(findings.summary["goodness_of_fit"]["p_value"])
    assert np.sqrt(np.mean(np.square(sigmas), axis=0)) == pytest.approx([1, 1, 1], abs=0.25)
    assert kstest(p_values, "uniform").pvalue > 0.01


def test_shared_shots_change_the_error_bars():
    sets = raw(np.random.default_rng(2))
    apart = {time: replace(data, correlations=None) for time, data in sets.items()}
    shared, independent = (fit(own, start=TRUE)[1].variances for own in (sets, apart))
    assert abs(shared / independent - 1).max() > 0.2


def test_a_missing_term_fails_the_fit_test():
    _, findings = fit(noisy(np.random.default_rng(3), terms=TERMS | {"Z1": 0.15}))
    assert findings.summary["goodness_of_fit"]["p_value"] < 1e-4
