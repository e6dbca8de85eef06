import numpy as np
import pytest
import reference
import support
from scipy.sparse.linalg import eigsh
from systems import SYSTEMS, eigenstates, means_in, model_terms

from hpc_mlehl import InputError, learn, measurements_from_means, resume


def ground_data(terms, labels=None):
    labels = labels or [*terms]
    return measurements_from_means(labels, means_in(eigenstates(terms)[1][:, 0], labels))


def up_to_scale(result, terms):
    scale = np.linalg.norm([*terms.values()]) / np.linalg.norm(result.coefficients)
    return reference.distance(scale * result.coefficients, terms)


def sparse_exchange(label):
    """S·S = swap/2 − 1/4, and the swap of two sites is a transposition."""
    i, j = (int(factor[2:]) for factor in label.split()[:2])
    return lambda psi: psi.reshape((2,) * 12).swapaxes(i, j).ravel()


@pytest.mark.parametrize(
    ("model", "engine"),
    [
        (["--model", "majorana", "--sites", 8, "--parameter", "t=0.5"], "lanczos"),
        (["--model", "majorana", "--sites", 8, "--parameter", "t=1.5"], "lanczos"),
        (["--model", "xxz", "--sites", 8, "--ring", "--parameter", "disorder=0.3"], "lanczos"),
        (
            ["--model", "transverse-field-ising", "--sites", 6, "--parameter", "disorder=0.3"],
            "dmrg",
        ),
    ],
)
def test_a_ground_state_gives_its_hamiltonian_up_to_scale(tmp_path, model, engine):
    terms = model_terms(tmp_path, *model, "--state", "ground")
    data = ground_data(terms)
    np.testing.assert_allclose(
        support.column(tmp_path / "measurements.csv", "mean"), data.means, atol=1e-9
    )
    result = learn(data, state="ground", engine=engine)
    assert result.converged
    assert result.iterations < 30
    assert up_to_scale(result, terms) < (1e-6 if engine == "lanczos" else 1e-4)
    assert np.mean(result.coefficients**2) == pytest.approx(1)


def test_the_chiral_model_on_a_small_torus(tmp_path):
    options = [
        "--model",
        "triangular",
        "--sites",
        12,
        "--parameter",
        "disorder=0.1",
        "--state",
        "ground",
    ]
    terms = model_terms(tmp_path, *options)
    label, value = next(iter(terms.items()))
    result = learn(tmp_path / "measurements.csv", state="ground", fix=f"{label}={value}")
    assert result.converged
    assert result.coefficients[0] == pytest.approx(value)
    # So small a torus leaves directions free, so the state is compared rather than H.
    assert result.summary["free_directions"]
    matrix = result.to_sparse()
    start = np.random.default_rng(0).normal(size=matrix.shape[0])
    psi = eigsh(matrix, 1, which="SA", v0=start)[1][:, 0]
    bonds = [sparse_exchange(label) for label in result.operators[:6]]
    expected = support.column(tmp_path / "measurements.csv", "mean")[:6]
    np.testing.assert_allclose(
        [np.vdot(psi, swap(psi)).real / 2 - 0.25 for swap in bonds], expected, atol=1e-7
    )


def test_a_conserved_quantity_is_reported_as_a_free_direction():
    terms = reference.random_terms(SYSTEMS["total spin"], seed=2)
    result = learn(ground_data(terms), state="ground")
    (direction,) = result.summary["free_directions"]
    assert all(direction[f"Z{site}"] == pytest.approx(1, abs=1e-3) for site in range(8))
    learned = eigenstates(dict(zip(terms, result.coefficients, strict=True)))[1][:, 0]
    assert abs(learned.conj() @ eigenstates(terms)[1][:, 0]) > 1 - 1e-8


@pytest.mark.parametrize("engine", ["lanczos", "dmrg"])
def test_other_operators_give_a_twofold_ground_space_that_holds_the_state(engine):
    terms = {
        **dict.fromkeys(reference.translates(5, "X"), 2.0),
        **dict.fromkeys(reference.translates(5, "ZZ"), 1.0),
    }
    labels = reference.translates(5, "XX", "ZZ")
    result = learn(ground_data(terms, labels), state="ground", engine=engine)
    assert result.status == "stalled"
    assert "no single ground state" in result.summary["reason"]
    space = eigenstates(dict(zip(labels, result.coefficients, strict=True)))[1][:, :2]
    assert np.linalg.norm(space.conj().T @ eigenstates(terms)[1][:, 0]) ** 2 > 0.99


def test_the_papers_rule_follows_its_schedule():
    terms = reference.random_terms(reference.translates(4, "X", "ZZ", "YZ"), seed=0)
    runs = [
        learn(
            ground_data(terms),
            state="ground",
            method="qlg",
            rate=0.3,
            schedule=schedule,
            max_iterations=60,
        )
        for schedule in (None, "5:1e-12")
    ]
    free, frozen = (run.history["relative_entropy"] for run in runs)
    assert free[:6].tolist() == frozen[:6].tolist()
    assert frozen[-1] == pytest.approx(frozen[5])
    assert free[-1] < 0.1 * free[5]


@pytest.mark.parametrize("engine", ["lanczos", "dmrg"])
def test_resuming_a_ground_state_changes_no_bit(tmp_path, engine):
    labels = reference.translates(4 if engine == "dmrg" else 5, "X", "Y", "ZZ", "XZ")
    data = ground_data(reference.random_terms(labels, seed=1))
    whole = learn(data, state="ground", engine=engine, max_iterations=4)
    learn(data, state="ground", engine=engine, max_iterations=2, out=tmp_path)
    assert resume(tmp_path, max_iterations=4).coefficients.tolist() == whole.coefficients.tolist()


def noisy_ground_fits(terms, count):
    exact, rng = ground_data(terms), np.random.default_rng(0)
    for _ in range(count):
        means = 2 * rng.binomial(10**8, (1 + exact.means) / 2) / 10**8 - 1
        yield learn(measurements_from_means([*terms], means, shots=10**8), state="ground")


def test_error_bars_of_a_ground_state():
    terms = reference.random_terms(reference.translates(5, "X", "ZZ", "YZ"), seed=0)
    truth = np.array([*terms.values()])
    truth /= np.sqrt(np.mean(truth**2))
    scores = [(fit.coefficients - truth) / fit.stderr for fit in noisy_ground_fits(terms, 30)]
    assert np.std(scores) == pytest.approx(1, abs=0.2)


def test_noise_along_a_free_direction_gets_no_small_error_bars():
    """The uniform chain's ground state has a second parent among these terms."""
    terms = dict(zip(reference.translates(4, "X", "ZZ"), [1.0] * 4 + [-1.0] * 3, strict=True))
    for fit in noisy_ground_fits(terms, 6):
        assert fit.stderr is None or fit.summary["free_directions"]


def test_ties_and_predictions_of_a_ground_state():
    terms = dict(zip(reference.translates(4, "X", "ZZ"), [1.0] * 4 + [-1.0] * 3, strict=True))
    result = learn(ground_data(terms), state="ground", uniform=True)
    assert up_to_scale(result, terms) < 1e-7
    expected = ground_data(terms, ["Z0 Z3"]).means
    np.testing.assert_allclose(result.predict(["Z0 Z3"]), expected, atol=1e-6)


def test_an_eigenstate_fitted_by_a_gibbs_state_matches_its_energy(tmp_path):
    terms = model_terms(
        tmp_path, "--model", "mixed-field-ising", "--sites", 8, "--state", "excited"
    )
    result = learn(tmp_path / "measurements.csv", uniform=True, fix="Z0 Z1=1", tol=1e-8)
    rho = reference.gibbs(dict(zip(terms, result.coefficients, strict=True)), result.beta)
    assert np.trace(rho @ reference.hamiltonian(terms)).real == pytest.approx(
        eigenstates(terms)[0][1]
    )


def test_a_lattice_beyond_every_engine_is_refused():
    bonds = {tuple(sorted((s, (s + step) % 64))) for s in range(64) for step in (1, 8)}
    data = measurements_from_means([f"Z{i} Z{j}" for i, j in bonds], np.full(len(bonds), 0.1))
    with pytest.raises(InputError, match="no chain, ring or narrow ladder"):
        learn(data, engine="purification")
    with pytest.raises(InputError, match="too many for DMRG"):
        learn(data, state="ground")
