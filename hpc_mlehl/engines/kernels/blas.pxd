"""SciPy's BLAS and LAPACK for contiguous matrices that are stored by rows, as NumPy's are."""

from libc.string cimport memcpy
from scipy.linalg cimport cython_blas, cython_lapack

ctypedef fused real:
    float
    double

cdef enum:
    PLAIN = 78  # Fortran's "N"
    TRANSPOSED = 84  # and its "T"


cdef inline void multiply(
    int rows, int inner, int columns, const real* a, char a_as, const real* b, char b_as,
    real* out, real kept=0,
) noexcept nogil:
    """out = kept · out + a b. To Fortran every matrix looks transposed, so b comes first."""
    cdef int lda = inner if a_as == PLAIN else rows, ldb = columns if b_as == PLAIN else inner
    cdef real one = 1
    if real is float:
        cython_blas.sgemm(&b_as, &a_as, &columns, &rows, &inner, &one, <float*> b, &ldb,
                          <float*> a, &lda, &kept, out, &columns)
    else:
        cython_blas.dgemm(&b_as, &a_as, &columns, &rows, &inner, &one, <double*> b, &ldb,
                          <double*> a, &lda, &kept, out, &columns)


cdef inline void upper_gram(int rows, int columns, const real* a, real* out) noexcept nogil:
    """The upper triangle of a aᵀ."""
    cdef real one = 1, zero = 0
    if real is float:
        cython_blas.ssyrk("L", "T", &rows, &columns, &one, <float*> a, &columns, &zero, out, &rows)
    else:
        cython_blas.dsyrk("L", "T", &rows, &columns, &one, <double*> a, &columns, &zero, out, &rows)


cdef inline void fill_lower(int size, real* matrix) noexcept nogil:
    """From the upper triangle."""
    cdef Py_ssize_t row, column
    for row in range(1, size):
        for column in range(row):
            matrix[row * size + column] = matrix[column * size + row]


cdef inline bint cholesky(int size, real* matrix) noexcept nogil:
    """Turns an upper triangle into U, with UᵀU the matrix. False if that is not positive."""
    cdef int failed
    if real is float:
        cython_lapack.spotrf("L", &size, matrix, &size, &failed)
    else:
        cython_lapack.dpotrf("L", &size, matrix, &size, &failed)
    return failed == 0


cdef inline void positive_inverse(int size, const real* upper, real* out) noexcept nogil:
    """From the upper triangle. Directions that rounding has made negative come out very soft."""
    cdef double ridge = 1e-15
    cdef int k, failed
    copy(size * size, upper, out)
    while not cholesky(size, out) and ridge < size:
        copy(size * size, upper, out)
        for k in range(size):
            out[k * size + k] += ridge
        ridge *= 10
    if real is float:
        cython_lapack.spotri("L", &size, out, &size, &failed)
    else:
        cython_lapack.dpotri("L", &size, out, &size, &failed)
    fill_lower(size, out)


cdef inline double dot(int size, const real* a, const real* b) noexcept nogil:
    cdef int step = 1
    if real is float:
        return cython_blas.dsdot(&size, <float*> a, &step, <float*> b, &step)
    else:
        return cython_blas.ddot(&size, <double*> a, &step, <double*> b, &step)


cdef inline double complex complex_dot(int size, const real* a, const real* b) noexcept nogil:
    """a†b, for real and imaginary parts that alternate."""
    cdef int step = 1
    if real is float:
        return cython_blas.cdotc(&size, <float complex*> a, &step, <float complex*> b, &step)
    else:
        return cython_blas.zdotc(&size, <double complex*> a, &step, <double complex*> b, &step)


cdef inline void apply(int size, const double* matrix, const double* vector, double* out) noexcept nogil:
    """out = matrix · vector, for a square matrix."""
    cdef int step = 1
    cdef double one = 1, zero = 0
    cython_blas.dgemv("T", &size, &size, &one, <double*> matrix, &size, <double*> vector, &step,
                      &zero, out, &step)


cdef inline void copy(Py_ssize_t size, const real* source, real* out) noexcept nogil:
    memcpy(out, source, size * sizeof(real))


cdef inline void swap_axes(
    Py_ssize_t first, Py_ssize_t second, Py_ssize_t last, const real* source, real* out
) noexcept nogil:
    """From the axes (first, second, last) to (second, first, last)."""
    cdef Py_ssize_t i, j
    for i in range(first):
        for j in range(second):
            copy(last, source + (i * second + j) * last, out + (j * first + i) * last)
