"""M ≈ Q (QᵀM) with an isometry Q: the twin of `purification.truncation`, which explains it."""

from libc.math cimport sqrt
from libc.string cimport memset
from scipy.linalg cimport cython_blas, cython_lapack

from .blas cimport PLAIN, TRANSPOSED, cholesky, copy, dot, multiply, upper_gram
from .running cimport Room, reserved

cdef struct Truncation:
    double threshold
    int max_bond
    double pivot
    double finer_pivot
    double heavy_column

cdef struct Splitter:
    Room basis  # Qᵀ
    Room rest  # QᵀM
    Room gram, residual, weights, spare
    double discarded  # the share of M's squared norm

cdef enum:
    SPLITTER_ROOMS = 6


cdef inline int split(
    Splitter* own, int rows, int columns, const double* matrix, const Truncation* rule
) except -1 nogil:
    """Returns the bond dimension. The rest is that of M at norm 1."""
    cdef double whole = dot(rows * columns, matrix, matrix), norm = sqrt(whole)
    if not 0 < whole < 1e300:
        with gil:
            raise FloatingPointError("the purified state lost its norm")
    cdef double* basis = reserved(&own.basis, <Py_ssize_t> rows * rows)
    cdef double* rest = reserved(&own.rest, <Py_ssize_t> rows * columns)
    cdef int most = min(rows, columns), count = columns
    cdef const double* leading = matrix
    if rule.finer_pivot:
        count = _heavy_columns(own, rows, columns, matrix, rule.pivot**2 * whole / columns)
        leading = own.residual.values
    cdef int rank = _pivoted_factor(own, rows, count, leading, rule.pivot * norm, basis, most)
    cdef bint sound = rank and _orthonormalise(own, rank, rows)
    if sound:
        multiply(rank, rows, columns, basis, PLAIN, matrix, PLAIN, rest)
    if sound and rule.finer_pivot and rank < min(most, rule.max_bond):
        rank += _pivoted_factor(own, rows, columns, _residual(own, rows, columns, rank, matrix),
                                rule.finer_pivot * norm, basis + rank * rows, most - rank)
        sound = _orthonormalise(own, rank, rows)
        multiply(rank, rows, columns, basis, PLAIN, matrix, PLAIN, rest)
    if not sound:
        with gil:
            rank = _singular_vectors(rows, columns, matrix, rule.threshold * norm, basis)
        multiply(rank, rows, columns, basis, PLAIN, matrix, PLAIN, rest)

    rank = _keep_heaviest(own, rows, columns, rank, rule.threshold**2 * whole, rule.max_bond)
    own.discarded = _dropped(own, rows, columns, rank, matrix, rule.heavy_column**2 * whole) / whole
    cdef Py_ssize_t k
    cdef double scale = 1 / norm
    for k in range(<Py_ssize_t> rank * columns):
        rest[k] *= scale
    return rank


cdef inline int _heavy_columns(
    Splitter* own, int rows, int columns, const double* matrix, double heavy
) except -1 nogil:
    """Puts those whose squared length is more than `heavy` into the residual, and counts them."""
    cdef double* lengths = reserved(&own.spare, 2 * columns)
    cdef int* places = <int*> (lengths + columns)
    cdef int count = 0, column
    _squared_lengths(rows, columns, matrix, lengths)
    for column in range(columns):
        if lengths[column] > heavy:
            places[count] = column
            count += 1
    _take_columns(rows, columns, matrix, count, places, reserved(&own.residual, <Py_ssize_t> rows * count))
    return count


cdef inline int _pivoted_factor(
    Splitter* own, int rows, int columns, const double* matrix, double pivot, double* out, int most
) except -1 nogil:
    """The columns of the pivoted Cholesky factor of MMᵀ, as rows. Returns how many there are."""
    cdef double* gram = reserved(&own.gram, <Py_ssize_t> rows * rows)
    cdef double* spare = reserved(&own.spare, 3 * rows)
    cdef int* pivots = <int*> (spare + 2 * rows)
    cdef int rank, status, k, row
    cdef double tolerance = pivot * pivot
    upper_gram(rows, columns, matrix, gram)
    cython_lapack.dpstrf("L", &rows, gram, &rows, pivots, &rank, &tolerance, spare, &status)
    rank = min(rank, most)
    memset(out, 0, <size_t> rank * rows * sizeof(double))
    for k in range(rank):
        for row in range(k, rows):
            out[k * rows + pivots[row] - 1] = gram[k * rows + row]
    return rank


cdef inline bint _orthonormalise(Splitter* own, int rank, int rows) noexcept nogil:
    cdef double one = 1
    upper_gram(rank, rows, own.basis.values, own.gram.values)
    if not cholesky(rank, own.gram.values):
        return False
    cython_blas.dtrsm("R", "L", "T", "N", &rows, &rank, &one, own.gram.values, &rank,
                      own.basis.values, &rows)
    return True


cdef inline const double* _residual(
    Splitter* own, int rows, int columns, int rank, const double* matrix
) except NULL nogil:
    cdef double* residual = reserved(&own.residual, <Py_ssize_t> rows * columns)
    copy(<Py_ssize_t> rows * columns, matrix, residual)
    multiply(rows, rank, columns, own.basis.values, TRANSPOSED, own.rest.values, PLAIN, residual, -1)
    return residual


cdef inline double _dropped(
    Splitter* own, int rows, int columns, int rank, const double* matrix, double heavy
) except -1 nogil:
    """The squared norm. What the heavy columns lose is formed, and the others' is a difference."""
    cdef double* lengths = reserved(&own.spare, 3 * columns)
    cdef double* kept = lengths + columns
    cdef int* places = <int*> (kept + columns)
    cdef int count = 0, column
    cdef double total = 0
    _squared_lengths(rows, columns, matrix, lengths)
    _squared_lengths(rank, columns, own.rest.values, kept)
    for column in range(columns):
        if lengths[column] > heavy:
            places[count] = column
            count += 1
        else:
            total += lengths[column] - kept[column]
    if not count:
        return max(total, 0)
    cdef double* lost = reserved(&own.residual, <Py_ssize_t> (rows + rank) * count)
    _take_columns(rows, columns, matrix, count, places, lost)
    _take_columns(rank, columns, own.rest.values, count, places, lost + rows * count)
    multiply(rows, rank, count, own.basis.values, TRANSPOSED, lost + rows * count, PLAIN, lost, -1)
    return max(total, 0) + dot(rows * count, lost, lost)


cdef inline void _squared_lengths(
    Py_ssize_t rows, Py_ssize_t columns, const double* matrix, double* out
) noexcept nogil:
    cdef Py_ssize_t row, k
    memset(out, 0, columns * sizeof(double))
    for row in range(rows):
        for k in range(columns):
            out[k] += matrix[row * columns + k] * matrix[row * columns + k]


cdef inline void _take_columns(
    Py_ssize_t rows, Py_ssize_t columns, const double* matrix, Py_ssize_t count, const int* places,
    double* out,
) noexcept nogil:
    cdef Py_ssize_t row, k
    for row in range(rows):
        for k in range(count):
            out[row * count + k] = matrix[row * columns + places[k]]


cdef inline int _singular_vectors(
    int rows, int columns, const double* matrix, double threshold, double* out
) except -1:
    from hpc_mlehl.engines.purification.truncation import basis_from_svd

    cdef double[:, ::1] view = <double[:rows, :columns]> <double*> matrix
    cdef const double[:, ::1] basis = basis_from_svd(view, threshold)
    copy(basis.shape[0] * rows, &basis[0, 0], out)
    return basis.shape[0]


cdef inline int _keep_heaviest(
    Splitter* own, int rows, int columns, int rank, double least, int max_bond
) except -1 nogil:
    """Closes up the rows of the basis and of the rest that are kept, in their order."""
    cdef double* weights = reserved(&own.weights, rank)
    cdef double* basis = own.basis.values
    cdef double* rest = own.rest.values
    cdef int k, other, heavier, kept = 0, heavy = 0
    for k in range(rank):
        weights[k] = dot(columns, rest + k * columns, rest + k * columns)
        heavy += weights[k] > least
    cdef bint by_rank = not 0 < heavy <= max_bond
    for k in range(rank):
        if by_rank:
            heavier = 0
            for other in range(rank):
                heavier += weights[other] > weights[k] or (weights[other] == weights[k] and other < k)
            if heavier >= (max_bond if heavy else 1):
                continue
        elif weights[k] <= least:
            continue
        if kept < k:
            copy(rows, basis + k * rows, basis + kept * rows)
            copy(columns, rest + k * columns, rest + kept * columns)
        kept += 1
    return kept
