import gc
from contextlib import nullcontext
from unittest.mock import Mock

import pytest
import reference
import support
from hypothesis import settings
from threadpoolctl import threadpool_limits

from hpc_mlehl.engines.thermal import PURIFICATION, THERMAL_ENGINES
from hpc_mlehl.parallel import allocator, threads

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """As the command does. Collections would walk through all the libraries that tests import."""
    allocator.keep_freed_memory()
    gc.set_threshold(200_000)
    gc.freeze()


@pytest.fixture(autouse=True)
def quick_collections():
    """Crews collect after each segment, and need not look at what earlier tests have imported."""
    gc.freeze()


@pytest.fixture
def unpainted(monkeypatch):
    """The figures are made, but not turned into pixels, which takes most of the time."""
    monkeypatch.setattr("hpc_mlehl.report.canvas.FigureCanvasAgg", Mock())


@pytest.fixture
def native_patches(monkeypatch):
    """A fit chooses its method as ever, but its patches skip TeNPy, which doubles their time."""
    monkeypatch.setitem(THERMAL_ENGINES, PURIFICATION, THERMAL_ENGINES["native"])


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def known_threads(request, monkeypatch):
    """BLAS has one thread already, and each fit would search all loaded libraries for it."""
    if request.path.parent.name != "parallel":  # where that search is tested
        monkeypatch.setattr(threads, "limited", nullcontext)
        monkeypatch.setattr(threads, "in_use", lambda: 1)


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """Exact means of a five-site chain at β = 1, with its terms."""
    terms = reference.random_chain(5, seed=1)
    return support.exact_data(tmp_path_factory.mktemp("small"), terms, 1.0), terms


@pytest.fixture(scope="session")
def chain(tmp_path_factory):
    """A case folder for a solvable chain of 48 sites at β = 1."""
    folder = tmp_path_factory.mktemp("chain")
    return support.simulated(folder, "--model", "solvable", "--sites", 48, "--beta", 1)


@pytest.fixture(scope="session")
def hundred_sites(tmp_path_factory):
    """Likewise of 100 sites, enough for three segments."""
    folder = tmp_path_factory.mktemp("hundred_sites")
    return support.simulated(folder, "--model", "solvable", "--sites", 100, "--beta", 1)
