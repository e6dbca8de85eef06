"""One iteration of the fit of a ground state: by damped Newton steps, or by the paper's rule.

An iteration finds the low levels at θ, linearises there, and takes a Levenberg-Marquardt step or
the paper's H ← H − γR (its Eq. 4). It then estimates the error of θ by cause, and tightens the
engine's threshold and the mixing temperature so that neither cause dominates. Energies are in
units of a typical θ.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.ground.levels import (
    WINDOW,
    LevelRequest,
    Levels,
    PureEngine,
    Spread,
    in_turn,
)
from hpc_mlehl.methods.ground.levenberg_marquardt import REMEMBERED_OBJECTIVES, next_trial
from hpc_mlehl.methods.ground.linearisation import GroundLinearisation, linearise
from hpc_mlehl.methods.ground.misfit import Judgement, Misfit, Readings
from hpc_mlehl.methods.ground.state import GroundAccuracy, GroundState, LevenbergMarquardtState
from hpc_mlehl.methods.options import FitOptions, Schedule
from hpc_mlehl.methods.state import Progress, Report, Status, default_tol
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.model.likelihood import Likelihood

_LAST_TEMPERATURE, _FINEST_THRESHOLD = 1e-8, 1e-11
_TIGHTER = 4  # the temperature falls by this factor, and the threshold if a misfit is in doubt
_SHARE_OF_AIM = 0.2  # that truncation, or the mixing of levels, may take up
_TRUNCATION_SHARE, _MIXING_SHARE = 0.01, 0.3  # or else these shares of the iteration's error
_MARGIN, _LARGEST_TIGHTENING = 0.3, 1e-2  # a new threshold aims below its goal, within this factor
_CROWDED = 8  # temperatures: a level left out that is nearer than this makes the means jump
_AMBIGUOUS = 0.05  # an error from the mixing of levels that leaves H in doubt
_COLLAPSED = 0.15  # of the strongest region's couplings
_LASTING = 0.6  # of the recent objectives: an excess energy above this is not going away
_MIXTURE_ITERATIONS = 3  # that look like a mixed state, before the fit gives up
_PATIENCE, _IMPROVEMENT = 25, 0.95  # it also gives up after so many without this factor gained
_SAFETY = 1.5  # on the estimates of errors


def first_state(theta: Floats, temperature: float) -> GroundState:
    accuracy = GroundAccuracy(max(temperature, _LAST_TEMPERATURE))
    newton = LevenbergMarquardtState(theta, np.zeros_like(theta))
    return GroundState(trial=theta, best=theta, accuracy=accuracy, newton=newton)


@dataclass(frozen=True)
class GroundFit:
    """What stays fixed during a fit. All that changes is in `GroundState`."""

    engine: PureEngine
    likelihood: Likelihood
    to_terms: Floats  # weighs θ into the coefficient vector
    fixed: int | None  # the entry of θ that --fix names
    neighbours: csr_array  # 1 between operators that share a site
    options: FitOptions
    readings: Readings
    schedule: Schedule | None  # the learning rates of the paper's rule; None for Newton's method
    polish: float  # the fit goes on to this fraction of the tolerance, for as long as it gains
    spread: Spread = in_turn
    # The last evaluation, if doing it again would give the same bits. The assessment asks for it.
    _last: dict[tuple[bytes, GroundAccuracy], GroundLinearisation] = field(default_factory=dict)

    def request(self, accuracy: GroundAccuracy, state: GroundState) -> LevelRequest:
        """What to ask of the engine, starting from its last levels."""
        window, max_bond = WINDOW * accuracy.temperature, self.options.max_bond
        return LevelRequest(
            window, accuracy.threshold, max_bond, state.warm_start, spread=self.spread
        )

    def linearised(
        self,
        theta: Floats,
        accuracy: GroundAccuracy,
        state: GroundState,
        for_error_bars: bool = False,
    ) -> GroundLinearisation:
        if (key := (theta.tobytes(), accuracy)) in self._last:
            return self._last[key]
        self._last.clear()
        request = replace(self.request(accuracy, state), for_error_bars=for_error_bars)
        levels = self.engine.levels(theta, request)
        here = linearise(theta, levels, accuracy.temperature, self.likelihood)
        if not levels.warm_start and not levels.rough_response:
            self._last[key] = here
        return here

    def local_scales(self, theta: Floats) -> Floats:
        """The typical size of the coefficients around each operator."""
        return np.asarray(np.sqrt(self.neighbours @ theta**2 / self.neighbours.sum(axis=1)))

    def advance(self, state: GroundState) -> GroundState:
        """Evaluate the trial θ, judge it, and choose the next one."""
        theta, accuracy, best = state.trial, state.accuracy, state.best_report
        here = self.linearised(theta, accuracy, state)
        entropy = self.likelihood.relative_entropy(here.means)
        scales = self.local_scales(theta)
        if self.schedule:
            gradient = self.likelihood.likelihood_gradient(here.means, self.options.tuning)
            trial = theta - self.schedule.at(state.iteration) * gradient
            newton, accepted = state.newton, best is None or entropy <= best.relative_entropy
        else:
            trial, newton, accepted = next_trial(state, here, scales)
        errors, tol = self._budget(theta, here)
        report = Report(state.iteration, entropy, errors, accuracy, here.levels.largest_bond, tol)

        drift = np.linalg.norm(here.inverse @ here.drift * self.to_terms)
        ambiguous = _SAFETY * drift > _AMBIGUOUS * np.linalg.norm(theta * self.to_terms)
        mixed = accepted and _is_mixture(here, bool(ambiguous), newton.objectives, scales)
        streak = state.progress.symptoms + mixed if mixed or not accepted else 0
        progress = replace(state.progress.after(report, _IMPROVEMENT), symptoms=streak)
        # A small step says that θ is the best there is, and not yet that it is any good.
        misfit = Misfit(theta, here, self.likelihood.target, self.readings)
        judgement = misfit.judged(tol) if errors.total <= tol else None
        status, cause = self._verdict(report, progress, judgement)
        if status not in ("running", "converged") and cause != "mixed" and misfit.is_certain(tol):
            status, cause = "stalled", "misfit"
        # Steps towards imitating a mixture lead away from the best ground space.
        if (accepted and (not streak or best is None)) or (judgement and status != "running"):
            state = replace(state, best=theta, best_report=report)
        if accepted or self.schedule:
            accuracy = _refined(report, self.polish * tol, here.levels, cooling=not mixed)
        if judgement == "undecided":  # the misfit may be the evaluation's own
            accuracy = _floored(accuracy.temperature / _TIGHTER, accuracy.threshold / _TIGHTER)
        return replace(
            state,
            iteration=state.iteration + 1,
            trial=trial,
            accuracy=accuracy,
            newton=newton,
            last_report=report,
            progress=progress,
            warm_start=here.levels.warm_start,
            status=status,
            cause=cause,
        )

    def _budget(self, theta: Floats, here: GroundLinearisation) -> tuple[ErrorBudget, float]:
        """The relative error of the coefficients by cause, and the tolerance to hold it against."""
        levels, norm = here.levels, np.linalg.norm
        slopes = here.inverse
        if self.fixed is not None:  # whose own error rescales all the others
            slopes = slopes - np.outer(theta, slopes[self.fixed]) / (theta[self.fixed] or 1e-12)
        relative = slopes * self.to_terms[:, None] / norm(theta * self.to_terms)
        # A misfit along a free direction is mended only by a level crossing, some way off.
        misfit = float(norm(here.gradient @ here.free))
        stranded = min(100 * misfit, 1.0) if misfit > 1e-6 + 10 * levels.error else 0.0
        # An error of the state is amplified only by the root of the inverse.
        amplification = float(np.sqrt(np.trace(here.inverse)) / norm(theta))
        amplification *= float(norm(slopes)) / max(float(norm(here.inverse)), 1e-300)
        mixing = [float(norm(relative @ change)) for change in (here.drift, here.cooling)]
        errors = ErrorBudget(
            iteration=_SAFETY * float(norm(relative @ here.gradient)) + stranded,
            truncation=_SAFETY * levels.error * amplification,
            rounding=1e-15 * float(norm(relative)),
            degeneracy=_SAFETY * max(mixing),
        )
        scatter = float(norm(relative * np.sqrt(here.variances / self.likelihood.mean_shots)))
        noisy = self.readings.shots is not None
        return errors, self.options.tol or default_tol(scatter if noisy else 0.0)

    def _verdict(
        self, report: Report[GroundAccuracy], progress: Progress, judgement: Judgement | None
    ) -> tuple[Status, str]:
        errors = report.errors
        spent = progress.idle > 1 or report.iteration >= self.options.iteration_limit
        if judgement == "misfit":
            return "stalled", "misfit"
        if judgement == "fits" and (spent or errors.total <= report.tol * self.polish):
            return "converged", ""
        capped = report.largest_bond >= self.options.max_bond and errors["truncation"] > report.tol
        limit = "truncation" if capped else "rounding" if errors["rounding"] > report.tol else ""
        limit = limit or ("misfit" if judgement == "undecided" else "")
        if not self.schedule and progress.symptoms >= _MIXTURE_ITERATIONS:
            return "stalled", "mixed"
        if not self.schedule and progress.idle >= _PATIENCE:
            return "stalled", limit or "no_progress"
        if report.iteration >= self.options.iteration_limit:
            return "max_iterations", limit
        return "running", ""


def _is_mixture(
    here: GroundLinearisation, ambiguous: bool, recent: tuple[float, ...], scales: Floats
) -> bool:
    """Whether the data keep an excess energy over every ground state within reach.

    The fit then imitates a mixed state, by crowding low levels and driving couplings to zero.
    """
    lasting = len(recent) == REMEMBERED_OBJECTIVES and here.excess > _LASTING * max(recent)
    irremovable = here.excess > here.gradient @ here.inverse @ here.gradient
    return bool((ambiguous and (lasting or irremovable)) or (lasting and have_collapsed(scales)))


def have_collapsed(scales: Floats) -> bool:
    return bool(scales.min() < _COLLAPSED * scales.max())


def _refined(
    report: Report[GroundAccuracy], aim: float, levels: Levels, cooling: bool
) -> GroundAccuracy:
    """Fine enough for the error `aim`, or for a small part of the iteration's present error."""
    errors = report.errors
    temperature, threshold = report.accuracy.temperature, report.accuracy.threshold
    goal = max(_SHARE_OF_AIM * aim, _TRUNCATION_SHARE * min(errors["iteration"], 0.1))
    if errors["truncation"] > goal:
        threshold *= max(_MARGIN * goal / errors["truncation"], _LARGEST_TIGHTENING)
    crowded = levels.next_energy - levels.energies[0] < _CROWDED * temperature
    too_warm = errors["degeneracy"] > max(_SHARE_OF_AIM * aim, _MIXING_SHARE * errors["iteration"])
    if cooling and (crowded or too_warm):
        temperature /= _TIGHTER
    return _floored(temperature, threshold)


def _floored(temperature: float, threshold: float) -> GroundAccuracy:
    return GroundAccuracy(max(temperature, _LAST_TEMPERATURE), max(threshold, _FINEST_THRESHOLD))
