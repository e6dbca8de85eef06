"""The compiled kernels against their twins in NumPy, and the choice between the two."""

import shutil

import numpy as np
import pytest
import reference
import support
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import hamiltonian_of

from hpc_mlehl.engines.dense.fit import TrustRegion, fit, minimised
from hpc_mlehl.engines.dense.observables import Observables
from hpc_mlehl.engines.dense.packed import gibbs_states
from hpc_mlehl.engines.kernels import choice, sources
from hpc_mlehl.engines.purification.sweep import cooled, swept
from hpc_mlehl.engines.purification.trotter import Staircase
from hpc_mlehl.engines.purification.truncation import Truncation
from hpc_mlehl.interruption import Interrupted, watched_by

needs_kernels = pytest.mark.skipif(bool(choice.why_not_compiled()), reason="nothing is compiled")


def in_both(compute):
    """By the compiled kernels, and in NumPy."""
    with pytest.MonkeyPatch.context() as patch:
        compiled = compute()
        patch.setenv(choice.VARIABLE, "numpy")
        return compiled, compute()


def random_chain(seed, sites, width):
    rng = np.random.default_rng(seed)
    words = {"X", "Y", *("".join(rng.choice(list("XYZ"), k % width + 1)) for k in range(8))}
    labels = reference.translates(sites, *sorted(word for word in words if len(word) <= sites))
    return hamiltonian_of(reference.random_terms(labels, seed))[0]


def random_fits(seed, sites, real, sums):
    """Operators, a batch of coefficients, and their means."""
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.arange(1, 4**sites))[: 3 * sites + 2]
    x, z = codes >> sites, codes % 2**sites
    kept = (np.bitwise_count(x & z) % 2 == 0) | (not real)
    kept[0], z[0] = True, z[0] if kept[0] else 0
    x, z = np.unique([x[kept], z[kept]], axis=1)
    factors = np.linalg.qr(rng.normal(size=(len(x), len(x))))[0][: -(-len(x) // 2)]
    operators = Observables(sites, x, z, factors if sums else np.eye(len(x)))
    thetas = rng.uniform(-0.4, 0.4, (3, len(operators)))
    states, _ = gibbs_states(operators.hamiltonians(thetas, np.float64), operators.real)
    return operators, thetas, operators.means(states)


def test_the_kernels_are_compiled_wherever_there_is_a_compiler():
    assert not choice.why_not_compiled() or choice.numpy_is_asked_for() or not shutil.which("cc")


@needs_kernels
@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.integers(1, 7),
    st.integers(1, 4),
    st.integers(1, 3),
    st.sampled_from([1e-3, 1e-5, 1e-8, 1e-12]),
    st.sampled_from([1, 5, 64]),
)
def test_both_sweep_and_measure_alike(seed, sites, width, steps, threshold, max_bond):
    hamiltonian, truncation = random_chain(seed, sites, width), Truncation.at(threshold, max_bond)
    compiled, plain = in_both(lambda: cooled(Staircase.of(hamiltonian), steps, truncation))
    means = in_both(lambda: compiled.state.means(hamiltonian.strings))
    np.testing.assert_allclose(*means, rtol=0, atol=1e-13)
    # Where two pivots tie, rounding decides what is dropped.
    lost = np.sqrt([compiled.discarded.sum(), plain.discarded.sum()])
    assert lost[0] == pytest.approx(lost[1], rel=0.2, abs=0.3 * threshold)
    allowed = 0.3 * lost[1] + 1e-12
    np.testing.assert_allclose(
        means[0], plain.state.means(hamiltonian.strings), rtol=0, atol=allowed
    )
    assert compiled.state.bonds.max() <= max_bond


@needs_kernels
@given(
    st.integers(0, 10**6),
    st.integers(1, 6),
    st.booleans(),
    st.booleans(),
    st.sampled_from([1e-3, 1e-10]),
    st.booleans(),
)
def test_both_fit_alike(seed, sites, real, sums, tolerance, guessed):
    operators, thetas, means = random_fits(seed, sites, real, sums)
    guesses = operators.inverse_responses(thetas / 2) if guessed else None
    compiled, plain = in_both(lambda: fit(operators, means, thetas / 2, tolerance, guesses))
    assert not compiled.failed.any()
    np.testing.assert_allclose(compiled.thetas, thetas, rtol=0, atol=tolerance)
    np.testing.assert_allclose(plain.thetas, thetas, rtol=0, atol=tolerance)
    np.testing.assert_allclose(compiled.rounding, plain.rounding, rtol=1e-2)


@needs_kernels
@pytest.mark.parametrize("sites", [2, 5])
def test_both_find_means_that_no_state_has(sites):
    operators = Observables(sites, np.array([1, 0]), np.array([0, 1]), np.eye(2))
    means = np.array([[0.6, 0.6], [0.8, 0.8]])
    for found in in_both(lambda: fit(operators, means, 0 * means, 1e-2)):
        assert found.failed.tolist() == [False, True]


@needs_kernels
@given(
    st.integers(0, 10**6),
    st.integers(1, 5),
    st.booleans(),
    st.booleans(),
    st.sampled_from([0, 1, 3]),
)
def test_both_invert_the_response_alike(seed, sites, real, sums, scale):
    operators, thetas, _ = random_fits(seed, sites, real, sums)
    expected = np.linalg.inv([operators.kubo_mori(scale * theta) for theta in thetas])
    for found in in_both(lambda: operators.inverse_responses(scale * thetas)):
        np.testing.assert_allclose(found, expected, atol=1e-3 * abs(expected).max())


@needs_kernels
def test_both_make_a_direction_that_rounding_has_lost_very_soft():
    operators = Observables(2, np.array([0, 0, 1]), np.array([1, 2, 0]), np.eye(3))
    for inverses in in_both(lambda: operators.inverse_responses(np.array([[40.0, 0, 0]]))):
        assert inverses[0, 0, 0] > 1e6
        assert inverses[0, 1, 1] == pytest.approx(1, rel=1e-5)


@needs_kernels
def test_both_refuse_a_state_without_a_norm():
    def sweep():
        with pytest.raises(FloatingPointError) as raised:
            swept(np.zeros(8), np.ones(3, int), np.eye(16)[None], Truncation.at(1e-6, 8))
        return str(raised.value)

    assert in_both(sweep) == ("the purified state lost its norm",) * 2


def long_calls():
    hamiltonian = random_chain(0, 60, 2)
    staircase, truncation = Staircase.of(hamiltonian), Truncation.at(1e-12, 48)
    state, gates = cooled(staircase, 6, truncation).state, np.tile(np.eye(16), (59, 1, 1))
    operators, thetas, means = random_fits(0, 8, False, False)
    return [
        lambda: swept(state.values, state.bonds, gates, truncation),
        lambda: state.means(hamiltonian.strings),
        lambda: minimised(operators, means, 0 * thetas, 1e-8, None, np.float64, TrustRegion()),
    ]


@needs_kernels
def test_a_kernel_can_be_stopped_within_one_call():
    for call in long_calls():
        with watched_by(lambda: True), pytest.raises(Interrupted) as raised:
            call()
        assert any(str(entry.path).endswith(".pyx") for entry in raised.traceback)


@pytest.fixture
def unbuilt(monkeypatch, tmp_path):
    """The kernels' folder, with their sources only."""
    shutil.copy(sources.FOLDER / "sweep.pyx", tmp_path)
    monkeypatch.setattr(sources, "FOLDER", tmp_path)
    monkeypatch.delenv(choice.VARIABLE, raising=False)
    monkeypatch.setattr(choice, "_fault", choice._fault.__wrapped__)
    return tmp_path


def test_without_kernels_a_run_takes_numpy_and_says_so(unbuilt, chain, capsys):
    assert support.mlehl("--version") == 0
    assert "(NumPy kernels" in capsys.readouterr().out
    data, truth, run = chain / "measurements.csv", chain / "truth.csv", unbuilt / "run"
    assert support.mlehl("learn", data, "--beta", 1, "--truth", truth, "--out", run) == 0
    assert capsys.readouterr().err.count("no C compiler worked") == 1
    summary = support.summary(run)
    assert summary["kernels"] == "numpy"
    assert summary["delta_mu"] < summary["tol"]


@needs_kernels
def test_kernels_from_other_sources_are_not_used(unbuilt, capsys):
    (unbuilt / sources.BUILT_FROM).write_text(sources.fingerprint())
    assert support.mlehl("--version") == 0
    assert capsys.readouterr().out.endswith("(compiled kernels)\n")
    (unbuilt / "blas.pxd").write_text("# new")
    assert "sources have changed" in choice.why_not_compiled()
