"""Which clusters there are, and that they count everything once."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from hpc_mlehl.clusters.expansion import bisected
from hpc_mlehl.clusters.growth import Reach
from hpc_mlehl.clusters.series import remainder
from hpc_mlehl.clusters.supports import Supports
from hpc_mlehl.clusters.tile import Tile
from hpc_mlehl.operators.text import parse_operators


def supports_of(terms):
    operators = parse_operators([" ".join(f"Z{site}" for site in term) for term in terms])
    return Supports.of(operators, operators.sites_in_use)


def test_on_the_square_lattice_they_are_the_rectangles():
    edges = [(s, s + 1) for s in range(25) if s % 5 < 4] + [(s, s + 5) for s in range(20)]
    census = Tile(supports_of(edges), np.arange(25), Reach(4, 9)).census
    expected = np.zeros_like(census)
    for a in range(1, 6):
        for b in range(1, 7 - a):
            expected[a + b - 2, a * b] += (6 - a) * (6 - b)
    assert census.tolist() == expected.tolist()


@example(407, 0, 4)  # a shortest path along a term that sticks out of the cluster
@given(st.integers(0, 10**6), st.integers(0, 3), st.integers(3, 7))
def test_any_tiles_count_each_term_once(seed, halvings, cap):
    rng = np.random.default_rng(seed)
    terms = {tuple(sorted(rng.choice(14, rng.choice([2, 2, 2, 3]), False))) for _ in range(14)}
    supports, reach = supports_of(sorted(terms)), Reach(3, cap)
    tiles = [Tile(supports, sites, reach) for sites in bisected(supports.graph, halvings)]
    owned = Counter(cluster for tile in tiles for cluster in tile.owned)
    assert owned == Counter(set(Tile(supports, np.arange(supports.sites), reach).owned))
    counted, held = np.zeros((2, len(terms)))
    for tile in tiles:
        for cluster, counts in tile.counting_numbers().items():
            counted[tile.contents.of(cluster).rows] += counts.sum()
            held[tile.contents.of(cluster).rows] = 1
    assert counted.tolist() == held.tolist()


def test_the_rest_of_a_geometric_series_is_covered():
    sizes = 0.4 ** np.arange(6.0)
    assert 1 <= remainder(sizes, 0 * sizes).later / (0.4**6 / 0.6) < 1.5


@pytest.mark.parametrize("last", [0, 1e-3])
def test_one_small_order_is_not_believed(last):
    assert remainder(np.array([1, 1, 0.3, last]), np.zeros(4)).later > 1e-3


def test_an_order_near_its_change_of_sign_is_not_believed():
    """The sizes of an Ising chain at g = 0.5 and β = 3, whose fourth order is 1e-3 off."""
    sizes = np.array([0.089, 0.713, 0.212, 0.048, 0.0024])
    assert remainder(sizes, 0 * sizes).later > 1e-3 / 2
