"""The noise of measured means, as shots, as variances, or as a covariance matrix.

For an operator with the spectrum [low, high], measured in N shots,

    stderr² = (high − mean)(mean − low) / N

This is exact for two outcomes, and otherwise an upper bound (Bhatia–Davis); counts of outcomes give
the sample variance instead. The covariance is diag(stderr) · correlations · diag(stderr).
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, triu

from hpc_mlehl.arrays import Floats, owners_of
from hpc_mlehl.measurements.covariance import Covariance
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.operators import spectra


def largest_variance(means: Floats, ends: Floats) -> Floats:
    """(high − mean)(mean − low), where `ends` has these two eigenvalues as its columns."""
    return np.asarray(np.maximum((ends[:, 1] - means) * (means - ends[:, 0]), 0))


def is_noisy(data: Measurements) -> bool:
    """Without shots or standard errors, the means count as exact."""
    return data.shots is not None or (data.stderr is not None and bool(data.stderr.any()))


def effective_shots(data: Measurements) -> Floats | None:
    """N_i: as given, or the number of two-outcome shots that would give the standard error."""
    if data.outcomes is not None or data.stderr is None or not data.stderr.any():
        return data.shots
    ends, errors = spectra.extremes(data.operators), _positive(data.stderr)
    variances = np.maximum(largest_variance(data.means, ends), errors * (ends[:, 1] - ends[:, 0]))
    return np.asarray(variances / errors**2)


def covariance(data: Measurements) -> Covariance:
    """Of the means; zero for exact data."""
    correlations = data.correlations or Covariance(eye_array(len(data), format="csr"))
    return correlations.of_sums(csr_array(diags_array(standard_errors(data))))


def with_covariance(
    data: Measurements, matrix: Covariance, variances: Floats | None = None
) -> Measurements:
    """The data with the errors and correlations of this covariance, whose `variances` may be known.

    A zero matrix leaves the data exact.
    """
    errors = np.sqrt(matrix.diagonal() if variances is None else variances)
    if not errors.any():
        return data
    correlations = matrix.of_sums(csr_array(diags_array(1 / _positive(errors))))
    correlations = correlations.plus(csr_array(diags_array(1.0 * (errors == 0))))
    independent = matrix.root is None and not triu(matrix.rest, 1).count_nonzero()
    return replace(data, stderr=errors, correlations=None if independent else correlations)


def standard_errors(data: Measurements) -> Floats:
    if data.outcomes is None and data.stderr is not None and data.stderr.any():
        return _positive(data.stderr)
    if data.shots is None:
        return np.zeros(len(data))
    ends = spectra.extremes(data.operators)
    variances = largest_variance(data.means, ends)
    if (seen := data.outcomes) is not None:
        deviations = seen.values - data.means[owners_of(seen.offsets)]
        variances = np.add.reduceat(seen.counts * deviations**2, seen.offsets[:-1]) / data.shots
    # A floor on the variance: N equal outcomes do not show that a mean is exact.
    variances = np.maximum(variances, (ends[:, 1] - ends[:, 0]) ** 2 / (data.shots + 1))
    return np.asarray(np.sqrt(variances / data.shots))


def _positive(errors: Floats) -> Floats:
    """An error of zero means that one outcome was never seen, not that the mean is exact."""
    return np.where(errors > 0, errors, errors[errors > 0].min())
