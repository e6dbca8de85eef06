"""A fitted ground state held against everything that was measured.

The fit sees only the means of the ansatz's terms. If more operators were measured, the levels are
found once more with those at coefficient zero, which gives their means and their response to θ.
"""

from dataclasses import asdict

import numpy as np

from hpc_mlehl.engines.ground.levels import LevelRequest, System
from hpc_mlehl.engines.ground.registry import PURE_ENGINES, load_pure_engine
from hpc_mlehl.methods.ground.linearisation import response_of
from hpc_mlehl.methods.ground.misfit import Misfit
from hpc_mlehl.model.statistics.findings import Findings, contradiction, relative_misfit
from hpc_mlehl.operators.table import Operators

# Beyond this, the operators outside the ansatz would cost more than the fit did.
_MOST_AMPLITUDES = 10**8  # in the images of a state vector under all operators
_AMPLIFICATION = 10  # how much more than the coefficients a mean that is not fitted may be off


def checked(
    misfit: Misfit, terms: Operators, engine: str, request: LevelRequest, tol: float, linear: bool
) -> Findings:
    """The residuals, the misfit and the fit test. `linear`: whether noise moves θ only a little."""
    readings, count = misfit.readings, len(terms)
    data, noisy = readings.data, readings.shots is not None
    summary: dict[str, object] = {"misfit": misfit.relative}
    warnings = []
    residuals = misfit.standardised() if noisy else readings.least_residuals(misfit.differences)
    test = misfit.test() if noisy else None
    if len(data) > count:
        system = System.of(terms.followed_by(data.operators.normalised()), acting=count)
        rows = count + len(data)
        too_large = PURE_ENGINES[engine].holds_vectors and rows << system.sites > _MOST_AMPLITUDES
        if too_large or (noisy and rows > PURE_ENGINES[engine].most_tested):
            residuals = residuals if noisy else np.full(len(data), np.nan)
            warnings.append(
                "only the means of the ansatz's terms, summed over ties, were held against the "
                f"fit; all {len(data)} measured operators are too many for this system"
            )
        else:
            theta = np.append(misfit.theta, np.zeros(len(data)))
            levels = load_pure_engine(engine, system).levels(theta, request)
            temperature, norms = misfit.here.temperature, data.operators.norms
            means = (levels.diagonals @ levels.weights(temperature))[count:]
            residuals = data.means - data.operators.constants - norms * means
            if not noisy:
                if misfit.relative <= tol < relative_misfit(data, residuals) / _AMPLIFICATION:
                    summary |= contradiction(data, residuals)
            elif linear:
                response = norms[:, None] * response_of(levels, temperature)[count:, :count]
                test, residuals = misfit.wider_test(residuals, response)
            else:
                residuals = residuals / np.sqrt(readings.covariance(residuals).diagonal())
    if test:
        summary["goodness_of_fit"] = asdict(test)
    return Findings(residuals, summary=summary, warnings=warnings)
