"""The means of all strings on every few consecutive sites: the twin of `purification.pauli_mps`.

A window is cut in the middle. Each string on either half then is a Hermitian matrix on the bond
between the two, packed as its real plus its imaginary part, and a mean is the product of two.
"""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memset

from .blas cimport PLAIN, TRANSPOSED, fill_lower, multiply, upper_gram
from .running cimport Room, release, reserved, spend

cdef enum:
    ENVIRONMENT, DRESSED, BRA, KET, OVERLAPS, LEFT, RIGHT, ROOMS


def window_means(
    const double[::1] values, const int64_t[::1] bonds, left_phases, right_phases
):
    cdef const double[:, ::1] left_signs = left_phases.real + left_phases.imag
    cdef const double[:, ::1] right_signs = right_phases.real - right_phases.imag
    cdef int width = (len(left_phases) * len(right_phases)).bit_length() // 2
    cdef double[:, ::1] means = np.empty((len(bonds) - width, 1 << 2 * width))
    cdef Room[ROOMS] rooms
    memset(rooms, 0, sizeof(rooms))
    try:
        with nogil:
            _measure(rooms, &values[0], &bonds[0], width, left_signs, right_signs, means)
    finally:
        release(rooms, ROOMS)
    return means.base


cdef int _measure(
    Room* rooms, const double* tensor, const int64_t* bonds, int width,
    const double[:, ::1] left_signs, const double[:, ::1] right_signs, double[:, ::1] means,
) except -1 nogil:
    cdef int on_left = left_signs.shape[0], on_right = right_signs.shape[0], half = (width + 1) // 2
    cdef int outer, inner, middle, k
    cdef Py_ssize_t first
    cdef double since_poll = 0
    cdef const double* second_half
    cdef const double* bra
    cdef const double* ket
    cdef double* dressed
    cdef double* overlaps
    reserved(&rooms[ENVIRONMENT], 1)[0] = 1
    for first in range(means.shape[0]):
        outer, inner, middle = bonds[0], bonds[1], bonds[half]
        dressed = reserved(&rooms[DRESSED], 4 * outer * inner)
        multiply(outer, outer, 4 * inner, rooms[ENVIRONMENT].values, PLAIN, tensor, PLAIN, dressed)
        second_half = tensor
        for k in range(half):
            second_half += 4 * bonds[k] * bonds[k + 1]

        bra = _joined(&rooms[BRA], tensor, tensor + 4 * outer * inner, bonds, half)
        ket = _joined(&rooms[KET], dressed, tensor + 4 * outer * inner, bonds, half)
        overlaps = reserved(&rooms[OVERLAPS], <Py_ssize_t> on_left * on_left * middle * middle)
        multiply(on_left * middle, outer, on_left * middle, bra, TRANSPOSED, ket, PLAIN, overlaps)
        _strings(&rooms[LEFT], overlaps, left_signs, middle, middle, 1)

        if width == 1:
            _identity(&rooms[RIGHT], middle)
        else:
            ket = _joined(&rooms[KET], second_half, second_half + 4 * middle * bonds[half + 1],
                          bonds + half, width - half)
            upper_gram(middle * on_right, bonds[width], ket, overlaps)
            fill_lower(middle * on_right, overlaps)
            _strings(&rooms[RIGHT], overlaps, right_signs, middle, 1, on_right)
        multiply(on_left, middle * middle, on_right, rooms[LEFT].values, PLAIN, rooms[RIGHT].values,
                 TRANSPOSED, &means[first, 0])

        if half == 1:  # the left half's identity is the next environment
            rooms[ENVIRONMENT], rooms[LEFT] = rooms[LEFT], rooms[ENVIRONMENT]
        else:
            multiply(inner, 4 * outer, inner, tensor, TRANSPOSED, dressed, PLAIN,
                     reserved(&rooms[ENVIRONMENT], inner * inner))
        spend(&since_poll, 1e4 + 4.0 * on_left * on_left * middle * middle * outer)
        tensor, bonds = tensor + 4 * outer * inner, bonds + 1
    return 0


cdef const double* _joined(
    Room* room, const double* first, const double* second, const int64_t* bonds, int sites
) except NULL nogil:
    """One or two sites as one tensor (left, letters, right)."""
    if sites == 1:
        return first
    multiply(4 * bonds[0], bonds[1], 4 * bonds[2], first, PLAIN, second, PLAIN,
             reserved(room, 16 * bonds[0] * bonds[2]))
    return room.values


cdef int _strings(
    Room* room, const double* overlaps, const double[:, ::1] signs, Py_ssize_t bond,
    Py_ssize_t letter_step, Py_ssize_t bond_step,
) except -1 nogil:
    """(string, bond, bond), from overlaps whose two axes each run over the letters and the bond."""
    cdef Py_ssize_t count = signs.shape[0], size = count * bond, string, letters, row, column
    cdef double* out = reserved(room, count * bond * bond)
    cdef const double* source
    cdef double sign
    memset(out, 0, count * bond * bond * sizeof(double))
    for string in range(count):
        for row in range(bond):
            for letters in range(count):
                sign = signs[string, letters]
                source = overlaps + (letters * letter_step + row * bond_step) * size
                source += (letters ^ string) * letter_step
                for column in range(bond):
                    out[column] += sign * source[column * bond_step]
            out += bond
    return 0


cdef int _identity(Room* room, Py_ssize_t size) except -1 nogil:
    cdef double* out = reserved(room, size * size)
    cdef Py_ssize_t k
    for k in range(size * size):
        out[k] = k % (size + 1) == 0
    return 0
