"""One iteration of the fit of a ground state: by damped Newton steps, or by the paper's rule."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.ground.levels import WINDOW, Levels, PureEngine, Request
from hpc_mlehl.error_budget import ErrorBudget
from hpc_mlehl.learning.ground.linearisation import FREE, Linearisation, linearise
from hpc_mlehl.learning.ground.misfit import Judgement, Misfit, Readings
from hpc_mlehl.learning.ground.state import GroundAccuracy, GroundState, LevenbergMarquardtState
from hpc_mlehl.learning.likelihood import Likelihood
from hpc_mlehl.learning.options import FitOptions
from hpc_mlehl.learning.schedule import Schedule
from hpc_mlehl.learning.state import Progress, Report, Status, default_tol

_LAST_TEMPERATURE = 1e-8  # energies are in units of a typical θ
_FINEST_THRESHOLD = 1e-11
_LONGEST_STEP = 0.4  # relative to the couplings nearby
_LINEAR_STEP = 0.01
_REMEMBERED_OBJECTIVES, _REMEMBERED_STEPS = 3, 4
_AMBIGUOUS = 0.05  # an error from the mixing of levels that leaves H in doubt
_COLLAPSED = 0.15  # of the strongest region's couplings
_PATIENCE = 25
_SAFETY = 1.5


@dataclass(frozen=True)
class PaperRule:
    schedule: Schedule
    g: float | None


def first_state(theta: Floats, temperature: float) -> GroundState:
    accuracy = GroundAccuracy(max(temperature, _LAST_TEMPERATURE))
    newton = LevenbergMarquardtState(theta, np.zeros_like(theta))
    return GroundState(trial=theta, best=theta, accuracy=accuracy, newton=newton)


@dataclass(frozen=True)
class GroundFit:
    engine: PureEngine
    likelihood: Likelihood
    to_terms: Floats  # weighs θ into the coefficient vector
    neighbours: csr_array  # 1 between operators that share a site
    options: FitOptions
    readings: Readings
    rule: PaperRule | None
    polish: float  # the fit goes on to this fraction of the tolerance, for as long as it gains

    def request(self, accuracy: GroundAccuracy, state: GroundState) -> Request:
        window, max_bond = WINDOW * accuracy.temperature, self.options.max_bond
        return Request(window, accuracy.threshold, max_bond, state.warm_start)

    def misfit(self, theta: Floats, here: Linearisation) -> Misfit:
        return Misfit(theta, here, self.likelihood.target, self.readings)

    def linearised(
        self, theta: Floats, accuracy: GroundAccuracy, state: GroundState
    ) -> Linearisation:
        levels = self.engine.levels(theta, self.request(accuracy, state))
        return linearise(theta, levels, accuracy.temperature, self.likelihood)

    def advance(self, state: GroundState) -> GroundState:
        theta, accuracy, best = state.trial, state.accuracy, state.best_report
        here = self.linearised(theta, accuracy, state)
        entropy = self.likelihood.relative_entropy(here.means)
        scales = np.sqrt(self.neighbours @ theta**2 / self.neighbours.sum(axis=1))
        if self.rule:
            gradient = self.likelihood.likelihood_gradient(here.means, self.rule.g)
            trial = theta - self.rule.schedule.at(state.iteration) * gradient
            memory, accepted = state.newton, best is None or entropy <= best.relative_entropy
        else:
            trial, memory, accepted = _damped_newton(state, here, scales)
        errors, tol = self._budget(theta, here)
        report = Report(state.iteration, entropy, errors, accuracy, here.levels.largest_bond, tol)

        mixed = accepted and _is_mixture(here, errors, memory.objectives, scales)
        streak = state.progress.symptoms + mixed if mixed or not accepted else 0
        progress = replace(state.progress.after(report, 0.95), symptoms=streak)
        # A small step says that θ is the best there is, and not yet that it is any good.
        misfit = self.misfit(theta, here)
        judgement = misfit.judged(tol) if errors.total <= tol else None
        status, cause = self._verdict(report, progress, judgement)
        if status not in ("running", "converged") and cause != "mixed" and misfit.is_certain(tol):
            status, cause = "stalled", "misfit"
        # Steps towards imitating a mixture lead away from the best ground space.
        if (accepted and (not streak or best is None)) or (judgement and status != "running"):
            state = replace(state, best=theta, best_report=report)
        if accepted or self.rule:
            accuracy = _refined(report, self.polish * tol, here.levels, cooling=not mixed)
        if judgement == "undecided":
            accuracy = _sharpened(accuracy)
        return replace(
            state,
            iteration=state.iteration + 1,
            trial=trial,
            accuracy=accuracy,
            newton=memory,
            last_report=report,
            progress=progress,
            warm_start=here.levels.warm_start,
            status=status,
            cause=cause,
        )

    def _budget(self, theta: Floats, here: Linearisation) -> tuple[ErrorBudget, float]:
        levels, norm = here.levels, np.linalg.norm
        relative = here.inverse * self.to_terms[:, None] / norm(theta * self.to_terms)
        # A misfit along a free direction is mended only by a level crossing, some way off.
        misfit = float(norm(here.gradient @ here.free))
        stranded = min(100 * misfit, 1.0) if misfit > 1e-6 + 10 * levels.error else 0.0
        errors = ErrorBudget(
            iteration=_SAFETY * float(norm(relative @ here.gradient)) + stranded,
            trotter=0.0,
            # An error of the state is amplified only by the root of the inverse.
            truncation=_SAFETY
            * levels.error
            * float(np.sqrt(np.trace(here.inverse)) / norm(theta)),
            cutoff=0.0,
            rounding=1e-15 * float(norm(relative)),
            degeneracy=_SAFETY * float(norm(relative @ here.drift)),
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
        capped = report.largest_bond >= self.options.max_bond and errors.truncation > report.tol
        limit = "truncation" if capped else "rounding" if errors.rounding > report.tol else ""
        limit = limit or ("misfit" if judgement == "undecided" else "")
        if not self.rule and progress.symptoms >= 3:
            return "stalled", "mixed"
        if not self.rule and progress.idle >= _PATIENCE:
            return "stalled", limit or "no_progress"
        if report.iteration >= self.options.iteration_limit:
            return "max_iterations", limit
        return "running", ""


def _is_mixture(
    here: Linearisation, errors: ErrorBudget, recent: tuple[float, ...], scales: Floats
) -> bool:
    """Whether the data keep an excess energy over every ground state within reach.

    The fit then imitates a mixed state, by crowding low levels and driving couplings to zero.
    """
    lasting = len(recent) == _REMEMBERED_OBJECTIVES and here.excess > 0.6 * max(recent)
    irremovable = here.excess > here.gradient @ here.inverse @ here.gradient
    collapsing = scales.min() < _COLLAPSED * scales.max()
    return bool(
        (errors.degeneracy > _AMBIGUOUS and (lasting or irremovable)) or (lasting and collapsing)
    )


def _refined(
    report: Report[GroundAccuracy], aim: float, levels: Levels, cooling: bool
) -> GroundAccuracy:
    errors, accuracy = report.errors, report.accuracy
    temperature, threshold = accuracy.temperature, accuracy.threshold
    goal = max(0.2 * aim, 0.01 * min(errors.iteration, 0.1))
    if errors.truncation > goal:
        threshold *= max(0.3 * goal / errors.truncation, 1e-2)
    # The mixture is smooth only if the engine could hold all the levels in the window.
    crowded = levels.next_energy - levels.energies[0] < 8 * temperature
    if cooling and (crowded or errors.degeneracy > max(0.2 * aim, 0.3 * errors.iteration)):
        temperature /= 4
    threshold, temperature = max(threshold, _FINEST_THRESHOLD), max(temperature, _LAST_TEMPERATURE)
    return replace(accuracy, threshold=threshold, temperature=temperature)


def _sharpened(accuracy: GroundAccuracy) -> GroundAccuracy:
    """For a misfit that may be the evaluation's own, which the budget of θ does not show."""
    return replace(
        accuracy,
        threshold=max(accuracy.threshold / 4, _FINEST_THRESHOLD),
        temperature=max(accuracy.temperature / 4, _LAST_TEMPERATURE),
    )


def _damped_newton(
    state: GroundState, here: Linearisation, scales: Floats
) -> tuple[Floats, LevenbergMarquardtState, bool]:
    """Levenberg-Marquardt, damped by the relative_damping times the gradient's length.

    A long step along a soft direction disturbs the stiff ones, which the next step mends. So a
    step counts as a failure only if it ends above all of the last few objectives.
    """
    theta, memory = state.trial, state.newton
    step, recent = theta - state.newton.anchor, memory.objectives
    noise = 1e-13 * float(theta @ theta) + len(theta) * here.levels.error**2
    before = float(step @ memory.gradient)
    if recent and not here.likeliest and here.objective > max(recent) + noise:
        fraction = -before / (2 * (here.objective - recent[-1] - before))
        trial = state.newton.anchor + min(max(fraction, 0.1), 0.5) * step
        return trial, replace(memory, damping=4 * memory.damping), False

    relative_damping = memory.damping
    if recent and before < 0:
        gained = (recent[-1] - here.objective + noise) / -before
        relative_damping = (
            relative_damping / 4
            if gained > 0.2
            else relative_damping * 2
            if gained < 0
            else relative_damping
        )
    pairs = list(zip(memory.steps, memory.gradient_changes, strict=True))
    if not here.levels.rough_response or np.linalg.norm(step) > _LINEAR_STEP * np.linalg.norm(
        theta
    ):
        pairs = []
    elif state.last_report and state.last_report.accuracy == state.accuracy:
        pairs = [*pairs, (step, here.gradient - memory.gradient)][-_REMEMBERED_STEPS:]
    # Steps are measured against the couplings nearby, since soft directions rescale whole regions
    # and a region whose couplings pass through zero loses its ground state.
    scales = np.maximum(scales, 1e-3 * scales.max())
    scaled = here.tangent / scales[:, None]
    values, vectors = scipy.linalg.eigh(_corrected(here, pairs), scaled.T @ scaled)
    directions = here.tangent @ vectors
    slopes, free = here.gradient @ directions, values < FREE
    damping = relative_damping * float(np.linalg.norm(slopes) / np.sqrt(len(theta)))
    while True:
        move = directions @ (slopes / (np.where(free, 1e4 * FREE, values) + damping))
        if abs(move / scales).max() <= _LONGEST_STEP:
            break
        damping = 1.3 * damping + FREE
    objectives = (*recent, here.objective)[-_REMEMBERED_OBJECTIVES:]
    steps, changes = tuple(s for s, _ in pairs), tuple(y for _, y in pairs)
    memory = LevenbergMarquardtState(
        theta, here.gradient, max(relative_damping, 1e-6), steps, changes, objectives
    )
    return theta - move, memory, True


def _corrected(here: Linearisation, pairs: list[tuple[Floats, Floats]]) -> Floats:
    """With BFGS updates from the steps that found the curvature understated, within reason."""
    curvature = here.curvature
    for step, change in pairs:
        s, y = step @ here.tangent, change @ here.tangent
        image = curvature @ s
        if 0 < 0.5 * (s @ image) < s @ y < 10 * (s @ image):
            curvature = curvature + np.outer(y, y) / (s @ y) - np.outer(image, image) / (s @ image)
    return curvature
