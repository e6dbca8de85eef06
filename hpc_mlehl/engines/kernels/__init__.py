"""The hot loops, compiled by Cython over SciPy's BLAS and LAPACK. Each has a twin in NumPy."""
