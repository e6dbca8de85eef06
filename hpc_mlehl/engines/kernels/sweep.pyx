"""One pass of a staircase of gates over a real matrix product: the twin of `purification.sweep`."""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from .blas cimport PLAIN, copy, dot, multiply, swap_axes
from .running cimport Room, release, reserved, spend
from .splitting cimport SPLITTER_ROOMS, Splitter, Truncation, split

cdef struct Pass:
    Room block, spare
    Room finished  # the isometries one after another, with their axes reversed
    Splitter splitter
    Py_ssize_t used
    double since_poll


def swept(
    const double[::1] values, const int64_t[::1] bonds, const double[:, :, ::1] gates, truncation
):
    cdef Truncation rule = truncation._asdict()
    cdef Py_ssize_t sites = len(bonds) - 1, site, size
    cdef int64_t[::1] new_bonds = np.ones(sites + 1, dtype=np.int64)
    cdef double[::1] discarded = np.zeros(sites + 1), mirrored
    cdef double* out
    cdef Pass own
    memset(&own, 0, sizeof(own))
    try:
        with nogil:
            _sweep(&own, sites, &values[0], &bonds[0], gates, &rule, &new_bonds[0], &discarded[0])
        mirrored = np.empty(own.used)
        out = &mirrored[0]
        for site in reversed(range(sites)):
            size = 4 * new_bonds[site] * new_bonds[site + 1]
            own.used -= size
            copy(size, own.finished.values + own.used, out)
            out += size
    finally:
        release(&own.block, 3)
        release(&own.splitter.basis, SPLITTER_ROOMS)
    return mirrored.base, new_bonds.base[::-1].copy(), discarded.base[::-1]


cdef int _sweep(
    Pass* own, Py_ssize_t sites, const double* tensor, const int64_t* bonds,
    const double[:, :, ::1] gates, const Truncation* rule, int64_t* new_bonds, double* discarded,
) except -1 nogil:
    """The block has the axes (left, letters, right), and holds the sites from `site` on."""
    cdef Py_ssize_t site, absorbed = 0, width = sites - gates.shape[0] + 1, k
    cdef int left = 1, letters = 1, right = 1, kept
    cdef double scale
    cdef double* block = reserved(&own.block, 1)
    cdef double* spare
    block[0] = 1
    for site in range(sites):
        while absorbed < min(site + width, sites):
            absorbed += 1
            spare = reserved(&own.spare, 4 * bonds[absorbed] * left * letters)
            multiply(left * letters, right, 4 * bonds[absorbed], block, PLAIN, tensor, PLAIN, spare)
            tensor += 4 * right * bonds[absorbed]
            letters, right = 4 * letters, bonds[absorbed]
            own.block, own.spare = own.spare, own.block
            block = spare
        if site < gates.shape[0]:
            # With the letters outermost, the gate is one matrix product.
            spare = reserved(&own.spare, <Py_ssize_t> left * letters * right)
            swap_axes(left, letters, right, block, spare)
            multiply(letters, letters, left * right, &gates[site, 0, 0], PLAIN, spare, PLAIN, block)
            swap_axes(letters, left, right, block, spare)
            own.block, own.spare = own.spare, own.block
            block = spare
        letters //= 4
        if site == sites - 1:
            scale = 1 / sqrt(dot(4 * left, block, block))
            for k in range(4 * left):
                block[k] *= scale
            return _finish_site(own, left, 1, block)
        kept = split(&own.splitter, 4 * left, letters * right, block, rule)
        _finish_site(own, left, kept, own.splitter.basis.values)
        spend(&own.since_poll, 1e4 + 64.0 * left * left * letters * right)
        new_bonds[site + 1], discarded[site + 1] = kept, own.splitter.discarded
        own.block, own.splitter.rest = own.splitter.rest, own.block
        left, block = kept, own.block.values
    return 0


cdef int _finish_site(Pass* own, int left, int right, const double* isometry) except -1 nogil:
    """From the axes (right, left, letter) to (right, letter, left), those of the mirrored chain."""
    cdef double* out = reserved(&own.finished, own.used + 4 * left * right) + own.used
    cdef Py_ssize_t bond, letter, k
    for bond in range(right):
        for letter in range(4):
            for k in range(left):
                out[(4 * bond + letter) * left + k] = isometry[(bond * left + k) * 4 + letter]
    own.used += 4 * left * right
    return 0
