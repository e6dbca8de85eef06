"""e^(−H) of a few sites, in packed matrices: the twin of `dense.packed`, which explains it.

H flips few sets of spins, so the products with H itself are sparse. So is the last squaring, if
only the means of H's own strings are wanted. "By flip", row f holds the entries [s XOR x_f, s].
"""

from libc.math cimport ceil, ldexp, log, log2
from libc.stdint cimport int64_t
from libc.string cimport memset

from .blas cimport PLAIN, TRANSPOSED, complex_dot, dot, fill_lower, multiply, real, swap_axes, upper_gram
from .running cimport spend

cdef enum:
    MATRICES = 5  # of work space
    STRIP = 8  # a transposition reads so many rows at a time, which stay in the cache
    FEWEST_SPARSE = 16  # states, below which the whole square costs less

cdef struct Exponential:
    Py_ssize_t states, flip_count
    const int64_t* flips
    bint is_real
    double reach
    const double* cubics  # (4, 4), see `packed.exponential_cubics`
    double since_poll


cdef inline double gibbs_state(
    Exponential* own, const double* h, real* work, bint whole, double* state_by_flip
) except? -1 nogil:
    """Returns log Z. `h` is by flip. If the `whole` state is wanted, `work` begins with it."""
    cdef Py_ssize_t n = own.states, size = n * n, f, s
    cdef real* root = work
    cdef real* spare = work + size
    cdef real* part = work + 2 * size
    cdef int squarings = _root_of_state(own, h, work), k
    cdef double log_z = _normalise(n, root)
    whole = whole or n < FEWEST_SPARSE
    for k in range(squarings - (not whole)):
        _square(own, root, spare, part)
        root, spare = spare, root
        log_z = 2 * log_z + _normalise(n, root)
    if not whole:
        return 2 * log_z + _square_by_flip(own, root, part, state_by_flip)
    for f in range(own.flip_count):
        for s in range(n):
            state_by_flip[f * n + s] = root[(s ^ own.flips[f]) * n + s]
    if root != work:
        for s in range(size):
            work[s] = root[s]
    return log_z


cdef inline int _root_of_state(Exponential* own, const double* h, real* work) except -1 nogil:
    """Puts e^(−H / 2^s) at the start of `work`, and returns s ≥ 1."""
    cdef Py_ssize_t n = own.states, size = n * n, k
    cdef real* out = work
    cdef real* square = work + size
    cdef real* cube = work + 2 * size
    cdef real* first = work + 3 * size
    cdef real* second = work + 4 * size
    _square_of_sparse(own, h, square)
    _transpose(n, square, first)
    _sparse_product(own, h, square, first, cube)
    cdef double largest_energy = dot(size, cube, cube) ** (1 / 6.0)  # since tr H⁶ exceeds E⁶
    if not largest_energy < 1e300:
        with gil:
            raise FloatingPointError("a Hamiltonian is not finite")
    cdef int squarings = <int> ceil(log2(max(largest_energy / own.reach, 2.0)))
    cdef double[4][4] cubics
    for k in range(16):
        cubics[k // 4][k % 4] = ldexp(own.cubics[k], -squarings * <int> (k % 4))

    _cubic(own, cubics[0], h, square, cube, first, False)
    _square(own, first, second, out)
    _cubic(own, cubics[2], h, square, cube, first, False)
    for k in range(size):
        first[k] += second[k]
    _cubic(own, cubics[1], h, square, cube, second, True)
    _cubic(own, cubics[3], h, square, cube, out, False)
    _add_product(own, first, second, out, square)
    return squarings


cdef inline void _cubic(
    const Exponential* own, const double* factors, const double* h, const real* square,
    const real* cube, real* out, bint added,
) noexcept nogil:
    cdef Py_ssize_t n = own.states, k, f
    cdef real second = factors[2], third = factors[3]
    if added:
        for k in range(n * n):
            out[k] += second * square[k] + third * cube[k]
    else:
        for k in range(n * n):
            out[k] = second * square[k] + third * cube[k]
    for k in range(n):
        out[k * n + k] += factors[0]
        for f in range(own.flip_count):
            out[k * n + (k ^ own.flips[f])] += factors[1] * h[f * n + (k ^ own.flips[f])]


cdef inline int _square(Exponential* own, const real* matrix, real* out, real* part) except -1 nogil:
    """M M + 2 K Kᵀ, where the second product is symmetric and takes half the work."""
    cdef Py_ssize_t n = own.states, k
    if own.is_real:
        upper_gram(n, n, matrix, out)
        fill_lower(n, out)
    else:
        _transpose(n, matrix, part)
        for k in range(n * n):
            part[k] -= matrix[k]
        upper_gram(n, n, part, out)
        fill_lower(n, out)
        multiply(n, n, n, matrix, PLAIN, matrix, PLAIN, out, 0.5)
    return spend(&own.since_poll, 1e3 + 3.0 * n * n * n)


cdef inline int _add_product(
    Exponential* own, const real* left, const real* right, real* out, real* part
) except -1 nogil:
    """Of two that commute."""
    cdef Py_ssize_t n = own.states, k
    if own.is_real:
        multiply(n, n, n, left, PLAIN, right, PLAIN, out, 1)
    else:
        _transpose(n, left, part)
        for k in range(n * n):
            part[k] = (left[k] + part[k]) / 2
        multiply(n, n, n, part, PLAIN, right, PLAIN, out, 1)
        for k in range(n * n):
            part[k] = left[k] - part[k]
        multiply(n, n, n, part, PLAIN, right, TRANSPOSED, out, 1)
    return spend(&own.since_poll, 1e3 + 4.0 * n * n * n)


cdef inline void _square_of_sparse(const Exponential* own, const double* h, real* out) noexcept nogil:
    cdef Py_ssize_t n = own.states, row, middle, column, f, g
    cdef double symmetric, antisymmetric
    memset(out, 0, n * n * sizeof(real))
    for row in range(n):
        for f in range(own.flip_count):
            middle = row ^ own.flips[f]
            symmetric = (h[f * n + middle] + h[f * n + row]) / 2
            antisymmetric = h[f * n + middle] - symmetric
            for g in range(own.flip_count):
                column = middle ^ own.flips[g]
                out[column] += <real> (
                    symmetric * h[g * n + column] + antisymmetric * h[g * n + middle]
                )
        out += n


cdef inline void _sparse_product(
    const Exponential* own, const double* h, const real* right, const real* transposed, real* out
) noexcept nogil:
    cdef Py_ssize_t n = own.states, row, middle, f, k
    cdef real symmetric, antisymmetric
    memset(out, 0, n * n * sizeof(real))
    for row in range(n):
        for f in range(own.flip_count):
            middle = row ^ own.flips[f]
            symmetric = (h[f * n + middle] + h[f * n + row]) / 2
            antisymmetric = (h[f * n + middle] - h[f * n + row]) / 2
            for k in range(n):
                out[k] += symmetric * right[middle * n + k] + antisymmetric * transposed[middle * n + k]
        out += n


cdef inline double _square_by_flip(
    const Exponential* own, const real* root, real* work, double* out
) noexcept nogil:
    """Of the square at the trace 1; returns the logarithm of its trace before."""
    cdef Py_ssize_t n = own.states, row, other, f, k
    cdef real* unpacked = work + n * n  # twice the complex matrix
    cdef double trace = dot(n * n, root, root), scale = 1 / (4 * trace)
    cdef double complex entry
    _transpose(n, root, work)
    for k in range(n * n):
        unpacked[2 * k], unpacked[2 * k + 1] = root[k] + work[k], root[k] - work[k]
    for row in range(n):
        for f in range(own.flip_count):
            other = row ^ own.flips[f]
            if other >= row:
                entry = complex_dot(n, unpacked + 2 * n * other, unpacked + 2 * n * row)
                out[f * n + other] = scale * (entry.real + entry.imag)
                out[f * n + row] = scale * (entry.real - entry.imag)
    return log(trace)


cdef inline void _transpose(Py_ssize_t n, const real* matrix, real* out) noexcept nogil:
    cdef Py_ssize_t top, row, k
    if n < STRIP:
        swap_axes(n, n, 1, matrix, out)
    for top in range(n // STRIP):
        for row in range(n):
            for k in range(STRIP):
                out[row * n + top * STRIP + k] = matrix[(top * STRIP + k) * n + row]


cdef inline double _normalise(Py_ssize_t n, real* state) noexcept nogil:
    """To the trace 1. Returns the logarithm of the trace before."""
    cdef Py_ssize_t k
    cdef double trace = 0
    for k in range(n):
        trace += state[k * n + k]
    cdef real scale = 1 / trace
    for k in range(n * n):
        state[k] *= scale
    return -log(scale)
