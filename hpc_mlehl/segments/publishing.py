"""The coefficients of H from the segments' fits, and `coefficients.csv`, which all ranks write."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError
from hpc_mlehl.model.statistics.findings import Findings
from hpc_mlehl.parallel.mailbox import Mailbox
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.scale import Scale
from hpc_mlehl.segments import shared_table
from hpc_mlehl.segments.manifest import Manifest
from hpc_mlehl.segments.parts import OwnedTerms, Parts, SegmentFit, SegmentResults
from hpc_mlehl.segments.state import FixedTerm, SegmentedState
from hpc_mlehl.storage.container import Damaged
from hpc_mlehl.storage.folder import RunFolder
from hpc_mlehl.storage.tables import lines_of


@dataclass(frozen=True)
class OwnedResults:
    """The results for the terms that one segment owns."""

    owned: OwnedTerms
    coefficients: Floats
    stderr: Floats | None
    fit: SegmentFit | None


@dataclass(frozen=True)
class Publisher:
    parts: Parts
    state: SegmentedState
    fits: tuple[str | None, ...]
    beta: float
    largest_key: int
    with_errors: bool

    @classmethod
    def of(cls, run: Path, manifest: Manifest) -> "Publisher":
        beta, key = manifest.settings["beta"] or 1.0, manifest.about["largest_key"]
        with_errors = manifest.summary["segments"]["error_bars"]
        return cls(Parts.of(run), manifest.state, manifest.fits, beta, key, with_errors)

    def share(self, number: int) -> OwnedResults:
        """A segment that has not begun has coefficients of zero. Raises `container.Damaged`."""
        owned, name = self.parts.owned(number), self.fits[number]
        if name is None:
            return OwnedResults(owned, np.zeros(len(owned.keys)), None, None)
        fit = self.parts.fit(name)
        return OwnedResults(owned, *self._scaled(fit.results)[:2], fit)

    def latest_share(self, number: int) -> OwnedResults:
        """From a segment's fit, or from the newer one if a job at work has just replaced it."""
        try:
            return self.share(number)
        except Damaged as damage:
            run, name = self.parts.folder.parent, self.fits[number]
            latest = RunFolder(run).open(Manifest.decode)
            if latest.state.line != self.state.line or latest.fits[number] in (name, None):
                raise InputError(
                    f"{self.parts.folder / str(name)} is damaged ({damage}); `mlehl resume` fits "
                    "its segment anew"
                ) from None
        return Publisher.of(run, latest).latest_share(number)

    def scaling(self) -> dict[str, Any]:
        """What the summary should say of β."""
        none = np.empty(0)
        return self._scaled(SegmentResults(none, np.empty(0, np.int64), none))[2]

    def write(self, team: Team, path: Path) -> dict[str, float]:
        """Also finds the summary's entries that take all coefficients."""
        columns = "operator", "coefficient", "stderr"
        sums = shared_table.write_shared_table(team, path, columns, self._send)
        squares, variance, true, missed = map(math.fsum, zip(*sums, strict=True))
        entries = {"delta_mu": math.sqrt(missed / true)} if true else {}
        if self.with_errors and squares:
            entries["statistical_error"] = math.sqrt(variance / squares)
        return entries

    def _send(self, mailbox: Mailbox) -> list[tuple[float, ...]]:
        mailbox.clear()
        sums = []
        for number in mailbox.own(len(self.fits)):
            share = self.share(number)
            owned, coefficients, stderr = share.owned, share.coefficients, share.stderr
            errors: Any = [""] * len(coefficients) if stderr is None else stderr
            lines, blocks = (
                lines_of([owned.labels, coefficients, errors]),
                shared_table.block_count(self.largest_key),
            )
            shared_table.send_rows(mailbox, owned.keys, lines, blocks)
            vectors = [
                coefficients,
                np.empty(0) if stderr is None else stderr,
                np.empty(0),
                np.empty(0),
            ]
            if (truth := owned.truth) is not None:
                vectors[2:] = (
                    truth,
                    truth - np.pad(coefficients, (0, len(truth) - len(coefficients))),
                )
            sums.append(tuple(float(vector @ vector) for vector in vectors))
        return sums

    def _scaled(self, results: SegmentResults) -> tuple[Floats, Floats | None, dict[str, Any]]:
        """With the ties at their consensus, and the term in --fix appended for `Scale`."""
        fitted, fixed = results.fitted.copy(), self._fixed
        variances, covariances = np.zeros((2, len(fitted)))
        if results.variances is not None:
            variances += results.variances
        if results.covariances is not None:
            covariances += results.covariances
        if (consensus := self.state.consensus) is not None:
            tied = results.long_tie >= 0
            ties = results.long_tie[tied]
            fitted[tied] = consensus.values[ties]
            if (among := consensus.covariance) is not None:
                variances[tied] = among.diagonal()[ties]
                covariances[tied] = (
                    among[fixed.long_tie, ties] if fixed and fixed.long_tie >= 0 else 0
                )
        scale, count = Scale(self.beta), len(fitted)
        if fixed is not None:
            scale, fitted = Scale(1.0, count, fixed.value), np.append(fitted, fixed.fitted)
            variances, covariances = (
                np.append(v, fixed.variance or 0) for v in (variances, covariances)
            )
        findings = Findings(np.empty(0), variances if self.with_errors else None, covariances)
        ended = self.state.ended
        coefficients, stderr, entries = scale.applied(
            fitted, findings if ended else None, True, self.state
        )
        return coefficients[:count], None if stderr is None else stderr[:count], entries

    @property
    def _fixed(self) -> FixedTerm | None:
        fixed, consensus = self.state.fixed, self.state.consensus
        if fixed is None or fixed.long_tie < 0 or consensus is None:
            return fixed
        tie, among = fixed.long_tie, consensus.covariance
        variance = None if among is None else float(among[tie, tie])
        return FixedTerm(fixed.value, float(consensus.values[tie]), variance, tie)
