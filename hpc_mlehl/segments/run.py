"""A run in segments as it stands in its folder. Only `result` puts its coefficients together."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from hpc_mlehl.arrays import offsets_of, owners_of
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.operators.text import parse_stored
from hpc_mlehl.parallel.mailbox import Mailbox
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.history import Observer
from hpc_mlehl.runs.result import Result
from hpc_mlehl.runs.run import Run
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.segments.manifest import Manifest
from hpc_mlehl.segments.parts import Parts
from hpc_mlehl.segments.prediction import SegmentPredictor
from hpc_mlehl.segments.publishing import Publisher
from hpc_mlehl.segments.round_loop import RoundLoop
from hpc_mlehl.segments.state import Outcome, Round, SegmentedState
from hpc_mlehl.storage.container import Damaged
from hpc_mlehl.storage.folder import RunFolder

_LIMITS = "tol", "max_iterations", "max_cluster"  # a change of one asks for a new round


@dataclass(frozen=True)
class SegmentedRun(Run):
    path: Path
    manifest: Manifest

    @property
    def checkpoint(self) -> Manifest:
        return self.manifest

    def write_coefficients(self, team: Team, folder: RunFolder) -> None:
        Publisher.of(self.path, self.manifest).write(team, folder.coefficients)

    def has_lost_work(self, team: Team) -> bool:
        return any(isinstance(found, Damaged) for found in self._outcomes(team).values())

    def carried_on(
        self,
        team: Team,
        folder: RunFolder,
        state: SegmentedState,
        settings: Settings,
        observer: Observer,
    ) -> "SegmentedRun":
        if cause := Parts.of(self.path).why_unshared(team):
            raise InputError(f"a run in segments cannot go on, since {cause}")
        fits, outcomes = list(self.manifest.fits), {}
        for number, found in self._outcomes(team).items():
            if isinstance(found, Damaged):
                logging.getLogger(__name__).warning(f"{found}, so its segment is fitted again")
                fits[number] = None
            else:
                outcomes[number] = found
        if any(getattr(settings, name) != self.manifest.settings[name] for name in _LIMITS):
            last, number = state.round, state.round.number + 1
            consensus = state.consensus or last.consensus
            asked = Round(number, last.margin, prior=last.prior, consensus=consensus, first=number)
            state, outcomes = replace(state, round=asked), {}
        manifest = replace(self.manifest, state=state, fits=tuple(fits))
        loop = RoundLoop(team, folder, settings, manifest, outcomes, observer)
        return SegmentedRun(self.path, loop.finished())

    def _outcomes(self, team: Team) -> dict[int, Outcome | Damaged]:
        """Of the segments that have ended the round, or whose fit is damaged."""
        fits, number = self.manifest.fits, self.manifest.state.round.number
        found = team.everywhere("io", partial(_read_outcomes, Parts.of(self.path), fits, number))
        return dict(sorted(found, key=lambda entry: entry[0]))

    def result(self) -> Result:
        manifest, publisher = self.manifest, Publisher.of(self.path, self.manifest)
        # Without their fits, which together would take more memory than the result.
        shares = [replace(publisher.latest_share(k), fit=None) for k in range(len(manifest.fits))]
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
            predictor = SegmentPredictor(
                Parts.of(self.path), manifest, rising, owners, qiskit_labels
            )
        terms = partial(_parsed, labels, qiskit_labels)
        return Result.of(manifest, labels, coefficients, stderr, terms, rising, predictor)


def _read_outcomes(
    parts: Parts, fits: tuple[str | None, ...], round_number: int, mailbox: Mailbox
) -> list[tuple[int, Outcome | Damaged]]:
    found: list[tuple[int, Outcome | Damaged]] = []
    for number in mailbox.own(len(fits)):
        if (name := fits[number]) is None:
            continue
        try:
            fit = parts.fit(name)
        except Damaged as damage:
            found.append((number, Damaged(f"{parts.folder / name} is damaged ({damage})")))
            continue
        if fit.outcome is not None and fit.round.number == round_number:
            found.append((number, fit.outcome))
    return found


def _parsed(labels: list[str], qiskit_labels: bool) -> Terms:
    return Terms(labels, parse_stored(labels, None, qiskit_labels))
