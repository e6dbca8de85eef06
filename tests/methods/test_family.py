"""Which clusters there are, and that they count everything once."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from hpc_mlehl.methods.clusters.expansion.contents import Contents
from hpc_mlehl.methods.clusters.expansion.expansion import bisected
from hpc_mlehl.methods.clusters.expansion.family import Cluster
from hpc_mlehl.methods.clusters.expansion.growth import Reach, grown_from
from hpc_mlehl.methods.clusters.expansion.loops import _Search
from hpc_mlehl.methods.clusters.expansion.series import remainder
from hpc_mlehl.methods.clusters.expansion.supports import Supports
from hpc_mlehl.methods.clusters.expansion.tile import Tile
from hpc_mlehl.methods.clusters.expansion.translates import Translates
from hpc_mlehl.model.reach.transmission import Transmissions
from hpc_mlehl.operators.text import parse_operators


def supports_of(terms):
    operators = parse_operators([" ".join(f"Z{site}" for site in term) for term in terms])
    return Supports.of(operators, operators.sites_in_use)


def tile_of(supports, sites, reach):
    contents = Contents(supports)
    return Tile(contents, grown_from(contents, sites, reach)[0], reach)


def owned_by(tile):
    return [tuple(sites) for group in tile.groups for sites in group.sites[group.owned].tolist()]


def test_on_the_square_lattice_they_are_the_rectangles():
    edges = [(s, s + 1) for s in range(25) if s % 5 < 4] + [(s, s + 5) for s in range(20)]
    census = grown_from(Contents(supports_of(edges)), np.arange(25), Reach(4, 9))[1]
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
    tiles = [tile_of(supports, sites, reach) for sites in bisected(supports.graph, halvings)]
    owned = Counter(cluster for tile in tiles for cluster in owned_by(tile))
    assert owned == Counter(set(owned_by(tile_of(supports, np.arange(supports.sites), reach))))
    counted, held = np.zeros((2, len(terms)))
    for tile in tiles:
        numbers = tile.counting_numbers()
        for group in tile.groups:
            for sites, rows, counts in zip(
                group.sites, group.rows, numbers[group.shape], strict=True
            ):
                content = tile.contents.of(Cluster(sites.tolist()))
                assert (content.shape, content.rows.tolist()) == (group.shape, rows.tolist())
                counted[rows] += counts.sum()
                held[rows] = 1
    assert counted.tolist() == held.tolist()


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([(1, 3), (1, 3, 4), (1, 2)]), st.integers(4, 7))
def test_shifted_clusters_and_loops_are_those_found_afresh(seed, steps, cap):
    """On strips with a missing bond, a further one, and a bond of another kind."""
    rng, sites = np.random.default_rng(seed), 72
    labels = [f"Z{s} Z{s + k}" for k in steps for s in range(sites - k) if k > 1 or s % 3 < 2]
    missing, other, start = rng.choice(sites // 3, 3, replace=False)
    labels[missing], labels[other] = f"Z{start} Z{start + 7}", labels[other].replace("Z", "X")
    operators, reach = parse_operators(list(rng.permutation(labels))), Reach(3, cap)
    edges = Transmissions.of(operators, operators.sites_in_use, np.full(len(labels), 0.1))

    def found():
        supports = Supports.of(operators, operators.sites_in_use)
        owned, census = grown_from(contents := Contents(supports), np.arange(sites), reach)
        groups = Tile(contents, owned, reach).groups
        search = _Search(supports, edges)
        loops = [search.open_loops(edge, reach) for edge in edges.edges[::7].tolist()]
        clusters = [(g.shape, g.sites.tolist(), g.rows.tolist(), sorted(g.owned)) for g in groups]
        return len(owned), (clusters, census.tolist(), loops, search.steps)

    few, shifted = found()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Translates, "find", lambda *_: None)
        many, afresh = found()
    assert shifted == afresh
    assert few < many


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
