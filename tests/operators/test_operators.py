import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st

from hpc_mlehl.errors import OperatorError, UnusedSiteError
from hpc_mlehl.operators import spectra
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.dependence import independent_expansion
from hpc_mlehl.operators.masks import PauliMasks
from hpc_mlehl.operators.projectors import spectral_features
from hpc_mlehl.operators.text import parse_operators

SITES = 4
products = st.dictionaries(
    st.integers(0, SITES - 1), st.sampled_from(["X", "Y", "Z", "Sx", "Sy", "Sz"]), min_size=1
).map(lambda letters: " ".join(f"{letter}{site}" for site, letter in letters.items()))
sums = (
    st.lists(st.tuples(st.sampled_from([1, -2, 0.5, 3]), products), min_size=1, max_size=3)
    .map(lambda terms: " + ".join(f"{factor}*{product}" for factor, product in terms))
    .filter(lambda label: reference.matrix(label, SITES).any())
)


def dense(operators, row, sites=SITES):
    letters = operators.strings.letters_on(np.arange(sites))
    matrix = PauliMasks.of_letters(letters).dense_sum(operators.factors[[row]].toarray()[0])
    return matrix + operators.constants[row] * np.eye(2**sites)


@given(st.lists(sums, min_size=1, max_size=4))
def test_text_gives_the_kronecker_product(labels):
    operators = parse_operators(labels)
    for row, label in enumerate(labels):
        np.testing.assert_allclose(dense(operators, row), reference.matrix(label, SITES))


@pytest.mark.parametrize(
    "spelling",
    [
        "X0Z1",
        "x0 z1",
        "X_0 Z_1",
        "Z1 X0",
        "X0*Z1",
        "X00  Z01 I2",
        "X₀ Z₁",
        "4 Sx0 SZ1",
        "+1e0*X0 Z1",
    ],
)
def test_spellings_of_one_operator(spelling):
    np.testing.assert_allclose(dense(parse_operators([spelling]), 0), reference.matrix("X0 Z1", 4))


def test_signs_and_constants():
    found = dense(parse_operators(["0.5 − 2.5e-1*Z0 - X1"]), 0)
    np.testing.assert_allclose(found, np.eye(16) / 2 + reference.matrix("-0.25*Z0 + -1*X1", 4))


@pytest.mark.parametrize(
    ("label", "cause"),
    [
        *(
            (label, "unknown")
            for label in ["Q0", "X", "X0 +", "X-1", "X0 2", "X1.5", "=X0", "1j*X0"]
        ),
        ("X0 Y0", "twice"),
        ("X0 - X0", "identity"),
        ("I0", "identity"),
        ("X999999999999", "limit"),
        ("1e999*X0", "factor"),
    ],
)
def test_faulty_text_names_its_cause(label, cause):
    with pytest.raises(OperatorError, match=cause) as caught:
        parse_operators(["Z0", label])
    assert caught.value.index == 1


@given(st.lists(st.text("XYZSxI_0123 +-*.e", max_size=10), min_size=1, max_size=3))
def test_any_text_parses_or_is_refused(labels):
    try:
        operators = parse_operators(labels)
    except OperatorError:
        return
    assert len(operators) == len(labels)
    assert (operators.norms > 0).all()


@given(sums)
def test_projectors_rebuild_the_outcome_probabilities(label):
    rho = reference.gibbs(reference.random_chain(SITES, seed=0), 1.0)
    operators = parse_operators([label])
    offsets, values = spectra.eigenvalues(operators)
    features, uniform, projectors = spectral_features(operators, offsets, values)
    means = [np.trace(rho @ dense(features, row)).real for row in range(len(features))]
    expected = reference.outcome_probabilities(rho, label)
    np.testing.assert_allclose(values, list(expected), atol=1e-8)
    np.testing.assert_allclose(uniform + projectors @ means, list(expected.values()), atol=1e-10)
    np.testing.assert_allclose(spectra.extremes(operators)[0], values[[0, -1]], atol=1e-12)


@given(
    st.lists(
        st.lists(st.integers(-2, 2), min_size=4, max_size=4).filter(any), min_size=1, max_size=7
    )
)
def test_dependence_matches_the_matrix_rank(rows):
    strings = ["X0", "Z0 Z1", "Y1", "X2"]
    labels = [" + ".join(f"{c}*{s}" for c, s in zip(row, strings, strict=True)) for row in rows]
    independent, expansion = independent_expansion(parse_operators(labels))
    ranks = [np.linalg.matrix_rank(rows[: k + 1]) for k in range(len(rows))]
    assert np.cumsum(independent).tolist() == ranks
    np.testing.assert_allclose(expansion @ np.array(rows)[independent], rows, atol=1e-10)


def test_a_site_that_the_arrangement_skips_has_an_error_of_its_own():
    with pytest.raises(UnusedSiteError, match="'X1' acts on a site that is not among") as raised:
        parse_operators(["Z0", "X1"], Arrangement(order=np.array([0, 2])))
    assert raised.value.index == 1
