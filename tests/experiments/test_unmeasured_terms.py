"""Fits of terms that were not measured, to data from diagonalisation and free fermions."""

import itertools
import os

import experiment_cases as cases
import numpy as np
import pytest
import reference
from awkward_experiments import unseen_couplings
from experimenting import family, in_z, ising, seen, sigmas, values
from solvers import FreeFermions

from hpc_mlehl import InputError, learn, measurements_from_means

TRANSVERSE = [family("Xi", "g"), family("Zi", "h"), family("Zi Zj", -1)]
POSITIVE = {"g": {"start": 0, "min": 0}}
EDGES = {
    "chain:5": [(k, k + 1) for k in range(4)],
    "ring:6": [(k, (k + 1) % 6) for k in range(6)],
    "square:2x3": [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)],
}


def transverse(edges, field=0.8, bias=0.3):
    sites = range(np.max(edges) + 1)
    terms = {f"X{k}": field for k in sites} | {f"Z{k}": bias for k in sites}
    return terms | {f"Z{a} Z{b}": -1.0 for a, b in edges}


@pytest.mark.parametrize("beta", [0.7, None])
@pytest.mark.parametrize("lattice", EDGES)
def test_a_transverse_field_is_found_from_z_alone_and_from_zero(lattice, beta):
    terms = transverse(EDGES[lattice])
    data = {"file": seen(in_z(reference.sites_of(terms)), terms, beta)}
    data |= {"beta": "b"} if beta else {"state": "ground"}
    result = learn(
        {"lattice": lattice, "parameters": POSITIVE, "terms": TRANSVERSE, "data": [data]}, tol=1e-5
    )
    assert result.converged
    wanted = {"g": 0.8, "h": 0.3} | ({"b": beta} if beta else {})
    assert values(result) == pytest.approx(wanted, abs=5e-5)


def test_the_sign_of_an_unseen_field_is_called_open_unless_a_bound_or_a_mean_fixes_it():
    terms = transverse(EDGES["chain:5"])
    for labels, given, is_open in [([], {}, True), ([], POSITIVE, False), (["X2"], {}, False)]:
        data = seen(in_z(5) + labels, terms, 0.7, shots=10**6)
        result = learn(data, 0.7, terms=TRANSVERSE, parameters=given)
        assert result.summary.get("open_signs") == (["g"] if is_open else None)
        assert (abs(result["g"]) if is_open else result["g"]) == pytest.approx(0.8, abs=1e-3)


def test_a_listed_term_that_a_ground_state_did_not_show(tmp_path):
    terms = dict.fromkeys(reference.translates(5, "X"), -1.0)
    terms |= dict(zip(reference.translates(5, "ZZ"), [-0.9, -0.6, -1.2, 0.7], strict=True))
    ansatz = {"field": reference.translates(5, "X")} | {t: [t] for t in terms if "Z" in t}
    data = seen(in_z(5), terms)
    result = learn(data, state="ground", ansatz=ansatz, fix="X0=-1", tol=1e-5)
    assert result.converged
    assert [result[label] for label in terms] == pytest.approx([*terms.values()], abs=1e-4)


def test_a_pipe_that_lacks_a_term_is_not_called_empty():
    reading, writing = os.pipe()
    with os.fdopen(writing, "w") as pipe:
        pipe.write("operator,mean\nZ0,0.1\nZ1,0.2\nZ0 Z1,0.3\n")
    with os.fdopen(reading), pytest.raises(InputError, match=r"'X0' is not measured.*as a file"):
        learn(f"/dev/fd/{reading}", 1, ansatz=["Z0 Z1", "X0"])


def unseen_coupling(lattice, shots=None, extra=(), **options):
    """YY shows mostly through a square, which gives a second minimum near K = 0."""
    sites = int(lattice.partition(":")[2])
    bonds = [(k, (k + 1) % sites) for k in range(sites - ("chain" in lattice))]
    terms = {f"X{k}": 0.4 for k in range(sites)}
    terms |= {f"{a}{i} {a}{j}": c for a, c in [("Z", -0.5), ("Y", 0.2)] for i, j in bonds}
    means = dict(zip(terms, FreeFermions(terms).means, strict=True))
    labels = [label for label in terms if "Y" not in label or label in extra]
    data = measurements_from_means(labels, [means[label] for label in labels], shots=shots)
    model = [family("Xi", "g"), family("Zi Zj", -0.5), family("Yi Yj", "K")]
    return learn(data, 1, lattice=lattice, terms=model, **options), terms


@pytest.mark.parametrize(
    ("lattice", "engine", "extra"), [("chain:20", "auto", []), ("ring:16", "native", ["Y0 Y1"])]
)
def test_patches_find_an_unseen_coupling_of_free_fermions(lattice, engine, extra):
    result, terms = unseen_coupling(lattice, extra=extra, engine=engine, patch_size=12, tol=2e-3)
    assert result.converged
    assert result.summary["patches"] > 1
    assert result.summary["engine"] == ("purification" if engine == "auto" else engine)
    assert reference.distance(np.array([result[label] for label in terms]), terms) < 2e-3


@pytest.mark.parametrize("shots", [None, 10**7])
def test_a_false_minimum_that_fits_nearly_as_well_is_left(shots):
    result, _ = unseen_coupling("chain:20", shots, engine="native", tol=2e-3)
    assert (result.status, result.summary["starts"]) == ("converged", 2)
    assert result["K"] == pytest.approx(0.2, abs=2e-3)


@pytest.mark.parametrize(("lattice", "shots"), [("chain:20", 10_000), ("ring:6", None)])
def test_two_minima_that_fit_alike_are_both_named_until_a_bound_chooses(lattice, shots):
    engine = "exact" if "ring" in lattice else "native"
    result, _ = unseen_coupling(lattice, shots, engine=engine)
    assert result.status == "stalled"
    assert "a second minimum fits about as well" in result.summary["reason"]
    both = sorted([result["K"], result.summary["second_minimum"]["K"]])
    assert both == [pytest.approx(0, abs=0.1), pytest.approx(0.2, abs=2e-3)]

    bounded = {"K": {"start": 0.3, "min": 0.1}}
    result, _ = unseen_coupling(lattice, shots, engine=engine, parameters=bounded)
    assert result["K"] == pytest.approx(0.2, abs=2e-3)
    # The ring's two distinct means could not expose a third root.
    assert result.converged == ("chain" in lattice)
    assert ("no more was measured" in result.summary["reason"]) == ("ring" in lattice)


def test_a_false_root_that_no_start_leaves_is_not_called_converged():
    case = unseen_couplings(np.random.default_rng(13), None)
    result = learn(case.experiment, tol=1e-3, max_iterations=40)
    assert reference.distance(np.array([result[label] for label in case.terms]), case.terms) > 1
    assert result.status == "stalled"
    assert "no more was measured" in result.summary["reason"]


def test_three_distinct_means_give_three_parameters_but_cannot_check_them():
    data = seen(in_z(5), transverse([(k, (k + 1) % 5) for k in range(5)]), 0.7)
    result = learn(data, "b", lattice="ring:5", terms=TRANSVERSE, parameters=POSITIVE, tol=1e-5)
    assert values(result) == pytest.approx({"g": 0.8, "h": 0.3, "b": 0.7}, abs=5e-5)
    assert result.status == "stalled"
    assert "no more was measured" in result.summary["reason"]


def test_a_mean_of_zero_counts_if_it_fixes_a_parameter():
    terms = transverse(EDGES["ring:6"], bias=0)
    data = seen(in_z(6), terms, 0.7)
    result = learn(data, "b", lattice="ring:6", terms=TRANSVERSE, parameters=POSITIVE, tol=1e-5)
    assert result.converged
    assert values(result) == pytest.approx({"g": 0.8, "h": 0, "b": 0.7}, abs=5e-5)


def test_known_terms_need_no_measurement_and_no_mean_to_spare():
    terms = ising(4) | {"Z1 Z2": -0.3}
    data = seen(reference.translates(4, "ZZ"), terms, 1)
    result = learn(data, 1, terms=[family("Xi", -0.4), family("Zi Zj", "J[i,j]")], tol=1e-6)
    assert (result.status, result.summary["starts"]) == ("converged", 1)
    assert [result[label] for label in terms] == pytest.approx([*terms.values()], abs=1e-5)


def test_another_value_of_a_phase_is_no_rival():
    """One bond is off, so that several starts are tried, and end 2π apart."""
    terms = ising(4) | {f"X{k}": 0.8 * np.cos(2.4 * k) for k in range(4)} | {"Z0 Z1": 0.75}
    model = [family("Zi Zj", "J"), family("Xi", "0.8 * cos(k * i)")]
    phase = {"start": 2.3, "min": 0, "max": 9}
    result = learn(seen([*terms], terms, 1, 10**6), 1, terms=model, parameters={"k": phase})
    assert (result.status, result.summary["starts"] > 1) == ("converged", True)
    assert np.cos(result["k"]) == pytest.approx(np.cos(2.4), abs=1e-2)


@pytest.fixture(scope="module")
def power_law():
    pairs = list(itertools.combinations(range(8), 2))
    terms = {f"X{k}": 0.6 for k in range(8)} | {f"Z{a} Z{b}": (b - a) ** -4.0 for a, b in pairs}
    model = [family("Xi", "g"), family("Zi Zj", "J / r**4", "pairs")]
    return seen(in_z(8, reach=2), terms, 0.5), model, terms


def test_patches_cut_a_tail_off_where_the_tolerance_allows_and_count_it(power_law):
    data, model, terms = power_law
    spans = []
    for tol in (5e-2, 5e-3):
        result = learn(data, 0.5, terms=model, parameters={"g": 0.5}, engine="native", tol=tol)
        missed = reference.distance(np.array([result[label] for label in terms]), terms)
        assert result.converged
        assert missed < result.estimated_error < tol
        assert result.summary["error_budget"]["tail"] > 0
        spans.append(result.summary["span"])
    assert spans[0] < spans[1]


def test_raw_shots_give_the_errors_of_their_whole_likelihood():
    """The Fisher information of all 16 outcomes bounds what any choice of operators can give."""
    case = cases.atoms(np.random.default_rng(0), rows=2, columns=2)
    result = learn(case.in_memory())

    def probabilities(omega, delta, beta):
        occupied = [(np.eye(16) - reference.matrix(f"Z{k}", 4)) / 2 for k in range(4)]
        h = sum(omega / 2 * reference.matrix(f"X{k}", 4) - delta * occupied[k] for k in range(4))
        for a, b in itertools.combinations(range(4), 2):
            h = h + 2.3 / (8 if a + b == 3 else 1) * occupied[a] @ occupied[b]
        energies, vectors = np.linalg.eigh(beta * h)
        return abs(vectors) ** 2 @ np.exp(-energies) / np.exp(-energies).sum()

    point, step = np.array([result[name] for name in case.truth]), 1e-5
    slopes = [probabilities(*point + s) - probabilities(*point - s) for s in step * np.eye(3)]
    slopes = np.array(slopes) / (2 * step)
    least = np.linalg.inv(10_000 * slopes / probabilities(*point) @ slopes.T)
    errors = np.sqrt(least.diagonal())
    assert abs((result.covariance - least) / np.outer(errors, errors)).max() < 0.1
    assert abs(sigmas(result, case.truth)).max() < 3


def test_rare_outcomes_bias_no_parameter_that_many_sites_share(native_patches):
    case = cases.blockade(np.random.default_rng(0), sites=120, shots=500)
    result = learn(case.in_memory())
    assert result.converged
    assert abs(sigmas(result, case.truth)).max() < 3


@pytest.mark.parametrize(
    ("lattice", "model", "reason"),
    [
        ("square:5x5", TRANSVERSE, "need every term measured, and 'X0' is not"),
        ("square:5x5", [family("Zi Zj", "J / r**6", "pairs")], "take no terms on all pairs"),
        ("chain:25", [family("Zi Zj", "J / r", "pairs")], "of those on all pairs reach further"),
    ],
)
def test_a_model_that_no_engine_serves_is_refused(lattice, model, reason, tmp_path):
    data = measurements_from_means(labels := in_z(25, reach=5), np.zeros(len(labels)))
    with pytest.raises(InputError, match=f"no engine can serve this model.*{reason}") as refusal:
        learn(data, 1, lattice=lattice, terms=model, out=tmp_path / "run")
    assert not any(advice in str(refusal.value) for advice in ("--sites", "--ansatz"))
    assert not (tmp_path / "run").exists()
