"""Standard errors and the goodness of fit, from the linear response at the fitted Hamiltonian."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Mask
from hpc_mlehl.engines.thermal import Precision
from hpc_mlehl.learning.gibbs.general import GeneralLikelihood
from hpc_mlehl.learning.statistics.goodness import FitTest, fit_test, standardised_residuals

_TRUSTED_SHORTFALL = 1.15  # up to which the preconditioner's response is taken as it is
_PROBE = 0.05  # the largest change of a θ
_MOST_WIDENING = 2.0


@dataclass(frozen=True)
class Uncertainty:
    variances: Floats  # of the terms' coefficients in βH
    covariances: Floats | None  # of each with the one chosen term
    residuals: Floats  # in standard deviations
    test: FitTest | None


def assess(
    problem: GeneralLikelihood,
    theta: Floats,
    means: Floats,
    correlations: csr_array | None,
    held_out: Mask | None,
    chosen: int | None,
    accuracy: tuple[Precision, int],
) -> Uncertainty:
    """`correlations` are those between measured operators that were read from the same shots.

    `accuracy` is the precision and the cut-off at which the means were evaluated.
    """
    likelihood, basis, model = problem.likelihood, problem.basis, problem.model
    weights = likelihood.information(means, None if held_out is None else ~held_out)
    couplings, excess = [weights], csr_array(weights.shape)
    if correlations is not None:
        both = correlations + correlations.T
        scores = likelihood.standard_scores(means)
        all_weights = likelihood.information(means)
        couplings += [all_weights, (all_weights + scores.T @ both @ scores).tocsr()]
        fitted = scores if held_out is None else csr_array(scores.multiply(~held_out[:, None]))
        excess = fitted.T @ both @ fitted
    problem.curve(theta, couplings)
    variances, *shares = model.assess(problem.free, problem.precision, basis.is_term.astype(float))

    def covariance_times(rows: Floats) -> Floats:
        plain = problem.solve(rows)
        if not excess.nnz:
            return plain
        return plain + problem.solve(model.correlate(model.correlate(plain) @ excess))

    absorbed = 0.0  # of the deviance, by the shared coefficients
    if basis.shared.nnz:
        # The ranks' variances hold with the shared coefficients fixed.
        readers = basis.shared.toarray() / basis.shared.power(2).sum(axis=1)[:, None]
        mixed, shifts = covariance_times(readers), problem.shared_shifts
        among = mixed @ readers.T
        variances = variances + (shifts * (2 * mixed - among @ shifts)).sum(axis=0)
        absorbed = float(np.trace(np.linalg.solve(problem.solve(readers) @ readers.T, among)))

    covariances = None
    if chosen is not None:
        reader = np.eye(1, problem.size, basis.term_rows[chosen]) / basis.term_norms[chosen]
        covariances = problem.coefficients(covariance_times(reader)[0])

    residuals, test = likelihood.residuals(means, True), None
    if likelihood.freedom > problem.parameters:
        mean = half_variance = likelihood.freedom - problem.determined
        if correlations is not None:
            mean, half_variance = (max(float(share.sum()) - absorbed, 1e-9) for share in shares)
        residuals = standardised_residuals(likelihood, means, shares[0])
        test = fit_test(likelihood, means, residuals, mean, half_variance)
    variances = np.maximum(variances[basis.term_rows], 0) / basis.term_norms**2
    factor = _widening(problem, theta, weights, accuracy) ** 2 / likelihood.mean_shots
    return Uncertainty(
        variances * factor, None if covariances is None else covariances * factor, residuals, test
    )


def _widening(
    problem: GeneralLikelihood, theta: Floats, weights: csr_array, accuracy: tuple[Precision, int]
) -> float:
    """By how much the error bars fall short, since the approximate response is too stiff when cold.

    The engine gives the true response to one typical error of θ. A fit to that response recovers
    only part of the error.
    """
    model, error = problem.model, problem.typical_error()
    if problem.shortfall <= _TRUSTED_SHORTFALL**2:
        return 1.0
    step = error * (_PROBE / problem.peak(error))
    above, below = (model.evaluate(theta + sign * step, *accuracy).means for sign in (1, -1))
    responses = np.array([model.correlate(step[None])[0], (below - above) / 2])
    gradients = model.correlate(responses @ weights) + problem.precision * step
    assumed, true = map(problem.coefficients, problem.solve(gradients))
    return 1 / float(np.clip(true @ assumed / (assumed @ assumed), 1 / _MOST_WIDENING, 1))
