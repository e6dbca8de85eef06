"""The recorded means of a few operators at close times, for drawing a fitted quench.

Only the sites around them are evolved, so the cost does not grow with the system. Nothing here
estimates the error of that: the caller holds the outcome against the means of the fit itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import eye_array

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.experiments.description import QUENCH
from hpc_mlehl.experiments.experiment import Conditions, Experiment
from hpc_mlehl.measurements import subsystem
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.quench.state import STATE_VECTOR
from hpc_mlehl.methods.registry import method_for
from hpc_mlehl.model.forward import Quench, Target
from hpc_mlehl.model.misreading import Misreading
from hpc_mlehl.operators import graphs, neighbourhoods
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team

EVOLVED_WHOLE, _FIRST_TRY = 12, 8  # sites
_FEWEST_TIMES, _MOST_TIMES, _TIMES_PER_RADIAN = 40, 200, 12
_SWEEPS_PER_TIME, _SWEEPS_PER_RADIAN = 6, 25
_MOST_SWEEPS, _MOST_WORK = 20_000, 1e9  # the latter in amplitudes turned: about half a second


@dataclass(frozen=True)
class Trajectory:
    times: Floats  # rising from 0
    means: Floats  # (time, operator)


def trajectories(
    experiment: Experiment, point: Floats, number: int, wanted: Operators, times: Floats
) -> Iterator[Trajectory]:
    """Under the conditions of data set `number`, through these `times`.

    Each is from more sites than the last, for as long as that is cheap.
    """
    graph = experiment.graph
    own = np.searchsorted(graph.sites, wanted.sites_in_use)
    steps = neighbourhoods.nearest(eye_array(len(graph.sites), format="csr"), graph, own)[1]
    nearest = graph.sites[np.argsort(steps, kind="stable")]
    for size in [_FIRST_TRY] * (len(nearest) > EVOLVED_WHOLE) + [EVOLVED_WHOLE]:
        if len(own) <= size:
            sites = np.sort(nearest[:size])
            if (found := _on_sites(experiment, point, number, wanted, times, sites)) is not None:
                yield found


def _on_sites(
    experiment: Experiment,
    point: Floats,
    number: int,
    wanted: Operators,
    times: Floats,
    sites: Ints,
) -> Trajectory | None:
    conditions, terms = experiment.conditions[number], experiment.terms.operators
    evolution = conditions.evolution
    assert evolution is not None
    strings = Operators.of_strings(terms.strings, terms.arrangement)
    if not len(kept := np.flatnonzero(subsystem.inside(strings, sites))):
        return None
    strings, places = strings.take(kept), np.searchsorted(experiment.graph.sites, sites)
    theta = evolution.coefficients.coefficients(point).reshape(-1, len(terms)) @ terms.factors
    theta = theta[:, kept]
    angle = times.max() * np.sqrt((theta**2 @ graphs.incidence(strings, sites)).max())
    count = np.clip(_TIMES_PER_RADIAN * angle, _FEWEST_TIMES, _MOST_TIMES)
    sweeps = _SWEEPS_PER_TIME * (count + len(times)) + _SWEEPS_PER_RADIAN * angle
    if not sweeps <= min(_MOST_SWEEPS, _MOST_WORK / len(kept) / 2 ** len(sites)):
        return None
    times = np.union1d(np.linspace(0, times.max(), int(count)), times)
    misreading = None if conditions.flips is None else Misreading(wanted, sites)
    observed = Operators.of_strings(wanted.strings, wanted.arrangement)
    observed = misreading.needed if misreading else observed
    target = Target(
        strings=strings,
        decaying=np.zeros(len(kept), bool),
        typical=theta.ravel(),
        observed=observed,
        measured=np.zeros(len(observed)),
        unmeasured=None,
        graph=experiment.graph.induced(sites),
        parameters=1,
        quenches=tuple(Quench(evolution.initial[places], time, 0) for time in times.tolist()),
        courses=(evolution.course,),
    )
    true = Team().perform(lambda team: _means(team, target)).reshape(len(times), -1)
    if misreading is None:
        return Trajectory(times, wanted.constants + true @ wanted.factors.T)
    readings = (misreading.affine(own) for own in _flips(conditions, point, places, times))
    means = [matrix @ own + offsets for own, (matrix, offsets) in zip(true, readings, strict=True)]
    return Trajectory(times, wanted.constants + np.array(means))


def _means(team: Team, target: Target) -> Floats:
    options = FitOptions.checked({"state": QUENCH, "engine": STATE_VECTOR})
    model = method_for(QUENCH, "newton", STATE_VECTOR).model(team, target, options)
    return model.evaluate(target.typical, model.first_accuracy()).means


def _flips(conditions: Conditions, point: Floats, places: Ints, times: Floats) -> Floats:
    """(time, rate), from those at the data set's own time. A decay changes only the contrast."""
    evolution = conditions.evolution
    assert conditions.flips is not None
    assert evolution is not None
    up, down = conditions.flips.coefficients(point).reshape(2, -1)[:, places]
    rates = 0 * up if evolution.decay is None else evolution.decay.coefficients(point)[places]
    with np.errstate(all="ignore"):
        added = (1 - up - down) * (1 - np.exp(np.outer(evolution.time - times, rates))) / 2
    return np.hstack([up + added, down + added])
