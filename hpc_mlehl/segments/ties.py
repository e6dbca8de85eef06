"""Coefficients that many segments share, as under --uniform.

Each segment fits a copy of its own, μₛ, under a constant force, the tilt. It reports the gradient
gₛ of the terms that it owns, their share fₛ of its terms, and its curvature Hₛ. One Newton step on
the sum of the owned gradients gives the consensus, and the next tilt moves each copy there:

    Σₛ gₛ + fₛ Hₛ (μ − μₛ) = 0,        tiltₛ += Hₛ (μ − μₛ)

Once the copies agree, μ is the optimum of the whole system, however rough the curvatures are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.methods.gibbs.learner import LocalQuadratic
from hpc_mlehl.methods.gibbs.task import GibbsTask
from hpc_mlehl.model.statistics.findings import Findings
from hpc_mlehl.segments.segment import Subdomain
from hpc_mlehl.segments.state import Consensus, TieShare

MOST_LONG_TIES = 500  # their curvature is a dense matrix
_CREDIBLE = 5  # the factor by which a secant may differ from the curvature, and not be noise


@dataclass(frozen=True)
class LongTies:
    """Those that one subdomain holds."""

    subdomain: Subdomain
    task: GibbsTask
    numbers: Ints
    members: csr_array  # (tie, term)
    onto_basis: (
        csr_array  # (term, operator): its θ for a coefficient of 1; tied neighbours share it
    )

    @classmethod
    def of(cls, subdomain: Subdomain, task: GibbsTask) -> "LongTies | None":
        if not len(terms := np.flatnonzero(subdomain.long_tie >= 0)):
            return None
        basis, count = task.basis, len(subdomain.rows)
        numbers, own = np.unique(subdomain.long_tie[terms], return_inverse=True)
        members = csr_array((np.ones(len(terms)), (own, terms)), shape=(len(numbers), count))
        weights = basis.term_scales / np.bincount(basis.term_rows)[basis.term_rows]
        places, shape = (np.arange(count), basis.term_rows), (count, len(basis.operators))
        return cls(subdomain, task, numbers, members, csr_array((weights, places), shape=shape))

    @property
    def _readers(self) -> Floats:
        """Rows whose product with θ is a tie's coefficient."""
        directions = self.members @ self.onto_basis
        return np.asarray((diags_array(1 / directions.power(2).sum(axis=1)) @ directions).toarray())

    def tilted(self, tilt: Floats) -> GibbsTask:
        return self.task.tilted(tilt @ self._readers / self.task.likelihood.mean_shots)

    def report(
        self, theta: Floats, slope: LocalQuadratic, tilt: Floats, before: TieShare | None
    ) -> tuple[TieShare, Floats]:
        """Also how each term's coefficient follows each tie's."""
        shots, basis, readers = self.task.likelihood.mean_shots, self.task.basis, self._readers
        responses = slope.solve(readers) / shots
        covariance = responses @ readers.T
        curvature = np.asarray(np.linalg.inv((covariance + covariance.T) / 2), float)
        shifts = curvature @ np.array([basis.term_coefficients(row) for row in responses])
        # The fit stopped short of its optimum. This tilt would have held it where it is.
        tilt = tilt + curvature @ (responses @ (slope.gradient * shots - tilt @ readers))
        owned, counts = self.members @ self.subdomain.owned.astype(float), self.members.sum(axis=1)
        precision = (self.members @ self.onto_basis).power(2) @ slope.precision * shots
        values = readers @ theta
        stiffness = curvature if before is None else _corrected(before, values, tilt)
        share = TieShare(
            numbers=self.numbers,
            values=values,
            owned=owned,
            shares=owned / counts,
            gradient=self.members @ (self._forces(theta, slope) * self.subdomain.owned),
            precision=precision,
            curvature=curvature,
            stiffness=stiffness,
            tilt=tilt,
        )
        return share, shifts

    def widened(self, share: TieShare, findings: Findings) -> TieShare:
        if findings.variances is None:
            return share
        variances = self.members @ findings.variances / self.members.sum(axis=1)
        return replace(share, widening=variances / np.linalg.inv(share.curvature).diagonal())

    def pulls(self, theta: Floats, slope: LocalQuadratic, share: TieShare) -> tuple[Floats, Floats]:
        """For each tied term its gradient, and how far that would move it if it were free."""
        softness = self.members.sum(axis=1) / share.curvature.diagonal()
        return self._forces(theta, slope), softness @ self.members

    def _forces(self, theta: Floats, slope: LocalQuadratic) -> Floats:
        """The likelihood's gradient in each term's coefficient."""
        gradient = (slope.gradient - slope.precision * theta) * self.task.likelihood.mean_shots
        return np.asarray(self.onto_basis @ gradient)


def _corrected(before: TieShare, values: Floats, tilt: Floats) -> Floats:
    """The BFGS update, by how the values have followed the last change of the tilt."""
    step, change = values - before.values, tilt - before.tilt
    expected = before.stiffness @ step
    assumed, found = float(step @ expected), float(step @ change)
    if not 0 < assumed / _CREDIBLE < found < assumed * _CREDIBLE:
        return before.stiffness
    secant = np.outer(change, change) / found - np.outer(expected, expected) / assumed
    return np.asarray(before.stiffness + secant)


def next_tilt(share: TieShare, consensus: Consensus) -> Floats:
    return share.tilt + share.stiffness @ (consensus.values[share.numbers] - share.values)


def with_shared_ties(
    findings: Findings, share: TieShare, shifts: Floats, consensus: Consensus, fixed: int | None
) -> Findings:
    """The error bars, now that all segments' data fix the ties and not just this one's."""
    if findings.variances is None or share.widening is None or consensus.covariance is None:
        return findings
    alone = np.linalg.inv(share.curvature) * np.sqrt(np.outer(share.widening, share.widening))
    gains = (alone - consensus.covariance[np.ix_(share.numbers, share.numbers)]) @ shifts
    covariances = findings.covariances
    if covariances is not None and fixed is not None:
        covariances = covariances - shifts[:, fixed] @ gains
    variances = findings.variances - (shifts * gains).sum(axis=0)
    return replace(findings, variances=variances, covariances=covariances)


def consensus_of(shares: Sequence[TieShare], count: int) -> tuple[Consensus, float]:
    """Also the squared distance of the owned terms from it."""
    stiffness, curvature = np.zeros((2, count, count))
    forces, owned, precision, widening = np.zeros((4, count))
    for share in shares:
        own, block, prior = share.numbers, np.ix_(*[share.numbers] * 2), np.diag(share.precision)
        weighted = share.shares[:, None] * (share.stiffness - prior)
        stiffness[block] += weighted
        curvature[block] += np.sqrt(np.outer(*[share.shares] * 2)) * (share.curvature - prior)
        forces[own] += weighted @ share.values - share.gradient
        owned[own] += share.owned
        precision[own] += share.owned * share.precision
        widening[own] += 0 if share.widening is None else share.owned * share.widening
    prior = np.diag(precision / owned)  # counts once, however many segments hold the tie
    values, covariance = np.linalg.solve(stiffness + prior, forces), None
    if widening.any():
        covariance = np.linalg.inv(curvature + prior) * np.sqrt(np.outer(*[widening / owned] * 2))
    spread = sum(float(s.owned @ (s.values - values[s.numbers]) ** 2) for s in shares)
    return Consensus(np.asarray(values, float), covariance), spread
