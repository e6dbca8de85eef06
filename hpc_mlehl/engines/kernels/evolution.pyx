"""Product states under sweeps of Pauli rotations: the twin of `evolution.rotations`.

The arithmetic is in `rotations.h`, since Cython has no vector types.
"""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from .running cimport spend


cdef extern from "rotations.h" nogil:
    enum: LANES

    ctypedef struct Amplitude:
        pass

    ctypedef struct Register:
        int sites
        Amplitude* state
        Amplitude* phases

    ctypedef struct Strings:
        int64_t count, phased
        const int64_t* x
        const int64_t* z

    void prepare(Register*, const double* kets)
    void sweep(Register*, const Strings*, const double* values, const double* weights, int nodes,
               int backwards)
    void mean(Register*, int64_t x, int64_t z, double* means)

cdef enum:
    CACHE_LINE = 64


def evolved_means(circuit, coefficients, kets, observed):
    means = np.empty((_groups(kets), len(circuit.sweeps.stops), len(observed.x), LANES))
    _evolve(circuit, coefficients, kets, observed.x, observed.z, means)
    return _by_copy(means, len(kets))


def evolved_states(circuit, coefficients, kets):
    parts = np.empty((_groups(kets), len(circuit.sweeps.stops), 2 << kets.shape[1], LANES))
    _evolve(circuit, coefficients, kets, None, None, parts)
    return np.ascontiguousarray(_by_copy(parts, len(kets))).view(complex)


cdef Py_ssize_t _groups(by_copy):
    return (len(by_copy) + LANES - 1) // LANES


cdef _by_copy(by_lane, Py_ssize_t copies):
    return np.moveaxis(by_lane, 3, 1).reshape(LANES * len(by_lane), *by_lane.shape[1:3])[:copies]


cdef _by_lane(by_copy):
    """(group, entry, lane). The last copy fills the last group up."""
    rows = np.minimum(np.arange(_groups(by_copy) * LANES), len(by_copy) - 1)
    grouped = by_copy[rows].reshape(len(rows) // LANES, LANES, -1)
    return np.ascontiguousarray(grouped.swapaxes(1, 2))


cdef _evolve(
    circuit, coefficients, kets, const int64_t[::1] x, const int64_t[::1] z, double[:, :, :, ::1] out
):
    cdef const int64_t[::1] terms_x = circuit.terms.x, terms_z = circuit.terms.z
    cdef const int64_t[::1] firsts = circuit.sweeps.first_nodes, stops = circuit.sweeps.stops
    cdef const double[:, ::1] weights = circuit.sweeps.weights
    cdef const double[:, :, ::1] values = _by_lane(coefficients)
    cdef const double[:, :, ::1] starts = _by_lane(np.ascontiguousarray(kets[:, ::-1]).view(float))
    cdef Strings terms = Strings(len(terms_x), circuit.phased, &terms_x[0], &terms_z[0])
    cdef Py_ssize_t size = 1 << kets.shape[1], group, stop, done, k
    cdef unsigned char[::1] room = np.empty(
        (1 + (terms.phased > 0)) * size * sizeof(Amplitude) + CACHE_LINE, np.uint8
    )
    cdef double since_poll = 0
    cdef bint wants_states = x is None
    cdef Register own
    memset(&own, 0, sizeof(own))
    own.sites = kets.shape[1]
    own.state = <Amplitude*> ((<size_t> &room[0] | CACHE_LINE - 1) + 1)
    own.phases = own.state + size
    with nogil:
        for group in range(out.shape[0]):
            prepare(&own, &starts[group, 0, 0])
            done = 0
            for stop in range(stops.shape[0]):
                while done < stops[stop]:
                    sweep(&own, &terms, &values[group, firsts[done] * terms.count, 0],
                          &weights[done, 0], weights.shape[1], done % 2)
                    spend(&since_poll, 4.0 * LANES * terms.count * (size + 64))
                    done += 1
                if wants_states:
                    mean(&own, 0, 0, &out[group, stop, 0, 0])
                    memcpy(&out[group, stop, 0, 0], own.state, size * sizeof(Amplitude))
                    continue
                for k in range(x.shape[0]):
                    mean(&own, x[k], z[k], &out[group, stop, k, 0])
                    spend(&since_poll, 4.0 * LANES * size)
