"""The run of an experiment: a fit of its parameters to all its data sets."""

import logging
import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.experiments.description import QUENCH
from hpc_mlehl.experiments.experiment import Experiment
from hpc_mlehl.experiments.tables import Written
from hpc_mlehl.interruption import watched_by
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.methods.gauss_newton.apart.learner import learner_for
from hpc_mlehl.methods.gauss_newton.apart.state import ApartState
from hpc_mlehl.methods.gauss_newton.branch import options_for
from hpc_mlehl.methods.gauss_newton.conclusion import values_at
from hpc_mlehl.methods.gauss_newton.joint import JointFit
from hpc_mlehl.methods.gauss_newton.learner import GaussNewtonLearner
from hpc_mlehl.methods.gauss_newton.prediction import predicted
from hpc_mlehl.methods.gauss_newton.state import GaussNewtonState
from hpc_mlehl.methods.gauss_newton.trajectory import trajectories
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.registry import method_for
from hpc_mlehl.methods.state import AnyState
from hpc_mlehl.model.statistics.findings import Findings
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.estimate import Estimate, Fitted
from hpc_mlehl.runs.experiment_sources import prepared_experiment
from hpc_mlehl.runs.experiment_summary import about_experiment, catalogue_of, data_set_results
from hpc_mlehl.runs.history import History, Observer
from hpc_mlehl.runs.loop import LearnerLoop
from hpc_mlehl.runs.occasion import Occasion
from hpc_mlehl.runs.result import Result
from hpc_mlehl.runs.settings import ExperimentSettings, Settings
from hpc_mlehl.runs.summary import about_input, statistical_error, summarise
from hpc_mlehl.runs.truth import aligned_truth, distance
from hpc_mlehl.runs.views.quenches import words
from hpc_mlehl.runs.views.quenches.curves import QuenchOutline
from hpc_mlehl.runs.views.text import counted
from hpc_mlehl.runs.whole import WholeRun
from hpc_mlehl.storage.experiment_record import COVARIANCE, PARAMETERS, ExperimentRecord
from hpc_mlehl.storage.folder import RunFolder

_SAVING_SHARE = 0.1  # of the time, unless the user says how often to save


@dataclass(frozen=True)
class ExperimentRun(WholeRun):
    settings_kind = ExperimentSettings

    record: ExperimentRecord

    def result(self) -> Result:
        record, terms = self.record, self.record.terms
        return Result(
            status=record.state.status,
            operators=terms.labels,
            coefficients=record.coefficients,
            stderr=record.stderr,
            summary=record.summary,
            history=record.history,
            _method=method_for(record.description.data[0].state, "newton", "auto"),
            _load_terms=partial(Terms, terms.labels, terms.operators),
            _sites=record.sites.sites,
            _predictor=None,
            _load_parameters=self._fitted,
            _load_quenches=self.quenches,
            _of_experiment=self._predicted,
        )

    def quenches(self) -> QuenchOutline | None:
        record, entries = self.record, self.record.description.data
        if all(entry.time is None for entry in entries):
            return None
        tracer = partial(trajectories, self._experiment(), record.state.best)
        return QuenchOutline(catalogue_of(record, record.summary["data_sets"]), entries, tracer)

    def carried_on(
        self, team: Team, folder: RunFolder, state: AnyState, settings: Settings, observer: Observer
    ) -> "ExperimentRun":
        assert isinstance(state, GaussNewtonState)
        record = replace(self.record, state=state, settings=settings.stored())
        fit = JointFit(team, self._experiment(), record.data_sets, settings, settings.segment_size)
        learner = learner_for(team, fit, settings.segment_size)
        return _ExperimentLoop(team, settings, learner, record, folder, observer).finished()

    @property
    def _sites(self) -> Ints:
        return self.record.sites.sites

    def _experiment(self) -> Experiment:
        record = self.record
        return Experiment.of(record.description, record.sites, record.ansatz)

    def _predicted(self, labels: list[str], tol: float, occasion: Occasion) -> Floats:
        record, number = self.record, occasion.number_among(self.record.description.data)
        entry = record.description.data[number]
        if entry.state == QUENCH or occasion.asks_for_a_quench:
            from hpc_mlehl.runs.dynamics import after_an_experiment  # few runs need it

            return after_an_experiment(record, entry, labels, tol, occasion)
        options = options_for(FitOptions.checked({"tol": tol}), entry.state)
        found, data = record.estimates.data_sets[number], record.data_sets[number]
        return predicted(self._experiment(), found, data, labels, options)

    def _fitted(self) -> Fitted:
        record, found = self.record, self.record.estimates
        errors = [None] * len(found.names) if found.stderr is None else found.stderr.tolist()
        each = map(Estimate, found.values.tolist(), errors)
        data_sets = data_set_results(record, record.summary["data_sets"])
        return Fitted(
            dict(zip(found.names, each, strict=True)), lambda: found.covariance, data_sets
        )


def start_experiment(
    team: Team, written: Written, settings: Settings, observer: Observer | None
) -> ExperimentRun:
    """Nothing is written until all input has been checked."""
    folder = RunFolder(settings.out) if settings.out else None
    if folder:
        folder.require_unused(PARAMETERS, COVARIANCE)
    if any(entry.state == "gibbs" for entry in written.description.data):
        team.preload(("hpc_mlehl.methods.gibbs.forward", "hpc_mlehl.model.whitening"))
    # A stop waits for the first checkpoint, so that there is a run to resume.
    with team.stopwatch.part("io"), watched_by(lambda: False):
        experiment, data_sets = prepared_experiment(written, settings)
        truth = aligned_truth(settings, experiment.terms)
        fit = JointFit(team, experiment, data_sets, settings, settings.segment_size)
    for note in experiment.notes:
        logging.getLogger(__name__).warning(note)
    learner = learner_for(team, fit, settings.segment_size)
    if fit.has_quenches:
        logging.getLogger(__name__).info(_opening(learner))
    state, lattice = learner.begin(), experiment.sites.lattice
    estimates = values_at(fit, state.best)
    record = ExperimentRecord(
        settings=settings.stored(),
        state=state,
        history={},
        summary={"seconds": 0.0},
        data=replace(
            data_sets[0],
            lattice=lattice if settings.lattice or written.positions is not None else None,
        ),
        ansatz=experiment.terms,
        truth=truth,
        coefficients=estimates.data_sets[0].coefficients,
        description=experiment.description,
        sites=experiment.sites,
        notes=experiment.notes,
        others=tuple(data_sets[1:]),
        estimates=estimates,
    )
    with folder.claimed(new=True) if folder else nullcontext():
        return _ExperimentLoop(team, settings, learner, record, folder, observer).finished()


def _opening(learner: GaussNewtonLearner) -> str:
    """How the quenches were understood, before the first iteration takes its time."""
    experiment, horizons = learner.fit.experiment, learner.stages.horizons
    entries, sites = experiment.description.data, len(experiment.sites.sites)
    scope = words.scope([(own.initial, own.time or 0) for own in entries if own.initial])
    stages = f", in stages up to the times {', '.join(f'{time:g}' for time in horizons)}"
    return (
        f"quench of {counted(sites, 'site')}: {scope}\n"
        f"fitting {counted(len(experiment.parameters), 'parameter')} to "
        f"{counted(len(entries), 'data set')}{stages * (len(horizons) > 1)}"
    )


class _ExperimentLoop(LearnerLoop):
    learner: GaussNewtonLearner

    def __init__(
        self,
        team: Team,
        settings: Settings,
        learner: GaussNewtonLearner,
        record: ExperimentRecord,
        folder: RunFolder | None,
        observer: Observer | None,
    ) -> None:
        super().__init__(team, settings, record.state, float(record.summary["seconds"]))
        self.learner, self.history, self.observer = learner, record.history, observer
        self._record, self._folder = record, folder
        self._findings: Findings | None = None

    def finished(self) -> ExperimentRun:
        self.run()
        return ExperimentRun(self._record)

    def spacing(self, seconds_to_save: float) -> float:
        """An iteration of a small fit takes less time than a checkpoint."""
        return seconds_to_save / _SAVING_SHARE

    def row_of(self, advanced: GaussNewtonState) -> dict[str, float]:
        evaluated = advanced if isinstance(advanced, ApartState) else self.state
        layout = self.learner.layout(evaluated.accuracies)
        row = super().row_of(advanced) | {"cutoff": layout["cutoff"]}
        if not (stage := self._stage()):
            return row
        has_order = "clusters" in layout or words.is_by_windows(layout)
        row |= {"order": layout["cutoff"] * has_order}
        if isinstance(advanced, ApartState):
            about = self.learner.describe(advanced)["segments"]
            row |= {"round": about["rounds"], "segments_done": about["done"]}
            row |= {"segments": about["count"]}
        return row | {name: stage[name] for name in ("start", "latest_time")}

    def _stage(self) -> dict[str, float]:
        """Of a fit of quenches. The `start` counts from 1, and is 0 once the best is chosen."""
        state, stages = self.state, self.learner.stages
        if not self.learner.fit.has_quenches:
            return {}
        return {
            "number": state.stage.number + 1,
            "count": stages.last(state.stage).number + 1,
            "latest_time": stages.horizon(state.stage),
            "start": 0 if state.has_chosen else state.attempts + 1,
        }

    def conclude(self, ended: GaussNewtonState, rows: History) -> None:
        estimates, self._findings = self.learner.concluded(ended)
        self._record = replace(self._record, estimates=estimates)

    def delta_mu(self, theta: Floats) -> float:
        truth = self._record.truth
        return (
            math.nan if truth is None else distance(truth, self.learner.coefficients(theta), False)
        )

    def save(self) -> None:
        state, findings = self.state, self._findings
        estimates = self._record.estimates if findings else values_at(self.learner.fit, state.best)
        first = estimates.data_sets[0]
        record = replace(
            self._record,
            state=state,
            history=self.history,
            estimates=estimates,
            coefficients=first.coefficients,
            stderr=first.stderr,
            residuals=first.residuals,
        )
        self._record = replace(record, summary=self._summary(record))
        if findings and not record.others:
            self._record.summary.update(ExperimentRun(self._record).cheap_figures())
        if self._folder:
            with self.team.stopwatch.part("io"):
                self._folder.save(self._record)

    def _summary(self, record: ExperimentRecord) -> dict[str, Any]:
        entries = self.learner.describe(self.state)
        latest_used = entries.get("late", {}).get("latest_used", math.inf)
        entries |= about_experiment(record, self._findings, latest_used)
        if stage := self._stage():
            entries["stage"] = stage
        entries |= about_input(self.settings.sites, record.data) | statistical_error(record)
        if record.truth is not None:
            entries["delta_mu"] = self.delta_mu(self.state.best)
        return summarise(self.state, entries, self.settings, self.team, self.seconds)
