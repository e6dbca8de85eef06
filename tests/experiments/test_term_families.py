from itertools import combinations

import numpy as np
import pytest
import reference
from experimenting import UNREAD, built, coefficients, family
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_mlehl import InputError
from hpc_mlehl.experiments import families
from hpc_mlehl.operators.text import parse_operators


def matrix_of(operators, weights, sites):
    strings = dict(zip(operators.string_labels(), weights @ operators.factors, strict=True))
    return reference.hamiltonian(strings, sites) + weights @ operators.constants * np.eye(2**sites)


def on_site(letter, site, sites):
    if letter == "n":
        return (np.eye(2**sites) - reference.matrix(f"Z{site}", sites)) / 2
    return reference.matrix(f"{letter}{site}", sites)


LETTERS = st.sampled_from(["X", "Y", "Z", "Sx", "Sz", "n"])
FAMILIES = st.tuples(LETTERS, LETTERS, st.sampled_from(["sites", "edges", "pairs", "steps"]))


@settings(max_examples=30)
@given(st.lists(FAMILIES, min_size=1, max_size=3), st.integers(3, 5), st.booleans())
def test_families_add_up_to_the_hamiltonian(chosen, sites, closed):
    terms, expected = [], np.zeros((2**sites, 2**sites), complex)
    bonds = [(i, (i + 1) % sites) for i in range(sites - (not closed))]
    for a, b, on in chosen:
        if on == "sites":
            terms.append(family(f"{a}i", "g * cos(i)"))
            expected += sum(0.3 * np.cos(i) * on_site(a, i, sites) for i in range(sites))
            continue
        if on == "steps":
            terms.append(family(f"{a}_i {b}_{{i+1}}", "J + i"))
        else:
            terms.append(family(f"{a}i {b}j", "(J + i) / r^2", on))
        for i, j in combinations(range(sites), 2) if on == "pairs" else bonds:
            r = min(abs(j - i), sites - abs(j - i)) if closed else j - i
            expected += (0.8 + i) / r**2 * on_site(a, i, sites) @ on_site(b, j, sites)
    experiment = built(*terms, lattice=f"{'ring' if closed else 'chain'}:{sites}")
    weights = np.array(list(coefficients(experiment, g=0.3, J=0.8).values()))
    assert np.allclose(matrix_of(experiment.terms.operators, weights, sites), expected)


@pytest.mark.parametrize(
    "text",
    [
        "Zi Zj",
        "ZiZj",
        "Z_i*Z_j",
        "z[i] z[j]",
        "Zᵢ Zⱼ",
        "Z(i) @ Z(j)",
        "4 Sz_i Sz_j",
        "Z_i Z_{i + 1}",
        "Z[i−1] Z[i]",
        "(1 - 2*ni)(1 - 2*nj)",
    ],
)
def test_operators_as_people_type_them(text):
    experiment = built(family(text, 1), lattice="chain:3")
    found = matrix_of(experiment.terms.operators, np.ones(2), 3)
    assert np.allclose(found, reference.matrix("Z0 Z1 + Z1 Z2", 3))


def test_the_occupation_is_read_beside_other_operators():
    labels = ["X2 Y0", "n1", "N_0 n2 - 2*Z1", "n(0) @ X(1)", "0.5*(n0 + n[2])", "Sz0 n1"]
    n0, n1, n2 = (on_site("n", site, 3) for site in range(3))
    own = [reference.matrix(label, 3) for label in ("X2 Y0", "Z1", "X1", "Sz0")]
    expected = [own[0], n1, n0 @ n2 - 2 * own[1], n0 @ own[2], (n0 + n2) / 2, own[3] @ n1]
    operators = parse_operators(labels)
    for weights, matrix in zip(np.eye(len(labels)), expected, strict=True):
        assert np.allclose(matrix_of(operators, weights, 3), matrix)


def test_one_operator_is_one_term_however_it_is_written():
    found = coefficients(built(family("Zi Zj", 1), family("z2 z1", 0.25), lattice="ring:4"))
    assert found == {"Z0 Z1": 1, "Z0 Z3": 1, "Z1 Z2": 1.25, "Z2 Z3": 1}


@pytest.mark.parametrize("lattice", ["ring:4", [(0, 1), (1, 2), (2, 3), (3, 0)]])
def test_the_last_bond_of_a_ring_is_like_the_others(lattice):
    labels = {"X0 Y1", "X1 Y2", "X2 Y3", "X3 Y0"}
    for text, coefficient in [("Xi Yj", "J[i,j] * g[j]"), ("Xi Y[i+1]", "J[i,i+1] * g[i+1]")]:
        experiment = built(family(text, coefficient), lattice=lattice)
        assert set(experiment.terms.labels) == labels
        pairs = ["J[0,1]", "J[0,3]", "J[1,2]", "J[2,3]"]
        assert experiment.parameters.names == [*pairs, "g[0]", "g[1]", "g[2]", "g[3]"]


def test_a_part_keeps_the_members_within_it():
    terms = family("Zi Z[i+1]", "J"), family("X2", "g"), family("Yi", "h[i]", [2, 3])
    experiment = built(*terms, lattice="ring:6", sites="0,1,5", parameters={"h[2]": 1})
    assert experiment.terms.labels == ["Z0 Z1", "Z5 Z0"]
    assert "listed, but not used within --sites: h[2]" in experiment.notes


@pytest.mark.parametrize(
    ("operator", "on", "message"),
    [
        ("Xi-1 Zi", None, r"Z\[i\+1\]"),
        ("Zᵢ Zᵢ₊₁", None, r"Z\[i\+1\]"),
        ("Zi²", None, "write it like"),
        ("Z", None, "each letter its site"),
        ("ZZ", "edges", "each letter its site"),
        ("", None, "each letter its site"),
        ("J*Zi Zj", None, "parameters in its coefficient"),
        ("Zi Zj Zk", None, "'Zi Zj Zk' is unknown"),
        ("Zi Xi", None, "a site twice"),
        ("Z1 Zi", None, "'Z1 Z1' names a site twice.*under 'on'"),
        ("Zj", None, "j without i"),
        ("Zi", "edges", "both i and j"),
        ("Zi Zj", [1, 2], "a list like"),
        ("Z0", "sites", "no i or j"),
        ("Z3 Z4", None, "site 4, but there are only the sites 0-3"),
        ("Zi", [1, 2, 3, 4], "site 4, but there are only the sites 0-3"),
        ("Zi", [1, 1], "'Z1' twice"),
        ("Zi Zj", [[0, 1], [1, 0]], "'Z0 Z1' twice"),
        ("Zi Zj", [[1, 1]], "with itself"),
        ("Zi Zj", "bonds", "'edges'"),
        ("Zi Z[i+4]", None, "no members"),
    ],
)
def test_refused_families(operator, on, message):
    with pytest.raises(InputError, match=rf"\[\[terms\]\] number 2.*{message}"):
        built(family("Xi", "g"), family(operator, "J", on))


def test_steps_need_a_chain():
    with pytest.raises(InputError, match="write j for a neighbour"):
        built(family("Zi Z[i+1]", "J"), lattice="square:2x3", sites="0-3")
    rungs = built(family("Zi Z[i+3]", "J", [0, 2]), lattice="square:2x3")
    assert rungs.terms.labels == ["Z0 Z3", "Z2 Z5"]


def test_refusals_come_before_any_label_is_made(monkeypatch):
    monkeypatch.delattr(families, "_operators")
    pairs = family("Zi Zj", "J", "pairs")
    with pytest.raises(InputError, match="limit of 2,000,000 pairs"):
        built(pairs, lattice="chain:3000")
    with pytest.raises(InputError, match="over all data sets"):
        built(pairs, lattice="chain:500", data=[UNREAD] * 1000)
    with pytest.raises(InputError, match="not finite at the start"):
        built(family("Zi Zj", "exp(-r/xi) / xi", "pairs"))
