"""The Levenberg-Marquardt step of the fit of a ground state.

    θ ← θ − (C + λ D⁻²)⁻¹ g        within the changes of θ that keep its normalisation

g and C are the gradient and the curvature in `linearisation`. D holds the size of the couplings
near each term, since soft modes rescale whole regions, and a region whose couplings pass through
zero loses its ground state. The damping λ is proportional to |g|, so the last steps are Newton's.

A long step along a soft mode disturbs the stiff ones, which the next step mends. So the line search
is non-monotone: a step fails only if it ends above all of the last few objectives, and is then cut
back to the minimum of a parabola. Where an engine's C is rough, BFGS updates correct it.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg
from numpy.linalg import norm

from hpc_mlehl.arrays import Floats
from hpc_mlehl.interruption import long_call
from hpc_mlehl.methods.ground.linearisation import FREE, GroundLinearisation
from hpc_mlehl.methods.ground.state import GroundState, LevenbergMarquardtState

REMEMBERED_OBJECTIVES = 3
_SECANT_PAIRS, _LINEAR_STEP = 4, 0.01  # BFGS takes so many steps, if this short relative to θ
_SECANT_RANGE = 0.5, 10  # a step's curvature is believed within these multiples of C's
_BACKTRACKING = 0.1, 0.5  # the least and the most that is kept of a failed step
_GOOD_GAIN = 0.2  # of the decrease that the slope predicts; beyond it the damping falls
_DAMPING_FACTOR, _LEAST_DAMPING = 4, 1e-6
_LONGEST_STEP, _DAMPING_GROWTH = 0.4, 1.3  # in units of D; λ grows until a step is that short
_SMALLEST_SCALE = 1e-3  # of D, relative to its largest entry
_FREE_CURVATURE = 1e4 * FREE  # keeps rounding from driving steps along free directions
_ROUNDING = 1e-13  # of the objective, relative to θ²


def next_trial(
    state: GroundState, here: GroundLinearisation, scales: Floats
) -> tuple[Floats, LevenbergMarquardtState, bool]:
    """The next θ, the method's state, and whether the last step is accepted. `scales` is D."""
    theta, own = state.trial, state.newton
    step, recent, damping = theta - own.anchor, own.objectives, own.damping
    noise = _ROUNDING * float(theta @ theta) + len(theta) * here.levels.error**2
    slope = float(step @ own.gradient)
    if recent and not here.likeliest and here.objective > max(recent) + noise:
        fraction = -slope / (2 * (here.objective - recent[-1] - slope))
        trial = own.anchor + np.clip(fraction, *_BACKTRACKING) * step
        return trial, replace(own, damping=_DAMPING_FACTOR * damping), False

    if recent and slope < 0:
        gain = (recent[-1] - here.objective + noise) / -slope
        damping *= 1 / _DAMPING_FACTOR if gain > _GOOD_GAIN else 2 if gain < 0 else 1
    steps, changes = own.steps, own.gradient_changes
    if not here.levels.rough_response or norm(step) > _LINEAR_STEP * norm(theta):
        steps = changes = ()
    elif state.last_report and state.last_report.accuracy == state.accuracy:
        steps = (*steps, step)[-_SECANT_PAIRS:]
        changes = (*changes, here.gradient - own.gradient)[-_SECANT_PAIRS:]
    trial = theta - _damped_step(here, _bfgs_curvature(here, steps, changes), scales, damping)
    recent = (*recent, here.objective)[-REMEMBERED_OBJECTIVES:]
    damping = max(damping, _LEAST_DAMPING)
    own = LevenbergMarquardtState(theta, here.gradient, damping, steps, changes, recent)
    return trial, own, True


def _damped_step(
    here: GroundLinearisation, curvature: Floats, scales: Floats, damping: float
) -> Floats:
    """(C + λ D⁻²)⁻¹ g, where λ is at least `damping` times the root mean square of D g."""
    scales = np.maximum(scales, _SMALLEST_SCALE * scales.max())
    scaled = here.tangent / scales[:, None]
    with long_call(*curvature.shape):
        values, vectors = scipy.linalg.eigh(curvature, scaled.T @ scaled)
    directions = here.tangent @ vectors
    slopes, values = here.gradient @ directions, np.where(values < FREE, _FREE_CURVATURE, values)
    damping *= float(norm(slopes) / np.sqrt(len(scales)))
    while True:
        step: Floats = directions @ (slopes / (values + damping))
        if abs(step / scales).max() <= _LONGEST_STEP:
            return step
        damping = _DAMPING_GROWTH * damping + FREE


def _bfgs_curvature(
    here: GroundLinearisation, steps: tuple[Floats, ...], changes: tuple[Floats, ...]
) -> Floats:
    curvature, (least, most) = here.curvature, _SECANT_RANGE
    for step, change in zip(steps, changes, strict=True):
        s, y = step @ here.tangent, change @ here.tangent
        image = curvature @ s
        if 0 < least * (s @ image) < s @ y < most * (s @ image):
            curvature = curvature + np.outer(y, y) / (s @ y) - np.outer(image, image) / (s @ image)
    return curvature
