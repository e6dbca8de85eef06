"""The maximum-likelihood coefficients of a batch of small systems with the same operators.

Each minimises the convex F(θ) = log Z(θ) + θ·(measured means) by BFGS, with a trust radius. Its
minimum is the entropy of the fitted state, so F < 0 anywhere proves that no state has these means.

The first inverse Hessian is C⁻¹ ≈ Γ⁻¹ + κ Γ⁻¹ D Γ⁻¹, from the plain covariance Γ and the double
commutator D = ⟨[A, [H, B]]⟩. That is the Falk-Bruch relation between the three, linearised, and it
needs no diagonalisation. It is right to a few percent at β = 1, and to a factor of two when cold.
Arrays have the shape (batch, operators).
"""

from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Mask
from hpc_mlehl.engines.dense.observables import Observables
from hpc_mlehl.engines.dense.packed import gibbs_states, positive_inverses

_FALK_BRUCH = 0.1  # κ: it is 1/12 for slow modes and 1/4 for fast ones
_FIRST_RADIUS, _LARGEST_RADIUS, _GROWTH, _RETREAT = 0.5, 2.0, 1.5, 0.3
_LINEAR_STEP = 0.1  # after a longer one the inverse Hessian is built anew
_MOST_ITERATIONS = 150
# A step leaves this share of its length as error; all of it once a row of C⁻¹ is this long.
_LEAST_CONTRACTION, _COLD_RESPONSE = 0.15, 30.0
_SINGLE_SITES = 7  # below this, the overheads hide what single precision saves
_SINGLE_MARGIN = 2.0  # by which the tolerance must exceed single precision's effect on θ
_ROUNDING = {np.float32: 1e-7, np.float64: 1e-15}  # of a mean
_OBJECTIVE_NOISE = 300.0  # in those roundings


@dataclass(frozen=True)
class Fitted:
    thetas: Floats
    errors: Floats  # signed: what is left of the last step, which has been taken
    rounding: Floats  # the error of each coefficient from that of the means
    failed: Mask  # no finite θ was found


def fit(
    operators: Observables,
    means: Floats,
    start: Floats,
    tolerance: float,
    inverses: Floats | None = None,
) -> Fitted:
    """Iterate from `start` until the steps are shorter than `tolerance`.

    `inverses` are the first inverse Hessians, if good ones are at hand.
    """
    least = _SINGLE_MARGIN * _ROUNDING[np.float32] * np.sqrt(len(operators))
    if operators.sites >= _SINGLE_SITES - 2 * (inverses is not None) and tolerance > least:
        found = _minimise(operators, means, start, tolerance, inverses, np.float32)
        if not found.failed.any():
            return found
    return _minimise(operators, means, start, tolerance, inverses, np.float64)


def _minimise(
    operators: Observables,
    means: Floats,
    start: Floats,
    tolerance: float,
    guess: Floats | None,
    dtype: type[np.floating],
) -> Fitted:
    batch, size = start.shape
    epsilon, failed = _ROUNDING[dtype], np.zeros(batch, dtype=bool)
    anchors, steps, gradients, rounding = start.copy(), *np.zeros((3, batch, size))
    objectives, radii = np.full(batch, np.inf), np.full(batch, _FIRST_RADIUS)
    inverses, active = np.empty((batch, size, size)), np.arange(batch)
    stale = np.full(batch, guess is None)
    if guess is not None:
        inverses[:], rounding[:] = guess, epsilon * np.sqrt(np.vecdot(guess, guess))
    for iteration in range(_MOST_ITERATIONS):
        thetas = anchors[active] + steps[active]
        states, log_z = gibbs_states(operators.hamiltonians(thetas, dtype), operators.real)
        found = operators.means(states)
        values = log_z + np.vecdot(thetas, means[active])
        noise = _OBJECTIVE_NOISE * epsilon * np.maximum(log_z, 1)
        failed[active] = values < -noise
        better, lengths = values <= objectives[active] + noise, abs(steps[active]).max(axis=1)
        worse, moved = active[~better], active[better]
        steps[worse] *= _RETREAT
        radii[worse] = _RETREAT * lengths[~better]

        anew = better & ((lengths > _LINEAR_STEP) | stale[active])
        stale[active] = ~better & (guess is not None)
        if anew.any():
            moments = operators.moments(states[anew], thetas[anew])
            inverses[active[anew]] = _inverse_response(*moments, found[anew], epsilon)
            rounding[active[anew]] = epsilon * np.linalg.norm(inverses[active[anew]], axis=2)
        if iteration and len(near := active[better & ~anew]):
            changes = means[near] - found[better & ~anew] - gradients[near]
            inverses[near] = _bfgs_update(inverses[near], steps[near], changes)
        anchors[moved], objectives[moved] = thetas[better], values[better]
        gradients[moved] = means[moved] - found[better]
        radii[moved] = np.clip(_GROWTH * lengths[better], radii[moved], _LARGEST_RADIUS)
        newton = -(inverses[moved] @ gradients[moved, :, None])[:, :, 0]
        peaks = np.maximum(abs(newton).max(axis=1), radii[moved])
        steps[moved] = newton * (radii[moved] / peaks)[:, None]

        floors = np.linalg.norm(rounding[moved], axis=1)
        if dtype is np.float32:
            failed[moved] |= _SINGLE_MARGIN * floors > tolerance
        done = np.linalg.norm(newton, axis=1) <= np.maximum(tolerance, floors)
        active = np.setdiff1d(active, moved[done])
        if failed.any() or not len(active):
            break
    else:
        failed[active] = True
    softness = rounding.max(axis=1, keepdims=True) / epsilon
    errors = steps * np.clip(softness / _COLD_RESPONSE, _LEAST_CONTRACTION, 1)
    return Fitted(anchors + steps, errors, rounding, failed)


def _inverse_response(
    products: Floats, commutators: Floats, means: Floats, epsilon: float
) -> Floats:
    # The ridge keeps directions that are lost in rounding positive, and very soft.
    size = means.shape[1]
    covariance = products - means[:, :, None] * means[:, None] + epsilon * size * np.eye(size)
    inverse = positive_inverses(covariance)
    return np.asarray(inverse + _FALK_BRUCH * (inverse @ commutators @ inverse))


def _bfgs_update(inverses: Floats, steps: Floats, changes: Floats) -> Floats:
    curvatures = np.vecdot(steps, changes)[:, None]
    scaled = np.divide(steps, curvatures, out=np.zeros_like(steps), where=curvatures > 0)
    images = (inverses @ changes[:, :, None])[:, :, 0]
    partner = (steps + scaled * np.vecdot(changes, images)[:, None]) / 2 - images
    update = scaled[:, :, None] * partner[:, None]
    return np.asarray(inverses + update + update.swapaxes(1, 2))
