"""The minima that fits from several starts have reached, and whether the data choose among them."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.linalg import norm

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.gauss_newton.agreement import Agreement
from hpc_mlehl.methods.gauss_newton.openness import Openness
from hpc_mlehl.methods.gauss_newton.signs import open_signs
from hpc_mlehl.methods.gauss_newton.state import Attempt, Evaluated
from hpc_mlehl.methods.gauss_newton.steps import Stepper
from hpc_mlehl.model.error_budget import ESTIMATE_SLACK

# A rival is ruled out by this much more of the objective, which noise gives the true minimum in
# under 1% of the cases; for exact means, whose own error only the misfit shows, by this factor.
_DECISIVE_RISE, _DECISIVE_RATIO = 3.0, 100.0
_ERROR_BARS_APART, _TOLS_APART = 3.0, 10.0
_VALLEYS = 1
_TIPPING = 1.0  # of the misfit beyond the noise
_LAST_STEP_DOUBT = 0.1  # of the fall that the slopes promise for it


def attempt_of(found: Agreement, is_stuck: bool) -> Attempt:
    """A fit that is stuck counts as bad, since its large error would excuse a misfit."""
    here, evaluated = found.here, found.evaluated
    fall = 0.0 if is_stuck else min(here.fall, here.value)
    doubt = doubt_by_models(here, evaluated) + _LAST_STEP_DOUBT * fall
    is_bad = found.is_bad or is_stuck
    value, is_gross = here.value - fall, is_stuck or found.is_gross
    valleys = _valleys(found) if is_bad and here.fit.has_quenches and not is_gross else ()
    return Attempt(here.point, evaluated.accuracies, value, doubt, is_bad, 1, valleys, is_gross)


def doubt_by_models(here: Stepper, evaluated: Evaluated) -> float:
    """What their own errors could add to the objective."""
    each = zip(here.curvature.weights, evaluated.own_errors, strict=True)
    return ESTIMATE_SLACK**2 * sum(float(weights.diagonal() @ own**2) for weights, own in each) / 2


def blur_of(here: Stepper, evaluated: Evaluated) -> float:
    """By how much more than another minimum's an objective has to be, for no rival to be left."""
    least = _DECISIVE_RISE if here.fit.noisy else here.value / 2
    return least + doubt_by_models(here, evaluated)


def _valleys(found: Agreement) -> tuple[Floats, ...]:
    """A better fit's means are no further from these than twice the misfit beyond the noise."""
    here, inverse = found.here, found.here.inverse.spectral
    modes = np.flatnonzero(inverse.fixed & (inverse.moved > 0))
    softest = modes[np.argsort(inverse.values[modes] / inverse.moved[modes] ** 2, kind="stable")]
    excess = 2 * here.value * (1 - here.fit.noisy / found.birge_ratio**2)
    lengths = 2 * np.sqrt(excess / inverse.values[softest[:_VALLEYS]])
    return tuple((inverse.modes[:, softest[:_VALLEYS]] * lengths).T)


def second_minimum(found: Agreement, attempts: Sequence[Attempt]) -> dict[str, float]:
    """The parameters that differ in the best other minimum that the data do not rule out."""
    if len(attempts) < 2:
        return {}
    best = attempt_of(found, is_stuck=False)
    limit = best.value + _DECISIVE_RISE if found.here.fit.noisy else _DECISIVE_RATIO * best.value
    rivals = [
        other
        for other in attempts
        if other.value - other.doubt <= limit and other.fits_badly <= best.fits_badly
    ]
    return next((differing for _, differing in _distinct(found, rivals)), {})


def near_miss(found: Agreement, attempts: Sequence[Attempt]) -> tuple[float, dict[str, float]]:
    """The next best minimum, if what the model lacks could tip the balance: its rise in χ²."""
    value = found.here.value
    limit = value + _TIPPING * value * (1 - found.birge_ratio**-2)
    for other, differing in _distinct(found, [own for own in attempts if own.value < limit]):
        return 2 * (other.value - value), differing
    return 0.0, {}


def _distinct(
    found: Agreement, attempts: Sequence[Attempt]
) -> Iterator[tuple[Attempt, dict[str, float]]]:
    """Those that ended elsewhere, the best first, with the parameters in which they differ."""
    here, fit = found.here, found.here.fit
    others = [own for own in attempts if own.point is not here.point]
    if not others:
        return
    inputs, units = fit.inputs(here.point), fit.units(here.point)
    apart = _TOLS_APART * max(found.report.tol, found.report.errors.total) * norm(inputs / units)
    blur = apart / here.curvature.lengths
    blur += _ERROR_BARS_APART * fit.noisy * np.sqrt(here.unbounded_inverse.variances)
    is_fixed, signs = ~Openness(here).parameters & fit.counted, open_signs(here)
    for other in sorted(others, key=lambda own: own.value):
        if norm((fit.inputs(other.point) - inputs) / units) <= apart:  # as for a phase plus 2π
            continue
        differs = is_fixed & (abs(other.point - here.point) > blur)
        if signs is not None:
            differs &= ~signs | (abs(abs(other.point) - abs(here.point)) > blur)
        if rows := np.flatnonzero(differs).tolist():
            yield other, {fit.parameters.names[k]: float(other.point[k]) for k in rows}
