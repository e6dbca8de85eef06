"""Clusters predict from the fitted means, so each operator goes to the segment of its sites."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.errors import InputError
from hpc_mlehl.model.data_set import DataSet
from hpc_mlehl.operators.text import parse_operators, shown
from hpc_mlehl.runs.result import method_of
from hpc_mlehl.segments.manifest import Manifest
from hpc_mlehl.segments.parts import Parts
from hpc_mlehl.segments.segment import Subdomain
from hpc_mlehl.storage.container import Damaged


@dataclass(frozen=True)
class SegmentPredictor:
    parts: Parts
    manifest: Manifest
    sites: Ints
    owners: Ints
    qiskit_labels: bool

    def __call__(self, labels: list[str], tol: float) -> Floats:
        wanted = parse_operators(labels, None, self.qiskit_labels)
        rows = defaultdict(list)
        for row, site in enumerate(wanted.arrangement.sites(wanted.start).tolist()):
            place = min(int(np.searchsorted(self.sites, site)), len(self.sites) - 1)
            if self.sites[place] != site:
                raise InputError(f"{shown(labels[row])} acts on a site that the Hamiltonian lacks")
            rows[int(self.owners[place])].append(row)
        means = np.empty(len(labels))
        for number, own in rows.items():
            means[own] = self._in_segment(number, [labels[row] for row in own], tol)
        return means

    def _in_segment(self, number: int, labels: list[str], tol: float) -> Floats:
        run, name = self.manifest.state, self.manifest.fits[number]
        if name is None:
            raise InputError(f"the run has not yet come to the sites of {shown(labels[0])}")
        try:
            fit = self.parts.fit(name)
        except Damaged:
            raise InputError(f"{self.parts.folder} has changed; load the result again") from None
        around = run.line.core(number), fit.round.margin, run.long_ties
        subdomain = Subdomain.of(self.parts.segment(number), *around)
        method = method_of(self.manifest)
        if predictor := method.predictor(subdomain.data, subdomain.ansatz, fit.state):
            return predictor(labels, tol)
        basis = DataSet.of(subdomain.data, subdomain.ansatz).basis
        fitted = basis.term_coefficients(fit.state.best)
        summary = self.manifest.summary | {"beta": 1.0}  # a segment's coefficients are βH's
        return method.predict(subdomain.terms, fitted, summary, labels, tol)
