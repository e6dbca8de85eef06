"""The inverse curvature of a large fit, by a factor or by eigenmodes, against dense algebra."""

import numpy as np
import pytest
from scipy.sparse import csr_array, diags_array, eye_array

from hpc_mlehl.methods.gauss_newton.curvature import FitCurvature, Inverse, LocalInverse

COUNT = 320
LENGTHS = np.geomspace(0.1, 10, COUNT)
VARIED = np.arange(COUNT) != 5


def inverted(softest, doubt=0.0, noisy=True):
    """With the dense curvature, whose eigenvalues rise from `softest`, and then from 10."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(COUNT - 1,) * 2))[0]
    slopes = np.zeros((COUNT - 1, COUNT))
    slopes[:, VARIED] = np.sqrt([softest, *np.geomspace(10, 1e5, COUNT - 2)])[:, None] * turn
    slopes *= LENGTHS
    weights, moves = eye_array(COUNT - 1, format="csr"), csr_array(diags_array(LENGTHS))
    curvature = FitCurvature(
        [csr_array(slopes)], [weights], np.zeros(COUNT), moves, np.full(COUNT, doubt), noisy
    )
    inverse = Inverse.of(curvature, LocalInverse.none(COUNT), VARIED)
    return inverse, slopes[:, VARIED].T @ slopes[:, VARIED]


def test_a_firm_fit_needs_no_eigenmodes(monkeypatch):
    monkeypatch.delattr(np.linalg, "eigh")
    inverse, dense = inverted(1.0)
    gradient, expected = np.random.default_rng(1).normal(size=COUNT), np.linalg.inv(dense)
    np.testing.assert_allclose(inverse.solve(gradient)[VARIED], expected @ gradient[VARIED], 1e-7)
    np.testing.assert_allclose(inverse.variances[VARIED], expected.diagonal(), 1e-8)
    assert inverse.solve(gradient)[5] == inverse.variances[5] == 0


def test_its_eigenmodes_are_there_for_damping():
    inverse, dense = inverted(1.0)
    gradient = np.random.default_rng(1).normal(size=COUNT)
    expected = np.linalg.solve(dense + 30 * np.diag(LENGTHS[VARIED] ** 2), gradient[VARIED])
    np.testing.assert_allclose(inverse.spectral.solve(gradient, damping=30)[VARIED], expected, 1e-7)
    assert inverse.spectral.values[0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("softest", "doubt", "noisy", "null", "wild"),
    [(1e-9, 0, False, 1, 0), (1, 2, True, 1, 0), (1e-4, 0, True, 0, 1), (1e-4, 0, False, 0, 0)],
    ids=["rounding", "rough slopes", "noise", "soft but exact"],
)
def test_an_open_mode_is_found_in_a_large_fit_too(softest, doubt, noisy, null, wild):
    inverse, _ = inverted(softest, doubt, noisy)
    assert (inverse.null.sum(), inverse.wild.sum()) == (null, wild)
