"""What an experiment will cost: a part from its middle is fitted on one rank, and scaled up."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hpc_mlehl.arrays import Ints
from hpc_mlehl.experiments.experiment import Experiment
from hpc_mlehl.experiments.tables import Written
from hpc_mlehl.interruption import Interrupted
from hpc_mlehl.measurements.subsystem import sites_text
from hpc_mlehl.methods.clusters.state import CLUSTERS
from hpc_mlehl.methods.costs import MASTER_BYTES, TRIAL_SECONDS, Forecast, Plan, Trial
from hpc_mlehl.methods.gauss_newton.joint import JointFit
from hpc_mlehl.methods.gauss_newton.learner import GaussNewtonLearner
from hpc_mlehl.methods.gauss_newton.state import GaussNewtonState
from hpc_mlehl.methods.state import default_tol
from hpc_mlehl.operators.neighbourhoods import bisected
from hpc_mlehl.operators.text import named_sites
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.experiment_sources import prepared_experiment
from hpc_mlehl.runs.settings import Settings

_SAMPLE_SITES = 48  # and fewer than twice as many
_SLOPE_BYTES = 40  # on the master, with the copies that products make
_SHARED_PARTS = ("engine", "preconditioner")


def experiment_plan(team: Team, written: Written, settings: Settings, ranks: int) -> Plan:
    experiment, data_sets = prepared_experiment(written, settings)
    whole = JointFit(team, experiment, data_sets, settings, settings.segment_size)
    earlier, sites = team.stopwatch.elapsed(), len(experiment.sites.sites)
    if len(sample := _middle(experiment)) < sites:
        settings = _on(sample, experiment, whole, settings)
        experiment, data_sets = prepared_experiment(replace(written, unmeasured=""), settings)
    alone = Team(None, team.stop_wanted)
    alone.deadline, scale = TRIAL_SECONDS, sites / len(sample)
    learner = GaussNewtonLearner(
        JointFit(alone, experiment, data_sets, settings), other_starts=False
    )
    state = alone.perform(lambda _: _tried(learner, scale))
    if team.stop_wanted() or state.evaluated is None or state.best_report is None:
        raise Interrupted
    layout = GaussNewtonLearner(whole).layout(state.evaluated.accuracies)
    spent, pieces = alone.stopwatch.seconds(), layout["patches"]
    # A system that is solved whole shares only its slopes out.
    busy = min(pieces if pieces > 1 or "widest_term" in layout else len(whole.parameters), ranks)
    shared = sum(spent.get(part, 0.0) for part in _SHARED_PARTS[pieces == 1 :])
    most = math.ceil(pieces / ranks)
    share = most / pieces if pieces > 1 else 1 / busy
    forecast = Forecast(
        patch_size=layout["patch_size"],
        patches=pieces,
        busy_ranks=busy,
        most_patches=most,
        balance=1 / (share * ranks),
        redundancy=pieces * layout["patch_size"] / sites,
        seconds=earlier + scale * (alone.stopwatch.elapsed() - shared * (1 - share)),
    )
    about = {"status": state.status, "iterations": max(state.iteration - 1, 0)}
    trial = Trial.of(layout | about | {"largest_bond": state.best_report.largest_bond})
    operators = sum(len(branch.data) + len(experiment.terms) for branch in whole.branches)
    slopes = scale * sum(own.nnz for own in learner.stepper(state).slopes)
    return Plan(
        sites=sites,
        operators=sum(len(branch.data) for branch in whole.branches),
        ranks=ranks,
        engine=layout["engine"],
        pieces="tiles" if "clusters" in layout else "patches",
        cutoff=layout["cutoff"],
        sample_sites=len(sample),
        sample_status=trial.status,
        iterations=trial.iterations,
        as_given=forecast,
        suggested=forecast,
        master_bytes=trial.base_bytes + MASTER_BYTES * operators + _SLOPE_BYTES * slopes,
        worker_bytes=trial.base_bytes + MASTER_BYTES * operators / busy,
    )


def _middle(experiment: Experiment) -> Ints:
    graph = experiment.graph
    parts = bisected(graph.adjacency, max(int(math.log2(len(graph.sites) / _SAMPLE_SITES)), 0))
    return np.asarray(graph.sites[parts[len(parts) // 2]])


def _on(sample: Ints, experiment: Experiment, whole: JointFit, settings: Settings) -> Settings:
    """With the whole system's kind of engine, and without the held terms that lie elsewhere."""
    is_term = set(experiment.terms.labels).__contains__
    kept = [
        f"{label}={value}"
        for label, value in settings.fixed_terms
        if (label in experiment.listed.names and not is_term(label))
        or np.isin(named_sites([label], False)[0], sample).all()
    ]
    by_clusters = any(trunk.model.engine == CLUSTERS for trunk in whole.trunks)
    engine = CLUSTERS if by_clusters else settings.engine
    return settings.model_copy(update={"sites": sites_text(sample), "fix": kept, "engine": engine})


def _tried(learner: GaussNewtonLearner, scale: float) -> GaussNewtonState:
    """More sites fix shared parameters better, so the default tolerance is tighter for them."""
    fit, state = learner.fit, learner.begin()
    tightens = scale > 1 and fit.options.tol is None and (fit.homes < 0).any()
    with suppress(Interrupted):
        while state.status == "running":
            state = learner.advance(state)
            if state.status == "converged" and tightens and state.best_report:
                tol = min(
                    max(state.best_report.tol / scale**0.5, default_tol(0)), state.best_report.tol
                )
                fit.options, tightens = fit.options.model_copy(update={"tol": tol}), False
                if state.best_report.errors.total > tol:
                    state = replace(state, status="running")
    return state
