"""How far the iteration and the models' own errors leave the parameters from the optimum."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.linalg import norm
from scipy.sparse import csr_array, vstack

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.gauss_newton.steps import Stepper
from hpc_mlehl.methods.state import default_tol
from hpc_mlehl.model.curvature import ROUNDING
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.model.forward import Evaluation

_SAFETY = 2.0  # on the estimate of what the iteration has left
# Without --tol, numerical errors may be this share of the noise, and of any one error bar.
_SHARE_OF_NOISE, _SHARE_OF_A_BAR = 0.2, 0.3
_LOOSEST_TOL, _FINEST_TOL = 1e-2, 1e-6
_MOST_ALIGNED = 200  # shared parameters, for each of which errors of unknown sign are added up


@dataclass(frozen=True)
class Budget:
    errors: ErrorBudget
    by_trunk: list[ErrorBudget]  # without the iteration's
    drifts: Floats  # (cause, parameter): how far each moves them
    tol: float


class Sizes:
    """Of changes of the parameters: relative, in the coefficients or in the models' inputs."""

    def __init__(self, here: Stepper) -> None:
        fit, point, self._counted = here.fit, here.point, here.fit.counted
        each = [b.conditions.coefficients for trunk in fit.trunks for b in trunk.leaders]
        coefficients = np.concatenate([own.coefficients(point) for own in each])
        of_terms = vstack([own.jacobian(point) for own in each], "csr")
        inputs = fit.inputs(point) / fit.units(point)
        # At a start of all zeros, only the step gives a scale.
        self._slopes = [
            (slopes, float(norm(values) or norm(slopes @ here.step) or 1))
            for slopes, values in ((of_terms, coefficients), (here.moves, inputs))
        ]

    def __call__(self, change: Floats) -> float:
        change = np.where(self._counted, change, 0) / np.sqrt(self._counted.mean())
        return max(float(norm(slopes @ change)) / size for slopes, size in self._slopes)

    def of_noise(self, root: Floats, local: csr_array) -> float:
        slopes, size = self._slopes[0]
        squares = csr_array(slopes.T @ slopes)
        total = np.sum(root * (squares @ root)) + squares.multiply(local).sum()
        return float(np.sqrt(abs(total))) / size


def budget_of(here: Stepper, evaluations: Sequence[Evaluation], response: float) -> Budget:
    """`response` is the share of a move by which the step that is left has been seen to change."""
    fit, inverse, sizes = here.fit, here.inverse, Sizes(here)
    shared = np.flatnonzero(fit.homes < 0)[:_MOST_ALIGNED]
    drifts, budgets = {"iteration": _SAFETY * here.step / response}, []
    rows = inverse.rows(shared)
    for trunk in fit.trunks:
        pulls, aligned = defaultdict[str, Any](float), defaultdict[str, Any](float)
        for number in trunk.numbers:
            slopes, weights = here.slopes[number], here.curvature.weights[number]
            found = evaluations[number]
            signs = np.random.default_rng(number - trunk.numbers[0]).choice(
                [-1.0, 1.0], len(found.means)
            )
            for cause, error in found.errors.items():
                pulls[cause] += (slopes.T @ (weights @ np.atleast_2d(error).T)).T
            # A parameter that many sites share adds their errors up, however their signs fall.
            gains = abs(weights @ (slopes @ rows.T))
            for cause, bound in {**found.bounds, "rounding": ROUNDING * abs(signs)}.items():
                pulls[cause] += np.atleast_2d(weights @ (signs * bound) @ slopes)
                aligned[cause] += bound @ gains
        own = {cause: max(map(inverse.solve, each), key=sizes) for cause, each in pulls.items()}
        for cause, size in aligned.items():
            own[cause][shared] = np.copysign(size, own[cause][shared])
        errors = ErrorBudget(**{cause: sizes(drift) for cause, drift in own.items()})
        budgets.append(errors + ErrorBudget(**found.floors))
        for cause, drift in own.items():
            before = drifts.get(cause, 0 * drift)
            drifts[cause] = before + drift * (
                -1 if sizes(before - drift) > sizes(before + drift) else 1
            )
    total = sum(budgets, ErrorBudget(iteration=sizes(drifts["iteration"])))
    table = np.array(list(drifts.values()))
    tol = fit.options.tol or _default_tol(here, sizes, total, table)
    return Budget(total, budgets, table, fit.share_of_tol * tol)


def _default_tol(here: Stepper, sizes: Sizes, errors: ErrorBudget, drifts: Floats) -> float:
    """Looser where shot noise dominates, but never so that it would swamp an error bar."""
    if not here.fit.noisy:
        return default_tol(0)
    inverse = here.inverse
    noise = sizes.of_noise(inverse.root(inverse.fixed), inverse.local.matrix)
    tol = min(max(_SHARE_OF_NOISE * noise, default_tol(0)), _LOOSEST_TOL)
    known = (inverse.variances > 0) & here.fit.counted
    in_bars = (abs(drifts).sum(axis=0)[known] / np.sqrt(inverse.variances[known])).max(initial=0)
    if in_bars > _SHARE_OF_A_BAR and np.isfinite(errors.total):
        tol = min(tol, max(errors.total * _SHARE_OF_A_BAR / in_bars, _FINEST_TOL))
    return float(tol)
