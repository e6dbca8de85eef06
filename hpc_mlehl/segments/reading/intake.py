"""What both ways of making segments share: storing one, and what the master learns of them all."""

import re
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.errors import InputError, UnusedSiteError
from hpc_mlehl.measurements.data import Ansatz, Measurements, Terms
from hpc_mlehl.measurements.noise import is_noisy
from hpc_mlehl.parallel.mailbox import Mailbox
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.scale import Scale
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.segments.line import Line
from hpc_mlehl.segments.parts import Parts
from hpc_mlehl.segments.segment import Segment, anchors
from hpc_mlehl.segments.ties import MOST_LONG_TIES

_FEWEST_TERMS = 2  # in a core


class NotSegmentable(Exception):
    """These data cannot be cut in this way. The message says why."""


@dataclass(frozen=True)
class StoredSegment:
    """For one segment that has been stored."""

    number: int
    kind: tuple[bool, ...]  # of its statistics, which all must share
    notes: tuple[str, ...]
    sites: int
    terms: int
    largest_key: int
    has_ties: bool
    fix_fault: tuple[bool, str] | None  # whether it just lacks the sites in --fix, and the message


@dataclass(frozen=True)
class StoredInput:
    line: Line
    long_ties: tuple[str, ...]
    about: dict[str, Any]  # for the summary


@dataclass(frozen=True)
class SegmentWriter:
    parts: Parts
    line: Line
    settings: Settings

    def put(
        self,
        mailbox: Mailbox,
        number: int,
        data: Measurements,
        ansatz: Ansatz | None,
        tie_names: list[str],
        keys: Ints,
        truth: Floats | None,
    ) -> StoredSegment:
        """Also mails where its ties lie, for `finished`."""
        terms, core, arrangement = (
            ansatz or data,
            self.line.core(number),
            data.operators.arrangement,
        )
        places = anchors(terms, self.line.reach)
        owned = (places >= core.start) & (places < core.stop)
        if np.count_nonzero(owned) < _FEWEST_TERMS:
            raise NotSegmentable("a long stretch of sites has no terms")
        sites = np.intersect1d(data.operators.sites_in_use, arrangement.sites(np.array(core)))
        notes = (*(ansatz.notes if ansatz else ()), *data.notes)
        bare = replace(data, notes=(), readout=None)
        self.parts.write_segment(
            number, Segment(bare, ansatz, tie_names, keys, owned, sites, truth)
        )
        if ansatz is not None and any(tie_names):
            places = self.line.places(number)[places[owned]]
            self._mail_ties(mailbox, tie_names, ansatz.ties[owned], places, keys[owned])
        kind = not is_noisy(data), data.shots is None, data.stderr is None
        counts = len(sites), int(owned.sum()), int(keys[owned].max())
        return StoredSegment(number, kind, notes, *counts, any(tie_names), self._fix_fault(terms))

    def finished(self, team: Team, receipts: Sequence[StoredSegment]) -> StoredInput:
        receipts = sorted(receipts, key=lambda receipt: receipt.number)
        if len(receipts) < self.line.count:
            raise NotSegmentable("a long stretch of sites has no measurements")
        if len({receipt.kind for receipt in receipts}) > 1:
            raise NotSegmentable("only some of the data have errors")
        faults = [receipt.fix_fault for receipt in receipts if receipt.fix_fault]
        if len(faults) == len(receipts):  # one that has the term's sites knows the cause best
            raise InputError(min(faults, key=lambda fault: fault[0])[1])
        long_ties = []
        if any(receipt.has_ties for receipt in receipts):
            long_ties = sorted(team.everywhere("io", _long_ties))
        if len(long_ties) > MOST_LONG_TIES:
            raise NotSegmentable(f"more than {MOST_LONG_TIES} ties join distant terms")
        about = {
            "sites": sum(receipt.sites for receipt in receipts),
            "terms": sum(receipt.terms for receipt in receipts),
            "largest_key": max(receipt.largest_key for receipt in receipts),
            "notes": _distinct([note for receipt in receipts for note in receipt.notes]),
            "input": {},
        }
        line = self.line
        if long_ties:  # half of the margin may be set free
            line = replace(line, first_margin=min(2 * line.first_margin, line.stored_margin))
        return StoredInput(line, tuple(name for _, name in long_ties), about)

    def _mail_ties(
        self, mailbox: Mailbox, names: list[str], ties: Ints, places: Ints, keys: Ints
    ) -> None:
        figures = np.full((3, len(names)), np.iinfo(np.int64).max)
        for least, values in zip(figures, (places, -places, keys), strict=True):
            np.minimum.at(least, ties, values)
        letters = defaultdict(list)
        for tie in np.unique(ties).tolist():
            if name := names[tie]:
                sorter = mailbox.holder(
                    zlib.crc32(name.encode()) % self.line.count, self.line.count
                )
                letters[sorter].append((name, figures[:, tie].tolist()))
        for rank, own in letters.items():
            mailbox.outbox[rank] += own

    def _fix_fault(self, terms: Terms) -> tuple[bool, str] | None:
        try:
            Scale.of(terms, self.settings)
        except InputError as error:
            return isinstance(error.__cause__, UnusedSiteError), str(error)
        return None


def _long_ties(mailbox: Mailbox) -> list[tuple[int, str]]:
    """Those whose terms count at more than one place, each with the key of its first term."""
    found = []
    for name, reports in mailbox.sorted_mail().items():
        first, minus_last, key = map(min, zip(*reports, strict=True))
        if first != -minus_last:
            found.append((key, name))
    return found[: MOST_LONG_TIES + 1]


def _distinct(notes: list[str]) -> list[str]:
    """One of each kind: many segments say the same of their own lines."""
    kinds = defaultdict(list)
    for note in dict.fromkeys(notes):
        kinds[re.sub(r"'[^']*\d[^']*'|-?[\d.]*\d(e[-+]?\d+)?", "", note)].append(note)
    return [
        first + (f" Likewise in {len(others)} more segments." if others else "")
        for first, *others in kinds.values()
    ]
