"""What a segment makes of a fit that has ended: its results, and its answer to rank 0."""

import json
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.gibbs.learner import GibbsLearner
from hpc_mlehl.methods.gibbs.task import GibbsTask
from hpc_mlehl.methods.state import AnyState
from hpc_mlehl.model.statistics.findings import Findings, sound, worst_fitted
from hpc_mlehl.runs.history import History
from hpc_mlehl.runs.scale import Scale
from hpc_mlehl.segments import ties
from hpc_mlehl.segments.line import Line
from hpc_mlehl.segments.parts import SegmentResults
from hpc_mlehl.segments.passages import passage_of
from hpc_mlehl.segments.seams import seam_at
from hpc_mlehl.segments.segment import Subdomain
from hpc_mlehl.segments.state import FixedTerm, Outcome, Round, TieShare


@dataclass(frozen=True)
class Conclusion:
    subdomain: Subdomain
    core: range
    line: Line
    asked: Round
    scale: Scale
    task: GibbsTask
    learner: GibbsLearner[Any]
    long_ties: ties.LongTies | None
    tilt: Floats | None
    earlier_ties: TieShare | None

    def likelihood(self, state: Any) -> tuple[float, float, float]:
        own = self.task.data_set.fitted.operators.starts_in(self.core)
        return self.task.likelihood.totals(state.best_means, own)

    def of(self, state: Any, rows: History) -> tuple[SegmentResults, Outcome]:
        subdomain, owned, scale = self.subdomain, self.subdomain.owned, self.scale
        fitted = self.learner.coefficients(state.best)
        alone, findings, share, at_seams = self._assessed(state, fitted)
        measured = subdomain.data.operators.starts_in(self.core)
        residuals = findings.residuals[measured]
        variances, covariances = (
            None if vector is None else vector[owned]
            for vector in (findings.variances, findings.covariances)
        )
        entries = self.learner.describe(state) | findings.summary | {"warnings": findings.warnings}
        if any(findings.evidence):
            labels = [subdomain.data.labels[row] for row in np.flatnonzero(measured).tolist()]
            entries["worst_fitted"] = worst_fitted(labels, residuals, sigmas=residuals)
        summed = None
        if variances is not None and alone.variances is not None:
            summed = float(variances.sum()), float(alone.variances[owned].sum())
        fixed, keys = None, subdomain.segment.keys[subdomain.rows]
        if (row := scale.fixed) is not None and owned[row]:
            variance = None if findings.variances is None else float(findings.variances[row])
            fixed = FixedTerm(
                scale.value,
                float(fitted[row]),
                variance,
                int(subdomain.long_tie[row]),
                int(keys[row]),
            )
        around = self.asked.margin, subdomain.terms.operators, keys
        outcome = Outcome(
            status=state.status,
            cause=state.cause,
            iteration=state.iteration,
            errors=state.best_report.errors,
            tol=state.best_report.tol,
            largest_bond=state.best_report.largest_bond,
            prior=state.prior,
            terms=int(owned.sum()),
            squares=float(fitted[owned] @ fitted[owned]),
            scale=float(np.mean(fitted**2) * owned.sum()),
            likelihood=self.likelihood(state),
            variances=summed,
            evidence=findings.evidence,
            fixed=fixed,
            seams=(
                seam_at(self.core.start, *around, *at_seams),
                seam_at(self.core.stop, *around, *at_seams),
            ),
            ties=share,
            entries=json.dumps(entries),
            columns=tuple(rows),
            history=np.array(list(rows.values())),
            passage=passage_of(
                self.task, self.line, self.asked.margin, partial(self.learner.attenuation, state)
            ),
        )
        results = SegmentResults(
            fitted[owned], subdomain.long_tie[owned], variances, covariances, residuals
        )
        return results, outcome

    def _assessed(
        self, state: AnyState, fitted: Floats
    ) -> tuple[Findings, Findings, TieShare | None, tuple[Floats, Floats]]:
        """On its own and with the ties shared; and the terms' values and scales for a `Seam`."""
        labels = self.subdomain.terms.labels
        if (
            self.long_ties is None
            or self.tilt is None
            or state.status == "unbounded"
            or state.cause == "response"
        ):
            alone = sound(self.learner.assess(state), labels)
            return alone, alone, None, (fitted, np.ones(len(fitted)))
        slope = self.learner.local_quadratic(state)
        share, shifts = self.long_ties.report(state.best, slope, self.tilt, self.earlier_ties)
        alone = findings = sound(self.learner.assess(state), labels)
        share = self.long_ties.widened(share, alone)
        if (consensus := self.asked.consensus) is not None:
            findings = sound(
                ties.with_shared_ties(alone, share, shifts, consensus, self.scale.fixed), labels
            )
        # A tie's copies agree by design, so a rim shows in its terms' pulls, averaged over a core.
        (forces, softness), tied = (
            self.long_ties.pulls(state.best, slope, share),
            self.subdomain.long_tie >= 0,
        )
        softness = softness * math.sqrt(self.asked.margin / len(self.core))
        return (
            alone,
            findings,
            share,
            (np.where(tied, forces, fitted), np.where(tied, softness, 1.0)),
        )
