"""What is measured for one data set: as asked, as in its present file, or else the terms."""

import logging
from dataclasses import replace

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.errors import InputError
from hpc_mlehl.experiments.observables import observed
from hpc_mlehl.measurements import bases, correction, subsystem
from hpc_mlehl.measurements.axes import AxisShots
from hpc_mlehl.measurements.data import Measurements, Terms
from hpc_mlehl.measurements.formats import ansatz_file
from hpc_mlehl.measurements.formats.readout_table import read_readout
from hpc_mlehl.measurements.readout import Readout
from hpc_mlehl.measurements.shot_sample import ShotSample
from hpc_mlehl.measurements.shots import Shots
from hpc_mlehl.methods.gauss_newton.branch import breadth_for
from hpc_mlehl.operators.dependence import independent_expansion
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.pauli import PAULI
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import shown
from hpc_mlehl.rehearsal.options import RehearsalOptions
from hpc_mlehl.rehearsal.reading import Script
from hpc_mlehl.simulation.lines import narrow_line
from hpc_mlehl.simulation.subject import Subject


class Measuring:
    """Its `options` are the data set's own, and say in which form it is written."""

    def __init__(self, script: Script, number: int, options: RehearsalOptions) -> None:
        self._script, self._source = script, script.written.sources[number]
        present = script.present[number]
        self.qiskit_labels = self._source.label_order == "qiskit" or (
            present is not None and present.operators.arrangement.qiskit_labels
        )
        self.imitated = None if options.measure or options.bases or options.unitaries else present
        records = None if self.imitated is None else self.imitated.records
        options = options.for_state(script.written.description.data[number].state)
        if options.shots and not options.counts and isinstance(records, Shots):
            options = options.model_copy(update={"raw": True})
        if options.shots and not options.counts and isinstance(records, AxisShots):
            options = options.model_copy(update={"unitaries": len(records.axes)})
        self.options = options
        if options.writes_bits and script.sites[-1] >= len(script.sites):
            gap = np.setdiff1d(np.arange(len(script.sites)), script.sites)[0]
            raise InputError(
                f"raw shots have a bit for every site from 0 on, but there is no site {gap}; "
                "number the sites from 0 without gaps, or simulate means"
            )

    def of(self, subject: Subject, flips: Floats | None) -> Subject:
        """With what is measured and how it is misread. `flips` are the rates from formulas."""
        options, sites = self.options, self._script.sites
        if options.writes_bits and subject.lattice is not None:  # sites without a term have bits
            line = narrow_line(subject.terms.operators.arrangement, len(sites))
            subject = replace(subject, lattice=Lattice.of(subject.lattice.edges, sites), line=line)
        records = None if self.imitated is None else self.imitated.records
        if options.writes_bits and isinstance(records, AxisShots):
            eigenvectors = np.linalg.eigh(-np.tensordot(records.axes, PAULI[1:], 1))[1]
            subject = replace(subject, unitaries=eigenvectors.conj().swapaxes(2, 3))
        elif options.writes_bits and isinstance(records, Shots):
            subject = replace(subject, bases=ShotSample.of(records).commonest_bases())
        elif options.bases is not None:
            subject = replace(subject, bases=options.chosen_bases(len(sites)))
        else:
            misread = flips is not None or bool(self._source.readout)
            subject = replace(subject, measured=self._operators(subject.terms, misread))
            if options.raw:
                needed = bases.for_terms(subject.measured.operators, len(sites))
                subject = replace(subject, bases=needed)
        read = sites if options.writes_bits else subject.measured.operators.sites_in_use
        return replace(subject, readout=self._readout(flips, read))

    def _operators(self, strings: Terms, misread: bool) -> Terms:
        """`strings` are those of the simulated Hamiltonian."""
        terms, present = self._script.experiment.terms, self.imitated
        if self.options.measure:
            listed = ansatz_file.listed(str(self.options.measure), None, self.qiskit_labels)
            for note in listed.notes:
                logging.getLogger(__name__).warning(note)
            inside = subsystem.inside(listed.operators, self._script.experiment.sites.sites)
            if len(strays := np.flatnonzero(~inside)):
                raise InputError(
                    f"{listed.place(strays[0])}: {shown(listed.labels[strays[0]])} acts on a site "
                    "that the experiment lacks; leave it out"
                )
            return self._arranged(listed)
        if present is not None:
            return self._arranged(present) if present.records is None else self._fitted(present)
        if misread:  # a correction needs the parts of each string too
            return _strings_of(correction.with_substrings(strings.operators))
        is_whole = len(strings) == len(terms.operators.strings)
        return terms if is_whole and independent_expansion(terms.operators)[0].all() else strings

    def _arranged(self, terms: Terms) -> Terms:
        experiment = self._script.experiment
        line = replace(experiment.terms.operators.arrangement, qiskit_labels=self.qiskit_labels)
        return subsystem.restricted(terms, experiment.sites.sites, line)

    def _fitted(self, shots: Measurements) -> Terms:
        """The strings whose means a fit would take from these shots."""
        experiment = self._script.experiment
        breadth = breadth_for(experiment, self._script.settings, self.options.state)
        return _strings_of(observed(shots, experiment, breadth, None).operators)

    def _readout(self, flips: Floats | None, sites: Ints) -> Readout | None:
        """Beside rates that are given, `flips` can only be those of a decay."""
        fitted = None
        if flips is not None:
            own, rates = self._script.experiment.sites.sites, np.zeros((2, len(self._script.sites)))
            rates[:, np.searchsorted(self._script.sites, own)] = flips
            fitted = Readout(self._script.sites, *rates).on(sites)
        if not self._source.readout:
            return fitted
        readout, notes = read_readout(self._source.readout, sites)
        for note in notes:
            logging.getLogger(__name__).warning(note)
        return readout.on(sites) if fitted is None else readout.on(sites).after(fitted)


def _strings_of(operators: Operators) -> Terms:
    strings = Operators.of_strings(operators.strings, operators.arrangement)
    return Terms(strings.string_labels(), strings)
