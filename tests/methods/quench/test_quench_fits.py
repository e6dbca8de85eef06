"""Fits of quenches, to data from dense matrices."""

import itertools
from functools import reduce

import numpy as np
import pytest
import reference
import support
from dense_dynamics import evolved, uniform
from scipy.stats import unitary_group
from solved_quenches import RandomChain, fermion_means

from hpc_mlehl import (
    InputError,
    learn,
    measurements_from_means,
    measurements_from_shots,
    measurements_from_unitaries,
    resume,
)

CHAIN = RandomChain(3, "X", "Z", "ZZ", "XY")
QUENCHES = list(itertools.product(["0+r", "l1-"], [0.3, 0.9]))
SEEN = CHAIN.labels("X", "Y", "Z", "ZZ", "XY")
BITS = np.array(list(itertools.product((0, 1), repeat=3)))
TO_Z = np.array([[[1, 1], [1, -1]], [[1, -1j], [1, 1j]], 2**0.5 * np.eye(2)]) / 2**0.5
SIGMA = 0.005


@pytest.fixture
def one_start(monkeypatch):
    """A good fit is not checked from further starts, which take three quarters of its time."""
    monkeypatch.setattr("hpc_mlehl.methods.gauss_newton.restarts._SCOUTS", 0)


def exact(rho, rng, labels=SEEN):
    return measurements_from_means(labels, reference.means(rho, labels))


def counted(rho, rng, shots=4000):
    ups = rng.binomial(shots, (1 + reference.means(rho, SEEN)) / 2)
    return measurements_from_means(SEEN, 2 * ups / shots - 1, shots=shots)


def chances(rho, unitaries):
    turn = reduce(np.kron, unitaries)
    return np.diag(turn @ rho @ turn.conj().T).real.clip(0)


def raw(rho, rng):
    bases = np.array(list(itertools.product(range(3), repeat=3)))
    counts = np.ravel([rng.multinomial(400, chances(rho, TO_Z[basis])) for basis in bases])
    return measurements_from_shots(np.tile(BITS, (27, 1)), bases.repeat(8, axis=0), counts=counts)


def along_any_axes(rho, rng):
    unitaries = unitary_group.rvs(2, 3 * 60, rng).reshape(60, 3, 2, 2)
    bits = [BITS[rng.choice(8, 150, p=chances(rho, own))] for own in unitaries]
    return measurements_from_unitaries(unitaries, bits)


def data_sets(measure, terms=CHAIN.terms, quenches=QUENCHES):
    rng = np.random.default_rng(0)
    return [
        {"file": measure(evolved(terms, start, time), rng), "initial": start, "time": time}
        for start, time in quenches
    ]


def found(result, names):
    """The values, and their errors."""
    return np.array([(result[name].value, result[name].stderr) for name in names], float).T


def ising(sets, **parameters):
    """With a term for each of J, g and h that is named."""
    operators = {"J": "Zi Zj", "g": "Xi", "h": "Zi"}
    terms = [{"operator": operators[k], "coefficient": k} for k in parameters if k in operators]
    return {"lattice": "chain:3", "parameters": parameters, "terms": terms, "data": sets}


@pytest.mark.parametrize("labels", [SEEN, CHAIN.labels("Y", "Z", "XIX")], ids=["all", "few"])
@pytest.mark.usefixtures("one_start")
def test_exact_means_lead_from_zero_to_the_truth_also_of_unmeasured_terms(labels):
    sets = data_sets(lambda rho, rng: exact(rho, rng, labels))
    result = learn(CHAIN.experiment(sets), tol=1e-6)
    assert (result.status, result.warnings) == ("converged", [])
    assert reference.distance(found(result, CHAIN.names)[0], CHAIN.truth) < 1e-6


def assert_within_error_bars(result, truth, largest):
    values, errors = found(result, truth)
    scores = (values - list(truth.values())) / errors
    assert (result.status, result.warnings) == ("converged", [])
    assert abs(scores).max() < 3.5
    assert errors.max() < largest
    assert 0.005 < result.summary["goodness_of_fit"]["p_value"] < 0.995


@pytest.mark.usefixtures("one_start")
def test_counts_have_the_error_bars_of_their_fisher_information():
    def angles(terms):
        """Each has the variance 1 / shots."""
        return np.arcsin([reference.means(evolved(terms, *own), SEEN) for own in QUENCHES]).ravel()

    moved = [angles(CHAIN.terms | {label: value + 1e-6}) for label, value in CHAIN.terms.items()]
    slopes = (moved - angles(CHAIN.terms)) / 1e-6
    expected = np.sqrt(np.linalg.inv(4000 * slopes @ slopes.T).diagonal())
    result = learn(CHAIN.experiment(data_sets(counted)))
    assert_within_error_bars(result, CHAIN.truth, 0.02)
    assert found(result, CHAIN.names)[1] == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("measure", [raw, along_any_axes])
@pytest.mark.usefixtures("one_start")
def test_shots_lead_from_zero_to_the_truth(measure):
    result = learn(CHAIN.experiment(data_sets(measure)), readout=0)
    assert_within_error_bars(result, CHAIN.truth, 0.025)
    values, errors = found(result, CHAIN.names)
    assert np.std((values - list(CHAIN.truth.values())) / errors) > 0.4


@pytest.mark.usefixtures("one_start")
def test_a_prior_is_weighed_against_the_data():
    """Each of three spins turns by 2ht, and shows that angle to within σ."""
    labels, error = reference.translates(3, "X", "Y"), SIGMA / (2 * 0.5 * 3**0.5)
    means = reference.means(evolved(uniform(3, Z=0.4), "+++", 0.5), labels)
    data = measurements_from_means(labels, means, stderr=SIGMA)
    sets = [{"file": data, "initial": "+", "time": 0.5}]
    result = learn(ising(sets, h={"start": 0.4 + 2 * error, "prior": error}))
    assert result["h"].value == pytest.approx(0.4 + error, abs=0.1 * error)
    assert result["h"].stderr == pytest.approx(error / 2**0.5, rel=0.03)


ISING, PAIRS = uniform(3, ZZ=0.7, X=-0.9), reference.translates(3, "X", "Y", "Z", "ZZ")


def through(rho, kraus):
    """The same channel on each site."""
    each = (reduce(np.kron, own) for own in itertools.product(kraus, repeat=3))
    return sum(own @ rho @ own.conj().T for own in each)


@pytest.mark.usefixtures("one_start")
def test_readout_errors_are_fitted():
    kraus = [np.diag([0.98, 0.93]) ** 0.5, [[0, 0], [0.02**0.5, 0]], [[0, 0.07**0.5], [0, 0]]]
    in_z = reference.translates(3, "Z", "ZZ", "ZIZ")
    sets = data_sets(lambda rho, rng: exact(through(rho, kraus), rng, in_z), ISING)
    experiment = ising(sets, J=0, g=0, up=0.01, down=0.01)
    result = learn(experiment | {"readout": {"flip_0_to_1": "up", "flip_1_to_0": "down"}}, tol=1e-5)
    assert result.converged
    assert found(result, ["J", "g", "up", "down"])[0] == pytest.approx(
        [0.7, -0.9, 0.02, 0.07], abs=3e-5
    )


@pytest.mark.usefixtures("one_start")
def test_a_decay_is_fitted():
    sets = []
    for start, time in QUENCHES:
        lost = (1 - np.exp(-0.2 * time)) / 4
        kraus = [
            (1 - 3 * lost if k == "I" else lost) ** 0.5 * m for k, m in reference.SIGMA.items()
        ]
        rho = through(evolved(ISING, start, time), kraus)
        sets.append({"file": exact(rho, None, PAIRS), "initial": start, "time": time})
    result = learn(ising(sets, J=0, g=0, gamma=0) | {"decay": "gamma"}, tol=1e-5)
    assert result.converged
    assert found(result, ["J", "g", "gamma"])[0] == pytest.approx([0.7, -0.9, 0.2], abs=3e-5)


@pytest.mark.usefixtures("one_start")
def test_a_quench_gives_a_thermal_state_its_temperature():
    """The quench from |000⟩ in Z hides both signs, and the thermal state the scale."""
    in_z = reference.translates(3, "Z", "ZZ")
    sets = data_sets(lambda rho, rng: exact(rho, rng, in_z), ISING, [("000", 0.6)])
    sets.append({"file": exact(reference.gibbs(ISING, 0.8), None, list(ISING)), "beta": "beta"})
    result = learn(ising(sets, J=0, g=0, beta=0.5), tol=1e-5)
    assert (result.status, result.warnings) == ("converged", [])
    assert found(result, ["J", "g", "beta"])[0] == pytest.approx([0.7, -0.9, 0.8], abs=3e-5)


def noisy(labels):
    def measure(rho, rng):
        means = reference.means(rho, labels) + SIGMA * rng.normal(size=len(labels))
        return measurements_from_means(labels, means.clip(-1, 1), stderr=SIGMA)

    return measure


@pytest.mark.parametrize("later", [1.4, 1.05], ids=["gross misfit", "misfit of 50 sigma"])
def test_a_start_in_a_false_minimum_is_left(later):
    """A field that is larger by π / t gives the same means at the time t, but not later."""
    labels = reference.translates(3, "X", "Y")
    sets = data_sets(noisy(labels), uniform(3, Z=0.4), [("+++", 1.0), ("+++", later)])
    result = learn(ising(sets, h=0.4 + np.pi))
    assert_within_error_bars(result, {"h": 0.4}, 0.01)
    assert result.summary["starts"] > 1


def seen_in_z(*quenches, least=0):
    sets = data_sets(noisy(reference.translates(3, "Z", "ZZ")), ISING, quenches)
    return learn(ising(sets, J={"start": 0.1, "min": least}, g=0))


def test_a_sign_that_the_data_leave_open_is_named():
    result = seen_in_z(("000", 0.4), ("000", 1))
    assert result.summary["open_signs"] == ["g"]
    assert "the sign of g open" in " ".join(result.warnings)
    assert abs(result["g"].value) == pytest.approx(0.9, abs=0.01)


def test_a_later_quench_leaves_only_the_common_sign_open():
    result = seen_in_z(("000", 0.4), ("000", 1), ("+++", 0.5), least=-10)
    assert (result.status, result.summary["open_signs"]) == ("converged", ["J", "g"])
    assert result["J"].value * result["g"].value == pytest.approx(-0.63, abs=0.01)


def test_a_bound_chooses_the_common_sign():
    result = seen_in_z(("000", 0.4), ("000", 1), ("+++", 0.5))
    assert_within_error_bars(result, {"J": 0.7, "g": -0.9}, 0.01)


def test_a_term_that_does_nothing_to_the_data_is_named():
    """A uniform field in Z commutes with the hopping, and with all that is measured."""
    terms, labels = uniform(3, XX=0.6, YY=0.6, Z=0.5), reference.translates(3, "Z", "XY")
    experiment = ising(data_sets(noisy(labels), terms, [("010", 0.3), ("011", 0.7)]), h=0)
    experiment["terms"].append({"operator": "Xi Xj + Yi Yj", "coefficient": "hop"})
    experiment["parameters"]["hop"] = 0
    result = learn(experiment)
    assert result.status == "stalled"
    assert "the data leave open h." in result.summary["reason"]
    assert np.isnan(result["h"].value)
    assert result["hop"].value == pytest.approx(0.6, abs=3 * result["hop"].stderr)


def test_a_missing_term_widens_the_errors():
    sets = data_sets(noisy(PAIRS), ISING | uniform(3, Z=0.03))
    result = learn(ising(sets, J=0, g=0))
    residuals = np.concatenate([(own.measured - own.fitted) / SIGMA for own in result.data_sets])
    birge_ratio = np.sqrt(residuals @ residuals / (len(residuals) - 2))
    assert result.summary["goodness_of_fit"]["p_value"] < 1e-6
    assert 2 < 0.98 * birge_ratio < result.summary["widening"] < 5 * birge_ratio
    assert "Widened by the misfit" in " ".join(result.warnings)
    values, errors = found(result, ["J", "g"])
    assert (abs(values - [0.7, -0.9]) < 3 * result.summary["widening"] * errors).all()


def in_small_windows(*times, **options):
    """Hopping on a chain, by an engine that may hold only five sites at once."""
    chain, terms = RandomChain(9), uniform(9, XX=0.7, YY=0.35, Z=0.4)
    labels, sets = chain.labels("Z", "XX", "XY"), []
    for time in times:
        data = measurements_from_means(labels, fermion_means(terms, "011" * 3, time, labels))
        sets.append({"file": data, "initial": "011", "time": time, "name": f"at {time}"})
    terms = [
        {"operator": "Xi Xj + 0.5*Yi Yj", "coefficient": "J"},
        {"operator": "Zi", "coefficient": "h"},
    ]
    experiment = {"parameters": {"J": 0, "h": 0}, "terms": terms, "data": sets}
    return learn(experiment, engine="clusters", max_cluster=5, **options)


@pytest.mark.usefixtures("one_start")
def test_late_times_are_left_out_until_the_tolerance_allows_them(tmp_path):
    result = in_small_windows(0.1, 0.2, 0.9, tol=1e-4, out=tmp_path)
    assert result.status == "stalled"
    assert "2 of the 3 data sets: at 0.1, at 0.2." in result.summary["reason"]
    assert [own.unused for own in result.data_sets] == [False, False, True]
    assert found(result, "Jh")[0] == pytest.approx([0.7, 0.4], abs=2e-4)
    result = resume(tmp_path, tol=0.1)
    assert result.converged
    assert not any(own.unused for own in result.data_sets)
    assert abs(result.data_sets[2].residuals).max() < 0.05


@pytest.mark.usefixtures("one_start")
def test_a_late_time_moves_nothing_until_the_windows_are_large_enough():
    """The first windows miss it by far, and steps by their means would lead astray."""
    terms, labels = uniform(24, XX=0.3, YY=0.3), reference.translates(24, "Z", "XY")
    means = {time: fermion_means(terms, "10" * 12, time, labels) for time in (1, 4)}
    sets = [
        {"file": measurements_from_means(labels, own), "initial": "10", "time": time}
        for time, own in means.items()
    ]
    hopping = [{"operator": "Xi Xj + Yi Yj", "coefficient": "J"}]
    result = learn({"parameters": {"J": 0}, "terms": hopping, "data": sets}, tol=1e-2)
    assert result.converged
    assert result["J"].value == pytest.approx(0.3, rel=1e-2)
    assert result.summary["iterations"] <= 8


def test_the_earliest_time_can_be_too_late():
    result = in_small_windows(0.9, 1.0, tol=1e-5)
    assert result.status == "stalled"
    assert "even the earliest time, 0.9, is too late" in result.summary["reason"]


@pytest.mark.parametrize(
    ("options", "message"),
    [([], "no engine can serve this quench"), (["--engine", "exact"], "up to 22 sites, not 24")],
)
def test_a_system_too_large_for_every_engine_is_refused(tmp_path, capsys, options, message):
    terms = [*reference.translates(24, "ZZ"), " ".join(f"Z{k}" for k in range(20))]
    ansatz = support.write_table(tmp_path / "ansatz.csv", operator=terms)
    labels = reference.translates(24, "X")
    data = support.write_table(tmp_path / "data.csv", operator=labels, mean=[0.9] * 24)
    quench = ["--ansatz", ansatz, "--initial", "+", "--time", 0.1, *options]
    assert support.mlehl("learn", data, *quench, "--out", tmp_path / "run") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("coefficient", "message"),
    [("J / r", "reach further than any piece"), ("J[i,j]", "form no chain for patches")],
)
def test_long_ranges_past_the_state_vector_are_refused(coefficient, message):
    data = measurements_from_means(reference.translates(24, "Z"), [0.5] * 24)
    terms = [{"operator": "Xi Xj", "on": "pairs", "coefficient": coefficient}]
    with pytest.raises(InputError, match=message):
        learn({"data": data, "initial": "0", "time": 1, "terms": terms, "parameters": {"J": 1}})


@pytest.mark.parametrize("coupling", ["ZZ", "XX YY ZZ"])
@pytest.mark.usefixtures("one_start")
def test_the_alias_of_a_field_that_commutes_with_the_rest_is_named(coupling):
    """The Heisenberg bonds commute with the fields' sum, though with none of them."""
    terms = uniform(3, Z=0.2, **dict.fromkeys(coupling.split(), 0.3))
    experiment = ising(data_sets(exact, terms, [("+r0", 0.5)]), h=0)
    bond = " + ".join(f"{a}i {b}j" for a, b in coupling.split())
    experiment["terms"].append({"operator": bond, "coefficient": 0.3})
    assert learn(experiment).summary["aliases"] == {"h": pytest.approx(2 * np.pi)}
    experiment["parameters"]["h"] = {"start": 0, "min": -1, "max": 1}
    assert "aliases" not in learn(experiment).summary


@pytest.mark.usefixtures("one_start")
def test_terms_that_do_not_commute_have_no_alias():
    assert "aliases" not in learn(ising(data_sets(exact, ISING, [("+r0", 0.5)]), J=0, g=0)).summary


def test_a_late_time_alone_is_fitted_from_a_scan():
    """From zero, and from the points scattered around it, the fit ends in false minima."""
    terms, labels = uniform(3, ZZ=0.9, X=-1.1), CHAIN.labels("X", "Y", "Z", "ZZ", "XY")
    sets = data_sets(lambda rho, rng: exact(rho, rng, labels), terms, [("+r0", 2.5)])
    result = learn(ising(sets, J=0, g=0))
    assert found(result, ["J", "g"])[0] == pytest.approx([0.9, -1.1], abs=1e-3)


@pytest.mark.usefixtures("one_start")
def test_shots_count_in_full_even_if_every_outcome_came_often():
    rho = evolved(ISING, "000", 0.8)
    counts = np.round(300 * chances(rho, TO_Z[[2, 2, 2]])) + 30
    data = measurements_from_shots(BITS, np.full((8, 3), 2), counts=counts)
    result = learn(ising([{"file": data, "initial": "000", "time": 0.8}], J=0.7, g=-0.9))
    assert result.summary["data_sets"][0]["measured"] == 7  # all products of Z
