"""The noise of measured means, as shots, as variances, or as a covariance matrix.

For an operator with the spectrum [low, high], measured in N shots,

    stderr² = (high − mean)(mean − low) / N

This is exact for two outcomes, and otherwise an upper bound (Bhatia–Davis); counts of outcomes give
the sample variance instead. The covariance is diag(stderr) · correlations · diag(stderr), sparse
and of the shape (operators, operators).
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, triu

from hpc_mlehl.arrays import Floats, owners_of
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.operators import spectra


def effective_shots(data: Measurements) -> Floats | None:
    """N_i: as given, or the number of two-outcome shots that would give the standard error."""
    if data.outcomes is not None or data.stderr is None or not data.stderr.any():
        return data.shots
    low, high = spectra.extremes(data.operators).T
    errors = _positive(data.stderr)
    variances = np.maximum((high - data.means) * (data.means - low), errors * (high - low))
    return np.asarray(variances / errors**2)


def covariance(data: Measurements) -> csr_array:
    """The covariance matrix of the means; zero for exact data."""
    errors = diags_array(_standard_errors(data))
    correlations = eye_array(len(data), format="csr")
    if data.correlations is not None:
        correlations = correlations + data.correlations + data.correlations.T
    return csr_array(errors @ correlations @ errors)


def with_covariance(data: Measurements, matrix: csr_array) -> Measurements:
    """The data with the errors and correlations of this covariance, read from its upper triangle.

    A zero matrix leaves the data exact.
    """
    errors = np.sqrt(np.maximum(matrix.diagonal(), 0))
    if not errors.any():
        return data
    inverse = diags_array(1 / _positive(errors))
    correlations = csr_array(inverse @ triu(matrix, 1) @ inverse, dtype=np.float32)
    return replace(data, stderr=errors, correlations=correlations if correlations.nnz else None)


def _standard_errors(data: Measurements) -> Floats:
    if data.outcomes is None and data.stderr is not None and data.stderr.any():
        return _positive(data.stderr)
    if data.shots is None:
        return np.zeros(len(data))
    low, high = spectra.extremes(data.operators).T
    variances = (high - data.means) * (data.means - low)
    if (seen := data.outcomes) is not None:
        deviations = seen.values - data.means[owners_of(seen.offsets)]
        variances = np.add.reduceat(seen.counts * deviations**2, seen.offsets[:-1]) / data.shots
    # A floor on the variance: N equal outcomes do not show that a mean is exact.
    variances = np.maximum(variances, (high - low) ** 2 / (data.shots + 1))
    return np.asarray(np.sqrt(variances / data.shots))


def _positive(errors: Floats) -> Floats:
    """An error of zero means that one outcome was never seen, not that the mean is exact."""
    return np.where(errors > 0, errors, errors[errors > 0].min())
