import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hpc_mlehl.methods.patches.evaluation.layout import default_size, lay_out, size_for_count

lengths, cutoffs, widths = st.integers(1, 400), st.integers(1, 9), st.integers(1, 5)


@given(lengths, cutoffs, widths, st.integers(0, 30))
def test_every_operator_has_one_owner_and_lies_deep_inside_it(sites, cutoff, width, slack):
    layout = lay_out(sites, 2 * cutoff + width + slack, cutoff, width)
    assert layout.seams[[0, -1]].tolist() == [0, sites]
    assert (np.diff(layout.seams) > 0).all()
    for start in range(sites - width + 1):
        first = layout.starts[np.searchsorted(layout.seams, start, side="right") - 1]
        end = first + layout.size
        assert first == 0 or start - first >= cutoff
        assert end == sites or end - (start + width) >= cutoff
        assert 0 <= first <= start < start + width <= end <= sites


@given(lengths, cutoffs, widths, st.integers(1, 64))
def test_sizes_give_the_wanted_number_of_patches(sites, cutoff, width, count):
    assert len(lay_out(sites, size_for_count(sites, count, cutoff, width), cutoff, width)) <= count
    assert lay_out(sites, default_size(sites, cutoff, width), cutoff, width).size <= sites
