"""What segments that are fitted apart will cost: one from the middle is fitted as a rank would.

Their first round is forecast. Whether the seams will ask for wider margins, no one segment shows.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hpc_mlehl.interruption import Interrupted
from hpc_mlehl.methods.costs import MASTER_BYTES, TRIAL_SECONDS, Plan, Trial
from hpc_mlehl.methods.gauss_newton.apart.fitting import CoreTask
from hpc_mlehl.methods.gauss_newton.apart.learner import ApartLearner
from hpc_mlehl.methods.gauss_newton.joint import JointFit
from hpc_mlehl.methods.gauss_newton.learner import GaussNewtonLearner
from hpc_mlehl.methods.gauss_newton.state import GaussNewtonState
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.parallel.timed_team import TimedMap
from hpc_mlehl.runs.quench_plan import QUENCH_SLOPE_BYTES, QuenchCosts, vector_bytes

_CURVATURE_BYTES = 40  # for each pair of parameters, with the copies that its inverse takes
_COLD_SECONDS = 3.0  # a shorter fit is timed again: only a rank's first one fills the caches
_CUTOUT_BYTES = 200  # for each operator of a segment that waits for its turn


@dataclass(frozen=True)
class _TriedSegment:
    learner: GaussNewtonLearner
    state: GaussNewtonState
    seconds: float

    @classmethod
    def of(cls, team: Team, task: CoreTask) -> "_TriedSegment":
        def fitted(_: Team) -> tuple[GaussNewtonLearner, GaussNewtonState]:
            learner, state = task.begun()
            with suppress(Interrupted):
                while state.status == "running":
                    state = learner.advance(state)
            return learner, state

        alone = Team(None, team.stop_wanted)
        alone.deadline = TRIAL_SECONDS
        learner, state = alone.perform(fitted)
        if team.stop_wanted() or state.evaluated is None:
            raise Interrupted
        return cls(learner, state, alone.stopwatch.elapsed())

    @property
    def fit_bytes(self) -> float:
        fit, slopes = self.learner.fit, self.learner.stepper(self.state).slopes
        together = len(fit.parameters) / (len(fit.segments.cores) if fit.segments else 1)
        return (
            MASTER_BYTES * _operators(fit)
            + QUENCH_SLOPE_BYTES * sum(own.nnz for own in slopes)
            + _CURVATURE_BYTES * together**2
            + vector_bytes(fit, self.state.accuracies[-1])
        )


def apart_plan(team: Team, learner: ApartLearner, ranks: int) -> Plan:
    whole, sizes = learner.fit, np.array([len(core) for core in learner.cutter.cores], float)
    begun, middle, serial = learner.begin(), len(sizes) // 2, team.stopwatch.elapsed()
    task = learner.task(begun, middle)
    serial += len(sizes) * (team.stopwatch.elapsed() - serial)
    tried = _TriedSegment.of(team, task)
    if (cold := tried.seconds) < _COLD_SECONDS:
        tried = _TriedSegment.of(team, task)
        serial += max(cold - tried.seconds, 0.0)
    state, before = tried.state, team.stopwatch.elapsed()
    layout = learner.layout((state.evaluated or state).accuracies)
    serial += team.stopwatch.elapsed() - before

    batches = np.split(sizes, range(learner.batch, len(sizes), learner.batch))
    maps = [TimedMap("engine", own, tried.seconds * own.sum() / sizes[middle]) for own in batches]
    costs, sites = QuenchCosts(maps, serial), len(task.cutout.core)
    forecast = replace(
        costs.forecast(layout | {"patches": len(sizes), "patch_size": sites}, ranks),
        segment_size=int(sizes.max()),
        segments=len(sizes),
        crew=1,
    )
    about = {"status": state.status, "iterations": max(state.iteration - 1, 0)}
    bond = state.best_report.largest_bond if state.best_report else 0
    trial = Trial.of(layout | about | {"largest_bond": bond})
    fitting = trial.base_bytes + tried.fit_bytes
    waiting = _CUTOUT_BYTES * _operators(tried.learner.fit) * costs.batches
    return Plan(
        sites=layout["sites"],
        operators=sum(len(branch.data) for branch in whole.branches),
        ranks=ranks,
        engine=layout["engine"],
        pieces="batches",
        cutoff=layout["cutoff"],
        sample_sites=sites,
        sample_status=trial.status,
        iterations=trial.iterations,
        as_given=forecast,
        suggested=forecast,
        master_bytes=fitting + waiting + MASTER_BYTES * _operators(whole),
        worker_bytes=fitting + waiting / math.ceil(forecast.busy_ranks / 2),  # partners share them
        useful_ranks=costs.useful_ranks,
    )


def _operators(fit: JointFit) -> int:
    return sum(len(branch.data) + len(fit.experiment.terms) for branch in fit.branches)
