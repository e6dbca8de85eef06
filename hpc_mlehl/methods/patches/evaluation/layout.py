"""Overlapping patches of equal size along an open chain.

    sites     0 ─────────────────────────────────────────── L
    patch 0   [ owned · · · · · · · · │ · Λ · ]
    patch 1                   [ · Λ · │ owned · · · · · · · ]

An operator is owned by the patch whose core holds its first site, and lies at least Λ sites from
each of that patch's cut ends. Nothing here depends on the number of ranks.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Ints

# Wider cores waste less on overlaps, and narrower ones feed more ranks.
_CORE_SITES = 64
_LONG_CHAIN, _LONG_CORE_SITES = 2048, 128
_CORE_PER_CUTOFF = 8
_RANK_MULTIPLE = 16  # many patches come in multiples of this, and few in powers of 2


@dataclass(frozen=True)
class Layout:
    size: int
    starts: Ints
    seams: Ints  # patch k has the core [seams[k], seams[k + 1])
    folded: bool = False  # whether the sites are those of a ring, folded into a ladder

    def __len__(self) -> int:
        return len(self.starts)


def largest_cutoff(size: int, width: int) -> int:
    """The Λ that leaves a patch an interior just as wide as the widest operator."""
    return (size - width) // 2


def lay_out(sites: int, size: int, cutoff: int, width: int) -> Layout:
    """The fewest patches of `size` sites for operators that span up to `width`, evenly spaced."""
    if size >= sites:
        return Layout(sites, np.array([0]), np.array([0, sites]))
    gaps = math.ceil((sites - size) / _spacing(size, cutoff, width))
    starts = np.arange(gaps + 1) * (sites - size) // gaps
    seams = (starts[1:] + starts[:-1] + size - width + 1) // 2
    return Layout(size, starts, np.concatenate([[0], seams, [sites]]))


def lay_out_ring(sites: int, size: int, cutoff: int, width: int) -> Layout:
    """As `lay_out`, but the first and the last patch run past the ends, where the ring closes."""
    count = math.ceil(sites / _spacing(size, cutoff, width))
    seams = np.arange(count + 1) * sites // count
    return Layout(size, (seams[:-1] + seams[1:] + width - size) // 2, seams)


def size_for_count(sites: int, count: int, cutoff: int, width: int) -> int:
    """The smallest patch size that covers the chain with at most `count` patches."""
    overlap = _overlap(cutoff, width)
    return min(max(math.ceil((sites + (count - 1) * overlap) / count), overlap + 1), sites)


def default_size(sites: int, cutoff: int, width: int, core: int | None = None) -> int:
    """A patch size whose count divides evenly among the usual numbers of ranks."""
    if sites < 1.5 * _overlap(cutoff, width) + 8:  # two patches would each be nearly the whole
        return sites
    core = core or (_LONG_CORE_SITES if sites >= _LONG_CHAIN else _CORE_SITES)
    wanted = sites / max(core, _CORE_PER_CUTOFF * cutoff)
    count = 2 ** max(round(math.log2(wanted)), 1)
    if wanted > _RANK_MULTIPLE:
        count = _RANK_MULTIPLE * round(wanted / _RANK_MULTIPLE)
    return size_for_count(sites, count, cutoff, width)


def _spacing(size: int, cutoff: int, width: int) -> int:
    if size <= _overlap(cutoff, width):
        raise ValueError(f"patches of {size} sites leave no room for the cut-off {cutoff}")
    return size - _overlap(cutoff, width)


def _overlap(cutoff: int, width: int) -> int:
    return 2 * cutoff + width - 1
