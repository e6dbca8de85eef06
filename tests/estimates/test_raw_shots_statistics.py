"""Error bars and the fit test from raw shots, where correlations reach far."""

import itertools
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from awkward_systems import bonds, fields, grid, line
from scipy.sparse import csr_array
from solvers import Diagonalised, FreeFermions, Transferred, sites_of

from hpc_mlehl import learn, load_result, measurements_from_means, resume
from hpc_mlehl.measurements.covariance import Covariance
from hpc_mlehl.methods.clusters.expansion import response

pytestmark = pytest.mark.usefixtures("native_patches")


def shots_file(folder, state, count, letters="Z", seed=0):
    """Also the spins of the last basis."""
    random, lines = np.random.default_rng(seed), ["basis,bitstring,count"]
    for letter in letters:
        bits = state.shots(letter * state.sites, count, random)
        texts = Counter(row.tobytes().decode() for row in (bits + ord("0")).astype(np.uint8))
        lines += [f"{letter * state.sites},{text},{n}" for text, n in texts.items()]
    (path := folder / "shots.csv").write_text("\n".join(lines))
    return path, 1 - 2 * bits


def values_of(terms, spins):
    return np.array([spins[:, sites_of(label)].prod(axis=1) for label in terms])


def worst(result, count):
    return [
        entry["operator"] for entry in result.summary["goodness_of_fit"]["worst_fitted"][:count]
    ]


@pytest.mark.parametrize(
    ("edges", "options", "rtol"),
    [
        (grid("square", 4, 2), {}, 0.02),
        (line(40, False), {"engine": "purification"}, 0.03),
        (grid("square", 12, 2), {"engine": "clusters"}, 0.03),
    ],
)
def test_a_ferromagnet_has_the_error_bars_of_the_inverse_covariance(edges, options, rtol, tmp_path):
    sites = np.max(edges) + 1
    terms = bonds("Z", edges, -0.8 if len(edges) >= sites else -1.6) | fields(
        "Z", range(sites), 0.0
    )
    path, spins = shots_file(tmp_path, Transferred(terms), 20_000)
    result = learn(path, ansatz=list(terms), readout=0, **options)
    wanted = np.sqrt(np.linalg.inv(np.cov(values_of(terms, spins))).diagonal() / len(spins))
    np.testing.assert_allclose(result.stderr, wanted, rtol=rtol)
    assert result.summary["goodness_of_fit"]["p_value"] > 0.01


def test_a_tie_feels_correlations_along_the_whole_chain_also_after_a_resume(tmp_path):
    terms = bonds("Z", line(50, False), -1.8) | fields("Z", range(50), 0.0)
    path, spins = shots_file(tmp_path, Transferred(terms), 10_000)
    options = {"ansatz": list(terms), "readout": 0, "uniform": True, "out": tmp_path / "run"}
    learn(path, max_iterations=0, **options)
    path.unlink()
    result = resume(tmp_path / "run", max_iterations=99)
    values = values_of(terms, spins)
    bound = np.linalg.inv(np.cov([values[:49].sum(axis=0), values[49:].sum(axis=0)])).diagonal()
    np.testing.assert_allclose(result.stderr[[0, -1]], np.sqrt(bound / len(spins)), rtol=0.1)
    assert result.summary["goodness_of_fit"]["p_value"] > 0.01


def test_a_negative_variance_is_reported(tmp_path):
    terms = bonds("Z", line(4, False), -1.5) | fields("Z", range(4), 0.0)
    data = measurements_from_means(list(terms), Transferred(terms).means, shots=np.full(7, 1e4))
    impossible = Covariance(csr_array(np.eye(7) + 0.99 * (np.eye(7, k=1) + np.eye(7, k=-1))))
    result = learn(replace(data, correlations=impossible), out=tmp_path)
    assert result.stderr is None
    assert any(
        "the variance of Z1 came out as -" in text for text in load_result(tmp_path).warnings
    )


@pytest.mark.parametrize("options", [{"uniform": True}, {"fix": "Z0 Z1=-0.3"}])
def test_unconverged_conjugate_gradients_are_reported(options, monkeypatch):
    terms = bonds("Z", line(20, False), -0.3) | fields("Z", range(20), 0.4)
    data = measurements_from_means(list(terms), Transferred(terms).means, shots=np.full(39, 1e6))
    if "fix" in options:  # whose covariances need the response only if the means are correlated
        data = replace(data, correlations=Covariance(csr_array(np.eye(39))))
    monkeypatch.setattr(response, "_MOST_STEPS", 1)
    result = learn(data, engine="clusters", **options)
    assert result.stderr is None
    assert result.status == ("converged" if "fix" in options else "stalled")
    assert any("conjugate gradients" in text or "solved for" in text for text in result.warnings)


def test_pairs_past_the_range_of_the_ansatz_are_tested(tmp_path):
    def within(distance):
        return [(a, b) for a, b in itertools.combinations(range(13), 2) if b - a <= distance]

    terms = bonds("Z", within(3), [0.3 / (b - a) for a, b in within(3)])
    path, _ = shots_file(tmp_path, Transferred(terms), 20_000)
    result = learn(path, ansatz=list(bonds("Z", within(2), 0)), readout=0)
    assert result.summary["goodness_of_fit"]["p_value"] < 1e-9
    assert [np.ptp(sites_of(label)) for label in worst(result, 5)] == [3] * 5


@pytest.mark.parametrize("missing", ["Z5 Z6 Z7", "Z5 Z6 Z7 Z8"])
@pytest.mark.parametrize("options", [{}, {"engine": "clusters"}, {"segment_size": 32}])
def test_strings_of_three_and_four_sites_are_tested(missing, options, tmp_path):
    terms = bonds("Z", line(64, False), -0.3) | fields("Z", range(64), 0.2)
    path, _ = shots_file(tmp_path, Transferred(terms | {missing: 0.15}), 5000)
    result = learn(path, ansatz=list(terms), readout=0, out=tmp_path / "run", **options)
    assert result.summary["goodness_of_fit"]["p_value"] < 1e-4
    assert worst(result, 1) == [missing]


def test_a_transverse_field_shows_although_every_pair_is_fitted(tmp_path):
    terms = (
        bonds("Z", line(6, False), 2.0) | fields("Z", range(6), -2.5) | fields("X", range(6), 1.5)
    )
    path, _ = shots_file(tmp_path, Diagonalised(terms), 100_000)
    pairs = bonds("Z", list(itertools.combinations(range(6), 2)), 0)
    result = learn(path, ansatz=[*pairs, *fields("Z", range(6), 0)], readout=0)
    assert result.summary["goodness_of_fit"]["p_value"] < 1e-6


def test_a_ground_states_shots_are_tested_beyond_the_ansatz(tmp_path):
    terms = bonds("X", line(6, False), -1.0) | fields("Z", range(6), -1.5)
    for extra, fails in (({}, False), ({"X1 X3": -0.25}, True)):
        path, _ = shots_file(tmp_path, Diagonalised(terms | extra, ground=True), 100_000, "XZ")
        result = learn(path, ansatz=list(terms), readout=0, state="ground", uniform=True)
        assert (result.summary["goodness_of_fit"]["p_value"] < 1e-3) == fails
    assert worst(result, 1) == ["X1 X3"]


@pytest.mark.parametrize("options", [{"engine": "clusters"}, {"segment_size": 32}])
def test_a_lone_field_is_not_taken_for_a_missing_term(options, tmp_path):
    """Neither small clusters nor the next segment carry its polarisation to the spins far away."""
    terms = bonds("Z", line(64, False), -1.6) | {"Z10": 1.0}
    path, _ = shots_file(tmp_path, Transferred(terms), 20_000)
    result = learn(path, ansatz=list(terms), readout=0, out=tmp_path / "run", **options)
    assert result.converged
    assert result.summary["goodness_of_fit"]["p_value"] > 0.01


def test_a_field_that_is_missing_everywhere_fails_in_segments_too(tmp_path):
    terms = bonds("Z", line(64, False), -0.6)
    path, _ = shots_file(tmp_path, Transferred(terms | fields("Z", range(64), 0.03)), 5000)
    result = learn(path, ansatz=list(terms), readout=0, out=tmp_path / "run", segment_size=32)
    assert result.summary["goodness_of_fit"]["p_value"] < 1e-6


def test_patches_that_are_too_short_are_not_blamed_on_the_ansatz(tmp_path):
    terms = bonds("Z", line(40, False), -1.6) | fields("Z", [2, 20, 38], 0.8)
    path, _ = shots_file(tmp_path, Transferred(terms), 30_000)
    result = learn(path, ansatz=list(terms), readout=0, engine="exact", patch_size=8)
    assert result.status == "stalled"
    assert result.summary["goodness_of_fit"]["p_value"] > 0.01


def uniform_chain(sites):
    return bonds("Z", line(sites, False), -0.6) | fields("X", range(sites), 0.7)


@pytest.mark.parametrize("engine", ["purification", "clusters"])
@pytest.mark.parametrize("shots", [None, 10**12])
def test_a_loose_tolerance_is_not_blamed_on_the_ansatz(engine, shots):
    terms = uniform_chain(40)
    means, counts = FreeFermions(terms).means, shots and np.full(79, shots)
    if shots:
        means = 2 * np.random.default_rng(0).binomial(counts, (1 + means) / 2) / shots - 1
    data = measurements_from_means(list(terms), means, shots=counts)
    result = learn(data, 1, uniform=True, engine=engine, tol=2e-2)
    assert result.converged
    assert result.warnings == []


@pytest.mark.parametrize("options", [{}, {"engine": "clusters"}, {"segment_size": 32}])
@pytest.mark.parametrize("fault", ["term", "tie"])
def test_exact_means_that_contradict_the_ansatz_draw_a_warning(fault, options, tmp_path):
    terms = uniform_chain(64)
    odd, wrong = (
        ("Y20 Y21", {"ansatz": list(terms)}) if fault == "term" else ("X20", {"uniform": True})
    )
    terms = terms | {odd: 0.4}
    data = measurements_from_means(list(terms), FreeFermions(terms).means)
    result = learn(data, 1, tol=1e-3, out=tmp_path, **wrong, **options)
    assert result.summary["contradiction"]["worst_fitted"][0]["operator"] == odd
    assert any(f"worst fitted are {odd} (" in text for text in result.warnings)
