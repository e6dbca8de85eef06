"""Tiny fits, for what reaches the fit through the options and Python's objects."""

import networkx as nx
import numpy as np
import pytest
import reference
import support
from experimenting import exact_means, family, ising, values

from hpc_mlehl import InputError, learn, measurements_from_means, measurements_from_shots
from hpc_mlehl.runs.experiment_sources import prepared_experiment
from hpc_mlehl.runs.request import requested
from hpc_mlehl.runs.settings import Settings

TERMS = [family("Zi Zj", "J"), family("Xi", "g")]
BONDS, FIELDS = ["Z0 Z1", "Z1 Z2"], ["X0", "X1", "X2"]


def test_a_dictionary_with_two_data_sets():
    data = [
        {"file": exact_means(ising(field=-0.4 * g), beta), "beta": beta, "controls": {"g": g}}
        for g, beta in [(1, 0.5), (2, 1)]
    ]
    terms = [TERMS[0], family("Xi", "s * g")]
    result = learn({"lattice": nx.path_graph(3), "terms": terms, "data": data})
    assert values(result) == pytest.approx({"J": 0.7, "s": -0.4}, abs=1e-4)


def test_tables_beside_one_file_with_the_scale_from_fix():
    result = learn(exact_means(ising(), 1.5), terms=TERMS, fix={"Z0 Z1": 0.7})
    assert values(result) == pytest.approx({"J": 0.7, "g": -0.4, "beta": 1.5}, abs=1e-3)


def test_repeated_fix_holds_terms_beside_beta(tmp_path):
    data = support.exact_data(tmp_path, ising(), 1.0)
    fixes = "--fix", "X0=-0.4", "--fix", "Z2 Z1=0.7"
    assert support.mlehl("learn", data, "--beta", 1, *fixes, "--out", tmp_path / "run") == 0
    found = support.column(tmp_path / "run/coefficients.csv")
    assert found == pytest.approx(list(ising().values()), abs=1e-4)
    assert found[1:3].tolist() == [0.7, -0.4]


@pytest.mark.parametrize(
    "ansatz",
    [[BONDS, FIELDS], {"J": BONDS, "g": np.array(FIELDS)}, {t: len(t) % 2 for t in BONDS + FIELDS}],
)
def test_ties_as_python_objects(ansatz):
    terms = ising() | {"X1": -0.6}
    found = learn(exact_means(terms, 1), 1, ansatz=ansatz, lattice=[(0, 1), (1, 2)]).coefficients
    assert found[0] == found[1] != found[2] == found[3] == found[4]


def test_a_ties_name_is_a_parameter():
    given = {"beta": 1, "ansatz": {"J": BONDS, "g": FIELDS}, "parameters": {"J": {"value": 0.7}}}
    assert values(learn(exact_means(ising(), 1), **given))["g"] == pytest.approx(-0.4, abs=1e-4)


@pytest.mark.parametrize(
    "given",
    [
        {"ansatz": {"J": BONDS, "j": FIELDS}},
        {"ansatz": [BONDS, BONDS]},
        {"ansatz": [BONDS, 5]},
        {"lattice": [(0, 1, 2)]},
        {"lattice": nx.grid_2d_graph(2, 2)},
        {"fix": [("X0", 1)]},
        {"readout": float("nan")},
    ],
)
def test_refused_python_objects(given):
    with pytest.raises(InputError, match=f"--{next(iter(given))} should"):
        Settings.checked(given)


def test_positions_give_the_neighbours_of_a_named_ansatz():
    random = np.random.default_rng(0)
    shots = measurements_from_shots(
        random.integers(0, 2, (200, 4)), random.integers(0, 3, (200, 4))
    )
    given = {"beta": 1, "positions": [[0, 0], [1, 0], [0, 1], [1, 1]]}
    labels = prepared_experiment(*requested(shots, given))[0].terms.labels
    assert {"Z0 Z2", "Z1 Z3"} <= set(labels)
    assert "Z1 Z2" not in labels


def test_occupations_in_means_counts_fix_and_predictions(tmp_path):
    # 2 n0 n1 − n0 + 0.5 n1 + 0.3 (X0 + X1), but for a constant
    rho = reference.gibbs({"Z0 Z1": 0.5, "Z1": -0.75, "X0": 0.3, "X1": 0.3}, 1.5)
    empty, second, first, both = np.diag(rho).real
    labels = ["n0 n1", "n0", "n1", "X0", "X1"]
    means = np.array([both, first + both, second + both, *reference.means(rho, labels[3:])])
    result = learn(measurements_from_means(labels, means), fix="n0 n1=2", tol=1e-7)
    assert result.coefficients == pytest.approx([2, -1, 0.5, 0.3, 0.3], abs=1e-4)
    assert result.predict(["(1 - n0)(1 - n1)"]) == pytest.approx([empty], abs=1e-5)
    lows = np.array([0, 0, 0, -1, -1])
    shares = (means - lows) / (1 - lows)
    counts = np.round(1e9 * np.append(shares, 1 - shares)).astype(int)
    columns = {"operator": labels * 2, "outcome": [1] * 5 + lows.tolist(), "count": counts}
    result = learn(support.write_table(tmp_path / "counts.csv", **columns), 1.5)
    assert result.coefficients == pytest.approx([2, -1, 0.5, 0.3, 0.3], abs=1e-3)
