"""How often the truth lies within the error bars of a fit in segments."""

import itertools
import math

import numpy as np
import pytest
import reference
import support

from hpc_mlehl import learn, measurements_from_means, read_measurements

SITES, SIZE, BETA, SHOTS = 96, 32, 0.2, 1000
FAMILIES = [*"XYZ", *map("".join, itertools.product("XYZ", repeat=2))]
STRENGTHS = reference.random_terms(FAMILIES, seed=0, scale=0.5)
TIED = {"tol": 1e-2}  # a fifth of the statistical error, since tied fits are slow


def uniform_terms(sites, strengths=STRENGTHS):
    return {
        t: value for name, value in strengths.items() for t in reference.translates(sites, name)
    }


@pytest.fixture(scope="module")
def uniform_chain(tmp_path_factory):
    """Each term's exact mean."""
    case, terms = tmp_path_factory.mktemp("uniform"), uniform_terms(SITES)
    table = support.write_table(case / "H.csv", operator=[*terms], coefficient=[*terms.values()])
    options = "--beta", BETA, "--engine", "native", "--tol", 1e-6
    support.simulated(case, "--coefficients", table, *options)
    exact = read_measurements(case / "measurements.csv")
    return dict(zip(exact.labels, exact.means, strict=True))


def experiment(means, terms, folder, seed, **options):
    """Each coefficient's error in units of its bar, and the bars."""
    ups = np.random.default_rng(seed).binomial(SHOTS, [(1 + means[label]) / 2 for label in terms])
    data = measurements_from_means([*terms], 2 * ups / SHOTS - 1, shots=SHOTS)
    run = folder / str(seed)
    result = learn(data, BETA, out=run, segment_size=SIZE, engine="native", **options)
    assert result.converged
    assert result.summary["segments"]["count"] == 3
    return (result.coefficients - [*terms.values()]) / result.stderr, result.stderr


def assert_standard_normal(misses):
    """Each figure within three standard deviations of its sampling error."""
    for bars, share in (1, 0.6827), (2, 0.9545):
        spread = math.sqrt(share * (1 - share) / misses.size)
        assert np.mean(abs(misses) <= bars) == pytest.approx(share, abs=3 * spread)
    assert np.mean(misses**2) == pytest.approx(1, abs=3 * math.sqrt(2 / misses.size))


def fisher_information(sites):
    """Of all shots on a short chain about the families' strengths, by diagonalisation."""

    def means(strengths):
        terms = uniform_terms(sites, strengths)
        return reference.means(reference.gibbs(terms, BETA), terms)

    centre, step = means(STRENGTHS), 1e-6
    moved = np.array([means(STRENGTHS | {name: STRENGTHS[name] + step}) for name in FAMILIES])
    slopes = (moved - centre) / step
    return SHOTS * slopes / (1 - centre**2) @ slopes.T


def test_the_bars_of_free_terms_cover_the_truth_also_at_the_seams(uniform_chain, tmp_path):
    terms = uniform_terms(SITES)
    misses = np.array([experiment(uniform_chain, terms, tmp_path, seed)[0] for seed in range(3)])
    assert_standard_normal(misses)
    last_sites = np.array([reference.sites_of([label]) - 1 for label in terms])
    assert_standard_normal(misses[:, np.isin(last_sites, [31, 32, 33, 63, 64, 65])])


def test_the_bars_of_uniform_terms_cover_the_truth_and_are_the_least_possible(
    uniform_chain, tmp_path
):
    """A fit gives only 12 samples, so the Cramér-Rao bound is the sharper check."""
    terms = uniform_terms(SITES)
    rows = [[*terms].index(reference.translates(SITES, name)[0]) for name in FAMILIES]
    fits = [experiment(uniform_chain, terms, tmp_path, n, uniform=True, **TIED) for n in range(2)]
    misses, bars = np.array(fits)[:, :, rows].transpose(1, 0, 2)
    assert_standard_normal(misses)
    five, six = fisher_information(5), fisher_information(6)
    whole = six + (SITES - 6) * (six - five)  # each further site adds the same
    assert bars / np.sqrt(np.linalg.inv(whole).diagonal()) == pytest.approx(1, abs=0.03)


def test_the_bars_of_many_ties_across_segments_cover_the_truth(tmp_path):
    """Free spins in a field that repeats in every segment: many samples from one fit."""
    fields = np.tile(np.random.default_rng(0).uniform(-2, 2, (SIZE, 3)), (SITES // SIZE, 1))
    size = np.linalg.norm(fields, axis=1, keepdims=True)
    labels = [f"{letter}{site}" for site in range(SITES) for letter in "XYZ"]
    means = dict(zip(labels, (-np.tanh(BETA * size) * fields / size).ravel(), strict=True))
    terms, count = dict(zip(labels, fields.ravel(), strict=True)), 3 * SIZE
    ties = np.arange(len(labels)) % count
    ansatz = support.write_table(tmp_path / "ansatz.csv", operator=labels, tie=ties)
    assert_standard_normal(experiment(means, terms, tmp_path, 0, ansatz=ansatz, **TIED)[0][:count])
