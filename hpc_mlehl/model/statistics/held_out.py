"""The test of the operators that raw shots measure beyond the ansatz.

The model predicts such an operator from the fitted means m as f(x) + B·(m − x), where x are its own
means of those. So the residual is linear in the noise of the data, whatever ties or a prior have
done to x, and its variance comes from the shots.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.measurements import noise, subsystem
from hpc_mlehl.model.data_set import DataSet
from hpc_mlehl.model.reach.sparse_fields import Anchors, far_polarisations
from hpc_mlehl.model.reach.transmission import Transmissions
from hpc_mlehl.model.statistics import goodness
from hpc_mlehl.model.statistics.uncertainty import OWN_ERROR_SLACK, Tested
from hpc_mlehl.model.statistics.variances import variances_of
from hpc_mlehl.parallel.team import Team

_NEGLIGIBLE_SLOPE = 0.003  # it would add 1e-5 to a residual's variance
_ERROR_OF_SLOPES = 0.05  # relative
_RARE_STEP = 4.0  # by which one rare shot can change a residual, times the shots


@dataclass(frozen=True)
class Prediction:
    """Of the data's held-out `rows`, as far as the method can give one."""

    rows: Ints
    means: Floats  # f(x)
    errors: Floats  # the method's own
    slopes: csr_array  # B, over all rows of the data
    shifts: Floats  # B·(m − x)

    def with_rims(self, data_set: DataSet) -> "Prediction":
        """With the error from fields outside a segment, which show as polarisation on its rims."""
        if data_set.core is None:
            return self
        operators, strings = data_set.basis.operators, data_set.measured.operators.take(self.rows)
        (first, count), step, sites = operators.extent, operators.reach, operators.sites_in_use
        on_rim = (strings.start < first + step) | (strings.start >= first + count - step)
        on_rim &= ~strings.starts_in(data_set.core) & (strings.stop - strings.start == 1)
        if not len(rim := np.flatnonzero(on_rim & subsystem.inside(strings, sites))):
            return self
        unexplained = (data_set.measured.means[self.rows] - self.means)[rim]
        anchors = Anchors.of(strings.take(rim), sites, unexplained)
        edges = Transmissions.of(operators, sites, data_set.likelihood.target)
        outside = far_polarisations(anchors, edges, 0, strings, sites)
        return replace(self, errors=np.hypot(self.errors, outside))


def test_of_held_out(team: Team, data_set: DataSet, prediction: Prediction) -> Tested:
    """Its residuals are those of the prediction's rows, which should be in their order in space."""
    data, rows, slopes = data_set.measured, prediction.rows, prediction.slopes.copy()
    assert data.shots is not None
    slopes.data[abs(slopes.data) < _NEGLIGIBLE_SLOPE] = 0
    slopes.eliminate_zeros()
    influence = csr_array(eye_array(len(data), format="csr")[rows] - slopes)
    covariance, differences = noise.covariance(data), data.means[rows] - prediction.means
    differences -= prediction.shifts
    variances = variances_of(team, covariance, influence, np.arange(len(rows)))
    # A residual that only rare shots change has a variance that those not seen would have raised.
    rare = _RARE_STEP / data.shots[rows] * np.maximum(1 - variances * data.shots[rows], 0)
    variances = np.hypot(variances, rare * (abs(differences) + rare))
    own = np.hypot(prediction.errors, _ERROR_OF_SLOPES * prediction.shifts)
    sigmas = differences / np.sqrt(variances + (OWN_ERROR_SLACK * own) ** 2)

    counted = np.ones(len(rows), dtype=bool)
    if data_set.core is not None:
        counted = data.operators.starts_in(data_set.core)[rows]
    if not (count := int(counted.sum())):
        return Tested(sigmas)
    probes = goodness.probes(counted) @ (diags_array(1 / np.sqrt(variances)) @ influence)
    moments = goodness.Moments.probed(count, covariance.among(probes), covariance.shots)
    squares, tested = sigmas[counted] ** 2, sigmas[counted]
    evidence = goodness.evidence_of(squares, tested, 1, count, moments, counted=False)
    return Tested(sigmas, goodness.pooled([evidence]), evidence)
