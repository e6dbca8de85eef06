"""Segments from text tables that no rank reads whole. Each is read as a small file would be."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements import ansatz as ansatze
from hpc_mlehl.measurements.data import Ansatz, Measurements, Terms
from hpc_mlehl.measurements.formats import ansatz_file, coefficient_table
from hpc_mlehl.measurements.formats.chunks import ChunkedTable, joined
from hpc_mlehl.measurements.formats.edge_table import read_lattice
from hpc_mlehl.measurements.formats.reading import measurements_of_table
from hpc_mlehl.measurements.formats.registry import TABLE_LAYOUTS
from hpc_mlehl.measurements.formats.request import ReadRequest
from hpc_mlehl.measurements.formats.tables import Table
from hpc_mlehl.measurements.readout import Readout
from hpc_mlehl.operators import graphs
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.dependence import independent_expansion
from hpc_mlehl.operators.families import patterns
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import named_sites
from hpc_mlehl.parallel.mailbox import Mailbox
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.runs.sources import prepared
from hpc_mlehl.runs.summary import about_readout
from hpc_mlehl.segments.reading import routing
from hpc_mlehl.segments.reading.intake import (
    NotSegmentable,
    SegmentWriter,
    StoredInput,
    StoredSegment,
)
from hpc_mlehl.segments.reading.routing import ANSATZ, DATA, LATTICE, TRUTH, TableSurvey


def survey_of(team: Team, source: str, settings: Settings) -> TableSurvey | None:
    """None unless the files are tables of operators, and the options need nothing else whole."""
    choice, width = settings.ansatz, ansatze.locality(settings.ansatz or "")
    by_site = not isinstance(settings.readout, float | None)
    on_lattice = settings.lattice is not None and (choice is not None or settings.uniform)
    if by_site or on_lattice or settings.sites or isinstance(choice, list | dict):
        return None
    tables = {DATA: ChunkedTable.of(source, TABLE_LAYOUTS)}
    if choice is not None and not width:
        tables[ANSATZ] = ChunkedTable.of(choice, ansatz_file.LAYOUTS, [ansatz_file.TIE])
    if settings.truth is not None:
        tables[TRUTH] = ChunkedTable.of(str(settings.truth), coefficient_table.LAYOUTS)
    if len(found := {name: t for name, t in tables.items() if t is not None}) < len(tables):
        return None
    qiskit_labels, size = _request(source, settings).qiskit_labels, settings.forced_segment_size
    if size is None and routing.looks_short(found[DATA], qiskit_labels):
        return None
    try:
        survey = routing.surveyed(team, found, qiskit_labels, size, width or 1)
    except NotSegmentable:
        survey = None
    if survey is None:
        routing.clear_mailboxes(team)
    return survey


def one_segment(
    team: Team, survey: TableSurvey, settings: Settings, number: int
) -> tuple[Measurements, Ansatz | None] | None:
    """Its stretch, on the master; None if the master has to read the data whole."""
    try:
        _route(team, survey, settings, number)
        return next(iter(team.everywhere("io", _Builder(survey, settings).built)), None)
    except NotSegmentable:
        routing.clear_mailboxes(team)
        return None


def stored(team: Team, store: SegmentWriter, survey: TableSurvey) -> StoredInput:
    notes = _route(team, survey, store.settings, None)
    builder = _Builder(replace(survey, lines_before={}), store.settings)
    receipts = team.everywhere("io", partial(builder.store_all, store))
    if survey.tables.get(TRUTH) and not any(has_truth for _, has_truth in receipts):
        raise InputError(f"{store.settings.truth} has only zeros, and Δμ is relative to their norm")
    intake = store.finished(team, [receipt for receipt, _ in receipts])
    about = intake.about | {"notes": [*notes, *intake.about["notes"]]}
    if isinstance(rate := store.settings.readout, float):
        about["input"] = about_readout(Readout(np.arange(1), np.array([rate]), np.array([rate])))
    return replace(intake, about=about)


def _route(
    team: Team, survey: TableSurvey, settings: Settings, only: int | None
) -> tuple[str, ...]:
    """Gives any notes on the lattice."""
    routing.route(team, survey, only)
    if settings.lattice is None:
        return ()
    lattice, notes = read_lattice(settings.lattice)
    routing.mail_lattice(team, survey, lattice, only)
    return notes


def _request(source: str, settings: Settings) -> ReadRequest:
    return ReadRequest(source, settings.bit_order, settings.label_order)


@dataclass(frozen=True)
class _Builder:
    survey: TableSurvey
    settings: Settings

    def built(self, mailbox: Mailbox) -> list[tuple[Measurements, Ansatz | None]]:
        piles = mailbox.sorted_mail().items()
        return [self._with_terms(number, *self._opened(mail))[:2] for number, mail in piles]

    def store_all(self, store: SegmentWriter, mailbox: Mailbox) -> list[tuple[StoredSegment, bool]]:
        """For each segment also whether it has a true coefficient other than zero."""
        piles, receipts = mailbox.sorted_mail(), []
        for number in sorted(piles):
            (tables, lattice), truth = self._opened(piles.pop(number)), None
            data, ansatz, names, keys = self._with_terms(number, tables, lattice)
            if TRUTH in self.survey.tables:
                core = self.survey.line.core(number)
                truth, notes = _aligned_truth(tables.get(TRUTH), ansatz or data, core)
                data = replace(data, notes=data.notes + notes)
            receipt = store.put(mailbox, number, data, ansatz, names, keys, truth)
            receipts.append((receipt, truth is not None and bool(truth.any())))
        return receipts

    def _opened(self, mail: list[tuple[str, Any]]) -> tuple[dict[str, Table], Lattice | None]:
        sources, names = self.survey.tables, {name for name, _ in mail} - {LATTICE}
        if not names >= sources.keys() - {TRUTH}:
            raise NotSegmentable("a long stretch of sites has no terms")
        tables = {
            name: joined(sources[name].source, [rows for own, rows in mail if own == name])
            for name in names
        }
        return tables, dict(mail).get(LATTICE)

    def _with_terms(
        self, number: int, tables: dict[str, Table], lattice: Lattice | None
    ) -> tuple[Measurements, Ansatz | None, list[str], Ints]:
        """The data as they are fitted, the ansatz, the names of its ties, and the terms' keys."""
        settings, names, listed = self.settings, list[str](), tables.get(ANSATZ)
        request = _request(tables[DATA].source, settings)
        sites = self.survey.first + self.survey.line.places(number)
        arrangement = Arrangement(order=sites, qiskit_labels=request.qiskit_labels)
        data = measurements_of_table(replace(request, arrangement=arrangement), tables[DATA])
        width = ansatze.locality(settings.ansatz or "")
        if (width or settings.uniform) and not graphs.form_a_chain(data.operators):
            raise NotSegmentable("a lattice is recognised only as a whole")
        named = settings.ansatz if width else None
        plain = {"ansatz": named, "uniform": False, "bit_order": None, "label_order": None}
        data, ansatz = prepared(data, settings.model_copy(update=plain), lattice)
        if listed is not None:
            ansatz, names = ansatz_file.of_table(listed, data.operators.arrangement)
            ansatz = ansatze.spanned_by(data, ansatz, relabel=False)
        terms = ansatz or data
        keys = self._named_keys(number, terms.operators, width) if width else terms.lines
        assert keys is not None
        if settings.uniform:
            if any(names):
                raise NotSegmentable("ties stand beside --uniform")
            ansatz = ansatze.uniform(ansatz or ansatze.of_measured(data))
            firsts = np.unique(ansatz.ties, return_index=True)[1].tolist()
            names = [_shape(ansatz.operators, row) for row in firsts]
        return data, ansatz, names or [""] * len(ansatz or ()), keys

    def _named_keys(self, number: int, operators: Operators, width: int) -> Ints:
        """A named ansatz is ordered by the terms' widths, and then along the line."""
        each = np.bincount([len(pattern) for pattern in patterns(width)])
        own = operators.stop - operators.start
        line, rows = self.survey.line, np.arange(len(operators))
        _, firsts, group = np.unique(own * line.length + operators.start, True, True)
        before = line.length * (np.cumsum(each) - each)[own]
        return np.asarray(
            before + line.places(number)[operators.start] * each[own] + rows - firsts[group]
        )


def _shape(operators: Operators, row: int) -> str:
    """A name that an operator shares with its translates."""
    entries = slice(*operators.factors.indptr[row : row + 2])
    letters, places = operators.terms[entries].compact()
    parts = letters, places - operators.start[row], operators.factors.data[entries]
    return repr([part.tolist() for part in parts])


def _aligned_truth(
    table: Table | None, terms: Terms, core: range
) -> tuple[Floats, tuple[str, ...]]:
    """See `Segment.truth`; with notes."""
    if table is None:
        return np.zeros(len(terms)), ()
    if table.columns["operator"] == terms.labels and not table.unused:
        return table.numbers("coefficient"), ()
    arrangement = terms.operators.arrangement
    assert arrangement.order is not None
    sites = named_sites(table.columns["operator"], arrangement.qiskit_labels)[0]
    wider = np.append(arrangement.order, np.setdiff1d(sites, arrangement.order))
    true = coefficient_table.of_table(table, replace(arrangement, order=wider))
    both = terms.operators.followed_by(true.operators)
    independent, expansion = independent_expansion(both)
    # A true term beyond all sites in use is routed to the segment at that end.
    own = true.operators.starts_in(core) | (true.operators.start >= len(arrangement.order))
    kept = np.append(np.ones(len(terms), bool), own[independent[len(terms) :]])
    return (true.coefficients @ expansion[len(terms) :])[kept], true.notes
