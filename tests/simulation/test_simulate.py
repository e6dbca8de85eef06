import numpy as np
import pytest
import reference
import support

from hpc_mlehl import read_measurements


def terms_of(case):
    labels = read_measurements(case / "measurements.csv").labels
    return dict(zip(labels, support.column(case / "truth.csv"), strict=True))


@pytest.mark.parametrize(
    "options", [["--model", "random"], ["--model", "solvable"], ["--engine", "purification"]]
)
def test_simulated_means_match_full_diagonalisation(tmp_path, options):
    case = support.simulated(tmp_path, *options, "--sites", 6, "--beta", 1.5)
    terms = terms_of(case)
    assert len(terms) == np.count_nonzero([*terms.values()]) == 12 * 6 - 9
    expected = reference.means(reference.gibbs(terms, 1.5), terms)
    np.testing.assert_allclose(
        support.column(case / "measurements.csv", "mean"), expected, atol=1e-9
    )


def test_a_long_solvable_chain_matches_purification(tmp_path, chain):
    options = ["--coefficients", chain / "truth.csv", "--beta", 1, "--tol", 1e-8]
    purified = support.column(support.simulated(tmp_path, *options) / "measurements.csv", "mean")
    assert abs(purified - support.column(chain / "measurements.csv", "mean")).max() < 1e-8


@pytest.mark.parametrize(
    "noise", [["--noise", 1e-3], ["--shots", 10000], ["--shots", 10000, "--counts"]]
)
def test_noise_has_its_stated_size_and_follows_the_seed(tmp_path, chain, noise):
    options = ["--model", "solvable", "--sites", 48, "--beta", 1, *noise]
    first, again, other = (
        read_measurements(
            support.simulated(tmp_path / name, *options, "--noise-seed", seed) / "measurements.csv"
        )
        for name, seed in [("a", 1), ("b", 1), ("c", 2)]
    )
    assert first.means.tolist() == again.means.tolist() != other.means.tolist()
    exact = support.column(chain / "measurements.csv", "mean")
    top = np.array([0.25 if " " in label else 0.5 for label in first.labels])
    sigma = first.stderr if first.shots is None else np.sqrt((top**2 - exact**2) / first.shots)
    assert np.std((first.means - exact) / sigma) == pytest.approx(1, abs=0.1)


def test_shots_of_a_composite_follow_its_projectors(tmp_path):
    terms = {"X0 X1 + Y0 Y1": 0.4, "Z1": -0.3, "X0": 0.2}
    table = support.write_table(
        tmp_path / "h.csv", operator=[*terms], coefficient=[*terms.values()]
    )
    case = support.simulated(
        tmp_path / "case", "--coefficients", table, "--beta", 1, "--shots", 10**10
    )
    expected = reference.outcome_probabilities(reference.gibbs(terms, 1), "X0 X1 + Y0 Y1")
    counts = support.column(case / "measurements.csv", "count")[:3]
    np.testing.assert_allclose(counts / 1e10, [*expected.values()], atol=3e-5)


def test_a_case_is_never_overwritten(chain, capsys):
    before = support.snapshot(chain)
    assert support.mlehl("simulate", "--sites", 4, "--beta", 1, "--out", chain) == 2
    assert "exists already" in capsys.readouterr().err
    assert support.snapshot(chain) == before
