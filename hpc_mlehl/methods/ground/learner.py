"""Puts the fit of a ground state together from the data and the settings.

A ground state fixes H only up to a positive factor, so the coefficients c are scaled to a root mean
square of 1. Their covariance under shot noise is J Σ Jᵀ, where Σ is that of the fitted means and
J = ∂c/∂(means), of shape (term, fitted mean), has the direction of c projected out.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.ground.levels import System
from hpc_mlehl.engines.ground.registry import PURE_ENGINES, choose_pure_engine, load_pure_engine
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.measurements.noise import effective_shots
from hpc_mlehl.methods.ground.checks import checked
from hpc_mlehl.methods.ground.fit import GroundFit, first_state, have_collapsed
from hpc_mlehl.methods.ground.linearisation import GroundLinearisation
from hpc_mlehl.methods.ground.misfit import Misfit, Readings, two_outcome_variance
from hpc_mlehl.methods.ground.state import GroundState
from hpc_mlehl.methods.learner import UNSCALED, random_coefficients, uncut
from hpc_mlehl.methods.options import Schedule
from hpc_mlehl.methods.task import Task
from hpc_mlehl.model.basis import formulate
from hpc_mlehl.model.parameters import Ties
from hpc_mlehl.model.statistics.findings import Findings
from hpc_mlehl.operators import spectra
from hpc_mlehl.operators.dependence import independent_expansion
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team

_MOST_COEFFICIENTS = 4000  # the response is a dense matrix
_PAPER_RATE = 0.1
_POLISH = 1e-3  # Newton's steps on exact data gain three more digits for an iteration or two
_OCCUPIED = 1e-3  # the weight from which a level counts as part of the ground space
_NAMED_TERMS, _NAMED_SHARE = 50, 0.01  # of a free direction: so many, with this share of the first
_UNEQUAL_WEIGHTS = 0.01  # levels that a symmetry makes degenerate have equal weights
_UNDETERMINED = 0.25  # a relative statistical error that no error bars can stand for


class GroundLearner:
    """The `Learner` of `--state ground`."""

    def __init__(self, team: Team, task: Task) -> None:
        data, settings = task.data, task.options
        self._team, self._settings, self._ties = team, settings, task.ties
        self._assessed: tuple[object, Misfit] | None = None  # the last, with its report
        self._labels, self._fixed = task.terms.labels, task.fixed
        fitted, recipes = replace(data, outcomes=None), eye_array(len(data), format="csr")
        if task.ansatz is not None:
            fitted, recipes = _summed(data, task.ansatz.operators, task.ties)
        if len(fitted) > _MOST_COEFFICIENTS:
            raise InputError(
                f"a ground state's fit takes {_MOST_COEFFICIENTS} coefficients, not {len(fitted)}"
            )
        self._basis, self._likelihood = formulate(fitted)
        if not self._likelihood.target.any():
            raise InputError(
                f"{data.place(0)}: all means are zero, which no ground state of these terms has"
            )
        normalised = diags_array(1 / self._basis.term_scales) @ recipes
        self._readings = Readings(data, csr_array(normalised)[np.argsort(self._basis.term_rows)])
        self._noisy = self._readings.shots is not None
        self._rows = self._basis.term_rows[task.ties.numbers]  # each term's place in θ
        self._norms = self._basis.term_scales[task.ties.numbers] / task.ties.weights
        self._system = System.of(self._basis.operators)
        self._engine_name = choose_pure_engine(self._system, settings.engine)

    @cached_property
    def _fit(self) -> GroundFit:
        """Built on first use, since that takes a while and can be interrupted."""
        settings, basis, newton = self._settings, self._basis, self._settings.method == "newton"
        rates = None if newton else settings.rates() or Schedule(_PAPER_RATE)
        squared_weights = self._ties.jacobian().power(2).sum(axis=0)
        to_terms = np.empty(len(basis.operators))
        to_terms[basis.term_rows] = np.sqrt(squared_weights) / basis.term_scales
        fixed = None if self._fixed is None else int(self._rows[self._fixed])
        engine, near = load_pure_engine(self._engine_name, self._system), self._system.neighbours()
        quick = PURE_ENGINES[self._engine_name].holds_vectors and newton and not self._noisy
        polish = _POLISH if quick and settings.tol is None else 1.0
        spread = partial(self._team.map, "engine")
        return GroundFit(
            engine,
            self._likelihood,
            to_terms,
            fixed,
            near,
            settings,
            self._readings,
            rates,
            polish,
            spread,
        )

    def begin(self) -> GroundState:
        theta = -self._likelihood.target  # the first step from H = 0
        if self._settings.start == "random":
            theta = self._basis.theta(random_coefficients(self._settings.seed, len(theta)))
        if self._settings.method == "newton":
            theta = _admissible(theta, self._likelihood.target)
        if self._settings.method == "newton" or self._settings.start != "random":
            theta = theta / np.sqrt(np.mean(theta**2))
        temperature = PURE_ENGINES[self._engine_name].first_temperature
        return first_state(theta, temperature if self._settings.method == "newton" else 0.0)

    def advance(self, state: GroundState) -> GroundState:
        with self._team.stopwatch.part("engine"):
            state = self._fit.advance(state)
        if state.status == "converged" and self._noisy and self._follows_the_noise(state):
            return replace(state, status="stalled", cause="noise")
        return state

    def coefficients(self, theta: Floats) -> Floats:
        coefficients = self._ties.coefficients(self._basis.term_coefficients(theta))
        return np.asarray(coefficients / np.sqrt(np.mean(coefficients**2)))

    def describe(self, state: GroundState) -> dict[str, Any]:
        report = state.best_report
        value = report and self._likelihood.minimum + report.relative_entropy
        layout = uncut(self._engine_name, self._system.sites)
        return {"negative_log_likelihood": value, **UNSCALED, **layout}

    def assess(self, state: GroundState) -> Findings:
        """The ground space, the free directions, the error bars and the fit test at the best θ."""
        assert state.best_report is not None
        accuracy, theta = state.best_report.accuracy, state.best
        misfit, unit, rows, norms = self._at_best(state), self._unit(theta), self._rows, self._norms
        here, coefficients = misfit.here, self.coefficients(theta)
        weights, gap = _ground_space(here, unit)
        directions = [self._named(free[rows] / norms, coefficients) for free in here.free.T]
        warnings = _ambiguities(directions, weights, state.status == "converged")
        variances, covariances, linear = None, None, False
        if self._noisy:
            squares, with_fixed = self._propagated_noise(misfit, unit, self._fixed)
            linear = len(weights) == 1 and gap**2 >= squares.sum()
            if reason := _why_no_errors(here.levels.rough_response, linear):
                warnings.append(reason)
            else:
                variances, covariances = squares, with_fixed
        request, tol = self._fit.request(accuracy, state), state.best_report.tol
        with self._team.stopwatch.part("engine"):
            found = checked(misfit, self._basis.operators, self._engine_name, request, tol, linear)
        known_gap, temperature = gap if np.isfinite(gap) else None, unit * accuracy.temperature
        space = {"weights": weights.tolist(), "gap": known_gap, "temperature": temperature}
        summary = {"ground_space": space, "free_directions": directions, **found.summary}
        return Findings(found.residuals, variances, covariances, summary, warnings + found.warnings)

    def _at_best(self, state: GroundState) -> Misfit:
        assert state.best_report is not None
        if self._assessed is None or self._assessed[0] is not state.best_report:
            accuracy = state.best_report.accuracy
            with self._team.stopwatch.part("engine"):
                here = self._fit.linearised(state.best, accuracy, state, for_error_bars=self._noisy)
            misfit = Misfit(state.best, here, self._likelihood.target, self._readings)
            self._assessed = state.best_report, misfit
        return self._assessed[1]

    def _unit(self, theta: Floats) -> float:
        """The factor from θ to the coefficients."""
        return float(np.sqrt(len(self._rows)) / np.linalg.norm(theta[self._rows] / self._norms))

    def _follows_the_noise(self, state: GroundState) -> bool:
        """Whether the likelihood's maximum is made by the noise, and says little of the true H.

        Noisy means may be no pure state's. The fit then meets them by switching parts of H off,
        until levels cross. Its errors can look small there.
        """
        misfit, unit = self._at_best(state), self._unit(state.best)
        weights, gap = _ground_space(misfit.here, unit)
        squares = self._propagated_noise(misfit, unit, None)[0]
        fragile = gap**2 < squares.sum() or np.ptp(weights) > _UNEQUAL_WEIGHTS
        if fragile and have_collapsed(self._fit.local_scales(state.best)):
            return True
        without_bars = (fragile or len(weights) > 1) and not misfit.here.levels.rough_response
        return bool(without_bars and squares.mean() > _UNDETERMINED**2)

    def _propagated_noise(
        self, misfit: Misfit, unit: float, fixed: int | None
    ) -> tuple[Floats, Floats | None]:
        """The diagonal of J Σ Jᵀ, and its column `fixed`. `unit` scales θ to the coefficients."""
        coefficients = self.coefficients(misfit.theta)
        slopes = misfit.here.inverse[self._rows] * (unit / self._norms[:, None])
        slopes -= np.outer(coefficients, coefficients @ slopes) / len(coefficients)
        spread = slopes @ misfit.covariance
        variances = np.vecdot(spread, slopes)
        return variances, None if fixed is None else spread @ slopes[fixed]

    def _named(self, direction: Floats, coefficients: Floats) -> dict[str, float]:
        """Its main terms, largest first, less the multiple of H that leaves it simplest."""
        present = coefficients != 0
        ratios, sizes = direction[present] / coefficients[present], abs(coefficients[present])
        direction = direction - coefficients * np.quantile(
            ratios, 0.5, weights=sizes, method="inverted_cdf"
        )
        direction = direction / direction[abs(direction).argmax()]
        main = np.argsort(-abs(direction), kind="stable")[:_NAMED_TERMS].tolist()
        main = [k for k in main if abs(direction[k]) > _NAMED_SHARE]
        return {self._labels[k]: round(float(direction[k]), 4) for k in main}


def _ground_space(here: GroundLinearisation, unit: float) -> tuple[Floats, float]:
    """The weights of its levels, and the gap above it, with energies multiplied by `unit`."""
    occupied, energies = here.weights > _OCCUPIED, here.levels.energies
    above = np.append(energies[~occupied], here.levels.next_energy).min()
    return here.weights[occupied], unit * float(above - energies[0])


def _ambiguities(directions: list[dict[str, float]], weights: Floats, converged: bool) -> list[str]:
    """Warnings that other Hamiltonians have the same means."""
    warnings = []
    if directions:
        terms = ", ".join(list(directions[0])[:4])
        warnings.append(
            f"the data also leave {len(directions)} more direction(s) free, such as one in "
            f"{terms}: along them the coefficients are arbitrary. See free_directions in "
            "summary.json"
        )
    if converged and np.ptp(weights) > _UNEQUAL_WEIGHTS:
        warnings.append(
            f"the means are met only by an unequal mixture of {len(weights)} levels that the "
            "fit has made degenerate. A thermal state can look like that, and would have "
            "another H; if this may be one, leave out --state ground"
        )
    return warnings


def _why_no_errors(rough: bool, linear: bool) -> str | None:
    if rough:
        return (
            "this state's response is too large to solve for, so no standard errors are given; "
            "ties or a lower --max-bond make it smaller"
        )
    if linear:
        return None
    return (
        "shot noise can close this Hamiltonian's gap, so the data may fit quite "
        "different ones as well, and no standard errors are given"
    )


def _admissible(theta: Floats, means: Floats) -> Floats:
    """Turned until the data have a clearly negative energy, as a ground state must."""
    along = -means / np.linalg.norm(means)
    return np.asarray(theta + along * max(0.5 * np.linalg.norm(theta) - theta @ along, 0))


def _summed(data: Measurements, terms: Operators, ties: Ties) -> tuple[Measurements, csr_array]:
    """One operator for each parameter, with the mean and the error that the data imply.

    Also how those means are summed from the measured ones.
    """
    sums = ties.jacobian().T
    expansion = independent_expansion(data.operators.followed_by(terms))[1]
    recipes = sums @ expansion[len(data) :]
    operators = terms.combined(sums)
    means = operators.constants + recipes @ (data.means - data.operators.constants)
    stderr = None
    if (shots := effective_shots(data)) is not None:
        low, high = spectra.extremes(data.operators).T
        stderr = np.sqrt(recipes.power(2) @ (two_outcome_variance(data.means, low, high) / shots))
    return Measurements([""] * len(means), operators, means, stderr=stderr), csr_array(recipes)
