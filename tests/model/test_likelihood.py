from decimal import Decimal, localcontext

import numpy as np
import pytest
import reference
import support

from hpc_mlehl import learn, read_measurements
from hpc_mlehl.model.basis import formulate

LABELS = ["X0", "Sz1", "Y1 Z2", "Sx0 Sx1 + Sy0 Sy1 + Sz0 Sz1"]
SHOTS = np.array([100, 300, 200, 400])


@pytest.fixture
def counted(tmp_path):
    """Counts from one state, and the outcome probabilities in another."""
    target, model = (reference.gibbs(reference.random_terms(LABELS, seed), 1) for seed in (0, 1))
    rows = [
        (label, value, shots * probability, reference.outcome_probabilities(model, label)[value])
        for label, shots in zip(LABELS, SHOTS, strict=True)
        for value, probability in reference.outcome_probabilities(target, label).items()
    ]
    labels, values, counts, probabilities = map(np.array, zip(*rows, strict=True))
    path = support.write_table(tmp_path / "c.csv", operator=labels, outcome=values, count=counts)
    data = read_measurements(path)
    basis, likelihood = formulate(data)
    means = np.empty(len(LABELS))
    means[basis.term_rows] = reference.means(model, LABELS) / basis.term_scales
    return path, likelihood, means, counts, probabilities


def test_m_and_m0_are_the_papers(counted):
    _, likelihood, means, counts, q = counted
    m = -counts @ np.log(q) / SHOTS.sum()
    m0 = -counts @ np.log(counts / np.repeat(SHOTS, 2)) / SHOTS.sum()
    assert likelihood.minimum == pytest.approx(m0, rel=1e-12)
    assert likelihood.relative_entropy(means) == pytest.approx(m - m0, rel=1e-10)


@pytest.mark.parametrize("offset", [1e-3, 1e-8, 1e-13])
def test_the_relative_entropy_has_no_cancellation(tmp_path, offset):
    path = support.write_table(tmp_path / "m.csv", operator=["Z0"], mean=[0.25])
    model = 0.25 + offset
    with localcontext(prec=60):
        pairs = [((1 + s * Decimal("0.25")) / 2, (1 + s * Decimal(model)) / 2) for s in (1, -1)]
        expected = float(sum(p * (p / q).ln() for p, q in pairs))
    found = formulate(read_measurements(path))[1].relative_entropy(np.array([model]))
    assert found == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize(("method", "g"), [("qlg-plain", None), ("qlg", 2), ("qlg", 5)])
def test_one_step_subtracts_the_papers_r(counted, method, g):
    path, _, _, counts, _ = counted
    operator, outcome = 0, 0
    for label, shots in zip(LABELS, SHOTS, strict=True):
        values, vectors = np.linalg.eigh(reference.matrix(label, 3))
        for value in np.unique(values.round(9)):
            space = vectors[:, values.round(9) == value]
            ratio = counts[outcome] / shots / (space.shape[1] / 8)  # at H = 0
            tuned = g * ratio / (ratio + g - 1) if g else ratio
            operator = operator + shots / SHOTS.mean() * tuned * space @ space.conj().T
            outcome += 1
    result = learn(path, beta=2.0, method=method, g=g, rate=0.05, max_iterations=1)
    learned = reference.hamiltonian(dict(zip(LABELS, result.coefficients, strict=True)))
    traceless = operator - np.trace(operator) / 8 * np.eye(8)
    np.testing.assert_allclose(learned, -0.05 * traceless, atol=1e-13)
