"""What patches predict for the Pauli strings that raw shots measure beyond the ansatz."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.thermal import PURIFICATION, THERMAL_ENGINES
from hpc_mlehl.measurements.correction import expressed_in
from hpc_mlehl.measurements.noise import effective_shots
from hpc_mlehl.methods.gibbs.task import GibbsTask
from hpc_mlehl.methods.patches.evaluation.accuracy import Accuracy, AccuracyLimits
from hpc_mlehl.methods.patches.evaluation.chain import PatchedChain
from hpc_mlehl.methods.patches.evaluation.geometry import Geometry
from hpc_mlehl.methods.patches.evaluation.layout import largest_cutoff
from hpc_mlehl.methods.patches.evaluation.slopes import slopes_of
from hpc_mlehl.methods.patches.evaluation.thermal import errors_of, refined
from hpc_mlehl.model.statistics.held_out import Prediction
from hpc_mlehl.parallel.team import Team

_SHARE_OF_NOISE = 0.1  # that the evaluation's largest error may have


def _wanted(task: GibbsTask) -> float:
    shots = effective_shots(task.data)
    return np.inf if shots is None else _SHARE_OF_NOISE / float(np.sqrt(np.median(shots)))


def predicted(
    team: Team,
    task: GibbsTask,
    theta: Floats,
    means: Floats,
    geometry: Geometry,
    accuracy: Accuracy,
    limits: AccuracyLimits,
) -> Prediction:
    """At the θ of the fit, which was taken to have these `means`, and at least as finely."""
    data, count = task.data, len(task.data)
    assert data.held_out is not None
    order = np.argsort(data.operators.start, kind="stable")
    strings, held_out = data.operators.take(order), data.held_out[order]
    to_basis = expressed_in(strings, task.basis.operators)[0]
    theta = theta @ to_basis
    wider = strings.reach - geometry.width
    geometry = replace(geometry, width=strings.reach, patch_size=None)
    too_large = geometry.diagonalised and geometry.sites > geometry.layout(1).size
    if too_large or THERMAL_ENGINES[geometry.engine].is_reference:
        geometry = replace(geometry, engine=PURIFICATION)
    room = largest_cutoff(geometry.sites, geometry.width) if geometry.ring else geometry.sites
    limits = replace(limits, max_cutoff=room, foldable=limits.foldable * accuracy.folded)
    accuracy = replace(accuracy, cutoff=min(accuracy.cutoff + wider, room))
    chain = PatchedChain(team, strings, geometry)
    found, largest = refined(chain, theta, accuracy, limits, _wanted(task))
    errors, slopes = errors_of(found, largest), csr_array((count, count))
    if task.noisy:
        slopes = slopes_of(team, strings, geometry, theta, ~held_out)
    rows = np.flatnonzero(held_out)
    slopes = slopes[rows]
    errors = np.sqrt(errors[rows] ** 2 + slopes.power(2) @ errors**2)
    # What the fit's coarser evaluation missed may reach further than the slopes do.
    errors = np.hypot(errors, abs(to_basis @ found.means - means).max())
    shifts = slopes @ (data.means[order] - found.means)
    on_data = csr_array((slopes.data, order[slopes.indices], slopes.indptr), slopes.shape)
    return Prediction(order[rows], found.means[rows], errors, on_data, shifts)
