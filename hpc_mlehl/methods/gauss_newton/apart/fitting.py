"""What a rank computes: one segment's whole fit."""

import json
from dataclasses import dataclass, replace

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.interruption import poll
from hpc_mlehl.measurements import subsystem
from hpc_mlehl.methods.gauss_newton.apart.cutting import Cutout
from hpc_mlehl.methods.gauss_newton.apart.state import CoreEstimates, CoreFit, Orders
from hpc_mlehl.methods.gauss_newton.conclusion import MAY_BE_FALSE, places_of
from hpc_mlehl.methods.gauss_newton.joint import JointFit
from hpc_mlehl.methods.gauss_newton.learner import GaussNewtonLearner
from hpc_mlehl.methods.gauss_newton.state import GaussNewtonState, Stage
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.operators.neighbourhoods import homes_of
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.parallel.team import Team

SHARE_OF_SEAMS = 0.2  # of --tol
_REMARKS = ("open", "second_minimum")


@dataclass(frozen=True)
class CoreTask:
    cutout: Cutout
    options: FitOptions
    orders: Orders
    start: Floats | None  # from an earlier fit

    def begun(self) -> tuple[GaussNewtonLearner, GaussNewtonState]:
        learner = GaussNewtonLearner(self._fit())
        state = replace(learner.begin(self.start), stage=Stage(latest=self.orders.latest))
        if self.start is not None:
            stage = learner.stages.last(state.stage)
            state = replace(state, stage=stage, stage_ends=(self.start,) * stage.number)
        return learner, state

    def fitted(self) -> CoreFit:
        learner, state = self.begun()
        fit = learner.fit
        while state.status == "running":
            poll()
            state = learner.advance(state)
        assert state.best_report is not None
        rim = self.cutout.rim[fit.homes] & (fit.homes >= 0)
        return CoreFit(
            replace(self.orders, latest=state.stage.latest),
            state.status,
            state.cause,
            state.best_report,
            (state.evaluated or state).accuracies,
            state.late_error,
            1 + state.attempts,
            self.cutout.numbers[fit.counted],
            state.best[fit.counted],
            self.cutout.numbers[rim],
            state.best[rim],
            self._estimates(learner, state),
        )

    def _fit(self) -> JointFit:
        experiment = self.cutout.experiment
        terms, sites = experiment.terms, experiment.sites.sites
        line = terms.operators.arrangement.restricted(sites)
        terms = replace(terms, operators=parse_operators(terms.labels, line))
        data_sets = list(map(subsystem.Restriction(sites, line), self.cutout.data_sets))
        fit = JointFit(Team(), replace(experiment, terms=terms), data_sets, self.options)
        fit.answer_for(self.cutout.core, self.cutout.brink, 1 - SHARE_OF_SEAMS)
        return fit

    def _estimates(
        self, learner: GaussNewtonLearner, state: GaussNewtonState
    ) -> CoreEstimates | None:
        fit, (found, findings) = learner.fit, learner.concluded(state)
        if not len(findings.residuals):
            return None
        places, summary = places_of(fit)[fit.counted], findings.summary
        names = [found.names[place] for place in places.tolist()]
        marks = [np.isin(names, summary.get(key, [])) for key in ("on_bound", "open_signs")]
        terms = self.cutout.core[homes_of(fit.experiment.terms.operators, fit.experiment.graph)]
        of_means = [
            np.full((2, len(b.data)), np.nan if own.fitted is None else [own.fitted, own.residuals])
            for b, own in zip(fit.branches, found.data_sets, strict=True)
        ]
        counted = np.concatenate([branch.weighing.counted for branch in fit.branches])
        tests = enumerate(summary.get("tests", ()))
        return CoreEstimates(
            np.zeros(len(places)) if found.stderr is None else found.stderr[places],
            np.array([np.isnan(found.values[places]), *marks]),
            np.array([own.stderr[terms] for own in found.data_sets if own.stderr is not None]),
            np.hstack(of_means)[:, counted],
            tuple(learner.agreement(state).evidence),
            tuple(number for number, line in tests if "contradiction" in line),
            json.dumps({key: summary[key] for key in _REMARKS if key in summary}),
            MAY_BE_FALSE in findings.warnings,
        )
