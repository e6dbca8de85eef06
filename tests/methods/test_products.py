"""Products of slopes by blocks, against dense algebra."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from hpc_mlehl.methods.gauss_newton import products

COLUMNS = 24


@pytest.fixture(params=[False, True], ids=["one block", "many blocks"], autouse=True)
def blocks(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(products, "_ROWS_AT_ONCE", 7)
        monkeypatch.setattr(products, "_ENTRIES_AT_ONCE", 80)


@pytest.fixture(params=[(), (2,), (0, 1, 2, 3)], ids=["diagonal", "mixed", "correlated"])
def data_sets(request):
    """Banded slopes and their weights. Nothing moves the means of the second, as at the time 0."""
    rng, slopes, weights = np.random.default_rng(0), [], []
    for number, rows in enumerate([30, 5, 17, 1]):
        is_near = abs(np.linspace(0, COLUMNS, rows)[:, None] - np.arange(COLUMNS)) < 3
        slopes.append(rng.normal(size=is_near.shape) * is_near * (number != 1))
        beside = np.diag(rng.normal(size=rows - 1), 1) * (number in request.param)
        weights.append(np.diag(rng.uniform(1, 3, rows)) + beside + beside.T)
    return slopes, weights


def sparse(data_sets):
    return [list(map(csr_array, own)) for own in data_sets]


def test_the_gram_matrix(data_sets):
    expected = sum(j.T @ w @ j for j, w in zip(*data_sets, strict=True))
    np.testing.assert_allclose(products.gram(*sparse(data_sets)), expected, atol=1e-12)


@pytest.mark.parametrize("modes", [0, 3, COLUMNS])
def test_the_leverages(data_sets, modes):
    root = np.random.default_rng(1).normal(size=(COLUMNS, modes))
    for found, j, w in zip(products.leverages(*sparse(data_sets), root), *data_sets, strict=True):
        np.testing.assert_allclose(found, np.diag(w @ j @ root @ root.T @ j.T), atol=1e-10)
