"""A run in segments as it stands in its folder. Only `result` puts its coefficients together."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, offsets_of, owners_of
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.measurements.formats.tables import Table
from hpc_mlehl.methods.clusters.state import ClusterState
from hpc_mlehl.methods.task import Task
from hpc_mlehl.operators.text import parse_operators, parse_stored, shown
from hpc_mlehl.runs.prediction import predict, predict_by_clusters
from hpc_mlehl.runs.result import Result
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.segments.manifest import Manifest
from hpc_mlehl.segments.parts import Parts
from hpc_mlehl.segments.publishing import OwnedResults, Publisher
from hpc_mlehl.segments.segment import Stretch
from hpc_mlehl.storage.container import Damaged


@dataclass(frozen=True)
class SegmentedRun:
    path: Path
    manifest: Manifest

    @property
    def summary(self) -> dict[str, Any]:
        return self.manifest.summary

    def shares(self) -> Iterator[OwnedResults]:
        """One for each segment, along the line."""
        publisher = Publisher.of(self.path, self.manifest)
        for number in range(len(publisher.fits)):
            yield publisher.following(number, partial(Publisher.share, number=number))

    def result(self) -> Result:
        shares, manifest = list(self.shares()), self.manifest
        order = np.argsort(np.concatenate([share.owned.keys for share in shares]), kind="stable")
        unsorted = [label for share in shares for label in share.owned.labels]
        labels = [unsorted[row] for row in order.tolist()]
        coefficients = np.concatenate([share.coefficients for share in shares])[order]
        errors = [share.stderr for share in shares if share.stderr is not None]
        stderr = np.concatenate(errors)[order] if errors else None
        sites, qiskit_labels = (
            [share.owned.sites for share in shares],
            shares[0].owned.qiskit_labels,
        )
        rising, firsts = np.unique(np.concatenate(sites), return_index=True)
        predictor = None
        if "clusters" in manifest.summary:
            owners = owners_of(offsets_of(np.array(list(map(len, sites)))))[firsts]
            predictor = _Predictor(Parts.of(self.path), manifest, rising, owners, qiskit_labels)
        numbers = coefficients, stderr, manifest.summary, manifest.history
        terms = partial(_parsed, labels, qiskit_labels)
        return Result(manifest.state.status, labels, *numbers, terms, rising, predictor)


def _parsed(labels: list[str], qiskit_labels: bool) -> Terms:
    return Terms(labels, parse_stored(labels, None, qiskit_labels))


@dataclass(frozen=True)
class _Predictor:
    """Clusters predict from the fitted means, so each operator goes to the segment of its sites."""

    parts: Parts
    manifest: Manifest
    sites: Ints
    owners: Ints
    qiskit_labels: bool

    def __call__(self, labels: Sequence[str], tol: float) -> Floats:
        labels = Table.of_arrays("the operators to predict", labels, {}).columns["operator"]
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
        stretch = Stretch.of(self.parts.segment(number), *around)
        if isinstance(fit.state, ClusterState):
            return predict_by_clusters(stretch.data, stretch.ansatz, fit.state, labels, tol)
        basis = Task.of(stretch.data, stretch.ansatz, Settings.checked({})).basis
        fitted = basis.term_coefficients(fit.state.best)
        return predict(stretch.terms, fitted, 1.0, False, labels, tol)
