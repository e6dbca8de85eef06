"""The inverse Kubo-Mori covariance of small systems: the twin of `dense.observables`' own.

It is a preconditioner, so all but the last inversion is in single precision.
"""

import numpy as np

from libc.math cimport exp, expm1, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset
from scipy.linalg cimport cython_lapack

from .blas cimport PLAIN, TRANSPOSED, multiply, positive_inverse, upper_gram
from .running cimport spend


def inverted_responses(operators, thetas, double ridge):
    cdef _Responder responder = _Responder(operators)
    cdef const double[:, ::1] coefficients = thetas @ operators.factors
    cdef double[:, :, ::1] inverses = np.empty((len(thetas), responder.size, responder.size))
    cdef double since_poll = 0
    cdef Py_ssize_t k
    with nogil:
        for k in range(inverses.shape[0]):
            responder.diagonalise(&coefficients[k, 0])
            responder.find_transitions()
            responder.invert(ridge, &inverses[k, 0, 0])
            spend(&since_poll, 1e4 + 4.0 * responder.strings * responder.states**3)
    return inverses.base


cdef class _Responder:
    """Complex numbers are pairs of floats. `vectors` has an eigenvector in each row."""

    cdef int states, strings, size
    cdef bint plain
    cdef const int64_t[::1] flips, imaginary
    cdef const double[:, ::1] diagonals
    cdef const float[:, ::1] factors
    cdef float[::1] vectors, energies, weights, roots, bras, images, rows, gram, work
    cdef double[::1] response

    def __init__(self, operators):
        self.size, self.strings = operators.factors.shape
        self.states = n = 2**operators.sites
        self.plain, self.diagonals = operators.are_plain, operators.diagonals
        self.flips = np.ascontiguousarray(operators.x, np.int64)
        self.imaginary = np.bitwise_count(operators.x & operators.z).astype(np.int64) % 2
        self.factors = operators.factors.astype(np.float32)
        most = max(self.size, self.strings)
        self.vectors, self.bras, self.roots = np.empty((3, 2 * n * n), np.float32)
        self.images, self.rows = np.empty((2, 2 * most * n * n), np.float32)
        self.energies, self.weights = np.empty((2, n), np.float32)
        self.gram, self.response = np.empty(most**2, np.float32), np.empty(most**2)
        self.work = np.empty(7 * n, np.float32)

    cdef int diagonalise(self, const double* coefficients) except -1 nogil:
        """Also finds the probabilities, and the roots of their logarithmic means."""
        cdef int n = self.states, length = 2 * n, failed, string, row, column
        cdef float* matrix = &self.vectors[0]
        cdef double total = 0, gap
        memset(matrix, 0, 2 * n * n * sizeof(float))
        for string in range(self.strings):
            for column in range(n):  # which Fortran stores one after another
                row = column ^ self.flips[string]
                matrix[2 * (column * n + row) + self.imaginary[string]] += <float> (
                    coefficients[string] * self.diagonals[string, column]
                )
        cython_lapack.cheev("V", "L", &n, <float complex*> matrix, &n, &self.energies[0],
                            <float complex*> &self.work[0], &length, &self.work[4 * n], &failed)
        if failed:
            with gil:
                raise np.linalg.LinAlgError("eigenvalues did not converge")
        for row in range(n):
            total += exp(self.energies[0] - self.energies[row])
        for row in range(n):
            self.weights[row] = exp(self.energies[0] - self.energies[row]) / total
            for column in range(row + 1):
                gap = max(self.energies[row] - self.energies[column], 1e-30)
                self.roots[row * n + column] = self.roots[column * n + row] = sqrt(
                    self.weights[column] * -expm1(-gap) / gap
                )
        return 0

    cdef void find_transitions(self) noexcept nogil:
        """Re + Im of each ⟨n|P − ⟨P⟩|m⟩, times its root: a real product of (1 + i)|n⟩ and P|m⟩."""
        cdef Py_ssize_t n = self.states, string, level, s, source, part, k
        cdef const float* vectors = &self.vectors[0]
        cdef const float* roots = &self.roots[0]
        cdef float* out
        cdef float entry, turned, mean
        for k in range(n * n):
            self.bras[2 * k] = vectors[2 * k] - vectors[2 * k + 1]
            self.bras[2 * k + 1] = vectors[2 * k] + vectors[2 * k + 1]
        for string in range(self.strings):
            out, part = &self.images[2 * string * n * n], self.imaginary[string]
            for s in range(n):
                source = s ^ self.flips[string]
                entry = self.diagonals[string, source]
                turned = -entry if part else entry
                for level in range(n):
                    out[2 * (level * n + s)] = turned * vectors[2 * (level * n + source) + part]
                    out[2 * (level * n + s) + 1] = entry * vectors[2 * (level * n + source) + 1 - part]
        multiply(self.strings * n, 2 * n, n, &self.images[0], PLAIN, &self.bras[0], TRANSPOSED,
                 &self.rows[0])
        for string in range(self.strings):
            out, mean = &self.rows[string * n * n], 0
            for level in range(n):
                mean += self.weights[level] * out[level * (n + 1)]
            for level in range(n):
                out[level * (n + 1)] -= mean
            for k in range(n * n):
                out[k] *= roots[k]

    cdef void invert(self, double ridge, double* out) noexcept nogil:
        cdef int size = self.size, pairs = self.states * self.states, row, column
        cdef float* rows = &self.rows[0]
        if not self.plain:
            multiply(size, self.strings, pairs, &self.factors[0, 0], PLAIN, rows, PLAIN, &self.images[0])
            rows = &self.images[0]
        upper_gram(size, pairs, rows, &self.gram[0])
        for row in range(size):
            for column in range(row, size):
                self.response[row * size + column] = self.gram[row * size + column]
            self.response[row * size + row] += ridge
        positive_inverse(size, &self.response[0], out)
