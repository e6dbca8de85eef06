"""Work shared among ranks, and sums over them."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hpc_mlehl.parallel.sums import PartialSum, Stretches
from hpc_mlehl.parallel.workload import balanced_bounds


@given(st.integers(1, 200), st.integers(1, 40))
def test_equal_patches_are_shared_evenly(patches, ranks):
    loads = np.diff(balanced_bounds(np.full(patches, 7), ranks))
    assert loads.sum() == patches
    assert loads.max() - loads.min() <= 1


@given(st.integers(1, 30), st.integers(1, 40), st.integers(0, 2**32 - 1))
def test_sums_over_ranks_equal_the_plain_sum_bit_for_bit(patches, ranks, seed):
    rng = np.random.default_rng(seed)
    firsts = np.cumsum(rng.integers(0, 6, patches))
    rows = np.column_stack([firsts, np.maximum.accumulate(firsts + rng.integers(1, 15, patches))])
    blocks = [rng.normal(size=(2, end - first)) for first, end in rows]
    plain = np.zeros((2, rows.max() + 3))
    for (first, end), block in zip(rows, blocks, strict=True):
        plain[:, first:end] += block

    bounds = balanced_bounds(np.diff(rows).ravel(), ranks)
    stretches = Stretches.of(rows, bounds, plain.shape[1])
    sums = [PartialSum(2, *stretches.edges[rank : rank + 2]) for rank in range(ranks)]
    for k, block in enumerate(blocks):
        sums[np.searchsorted(bounds, k, side="right") - 1].add(slice(*rows[k]), block)
    assert [len(each.overhangs) for each in sums] == stretches.overhang_counts.tolist()
    total = np.hstack([each.stretch for each in sums])
    stretches.add_overhangs(total, np.vstack([each.overhangs for each in sums]))
    assert np.array_equal(total, plain)
