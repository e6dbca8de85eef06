"""The part of the measurements that a fit uses, corrected for readout, and the terms to fit."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike

import numpy as np

from hpc_mlehl.arrays import Ints, Mask
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements import ansatz as ansatze
from hpc_mlehl.measurements import correction, reduction, subsystem
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.measurements.formats import ansatz_file
from hpc_mlehl.measurements.formats.reading import read_measurements
from hpc_mlehl.measurements.formats.readout_table import read_readout
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.families import sites_along
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import has_dense_labels
from hpc_mlehl.runs.settings import Settings

Source = Measurements | str | PathLike[str] | None

_PERFECT_READOUT = (
    "the fit assumed perfect readout. Misread bits bias it beyond its error bars: give their rates "
    "with --readout, or --readout 0 if there are none"
)
_AMBIGUOUS_LABELS = (
    "the shots are read in Qiskit's order, but the ansatz's dense labels with site 0 leftmost. If "
    "those are Qiskit's labels too, give --label-order qiskit; if not, --label-order site0-first"
)


def prepared(source: Source, settings: Settings) -> tuple[Measurements, Ansatz | None]:
    """The data to fit, and the terms; None if those are just the measured operators.

    The data's `notes` gather every warning about the input.
    """
    whole = _read(source, settings)
    sites = None if settings.sites is None else subsystem.parse_sites(settings.sites)
    if whole.records is None:
        data, ansatz = _from_means(whole, sites, settings)
    else:
        data, ansatz = _from_shots(whole, whole.records, sites, settings)
    if settings.uniform:
        ansatz = ansatze.uniform(ansatz or ansatze.of_measured(data))
    notes = (*whole.notes, *(ansatz.notes if ansatz else ()), *data.notes)
    return replace(data, notes=tuple(dict.fromkeys(notes))), ansatz


def _read(source: Source, settings: Settings) -> Measurements:
    if isinstance(source, str | PathLike):
        bits, labels = settings.bit_order, settings.label_order
        return read_measurements(source, bit_order=bits, label_order=labels)
    if not isinstance(source, Measurements):
        raise InputError("rank 0 needs the measurements, from read_measurements or as a path")
    if settings.bit_order or (settings.label_order and source.records is None):
        name = "bit_order" if settings.bit_order else "label_order"
        raise InputError(f"{name} belongs to read_measurements; these data are already read")
    return source


def _from_means(
    data: Measurements, sites: Ints | None, settings: Settings
) -> tuple[Measurements, Ansatz | None]:
    if sites is not None:
        subsystem.require_sites("the data", sites, data.operators.sites_in_use)
        data = subsystem.restricted(data, sites)
    if settings.readout is not None:
        readout, notes = read_readout(settings.readout, data.operators.sites_in_use)
        data = correction.corrected(replace(data, notes=notes), readout)
        data = correction.within_spectra(data)
    if settings.ansatz is None:
        return data, None
    measured, arrangement = data.operators, data.operators.arrangement
    if width := ansatze.locality(settings.ansatz):
        ansatz = ansatze.named(width, sites_along(arrangement, *measured.extent), arrangement)
        ansatz = _with_measured_bridges(ansatz, lambda o: ~correction.expressed_in(measured, o)[1])
    elif sites is None:
        ansatz = ansatz_file.listed(settings.ansatz, arrangement)
    else:
        ansatz = ansatz_file.listed(settings.ansatz, None, arrangement.qiskit_labels)
        ansatz = subsystem.restricted(ansatz, sites, arrangement)
    return data, ansatze.spanned_by(data, ansatz, relabel=width is not None)


def _from_shots(
    whole: Measurements, records: reduction.Records, sites: Ints | None, settings: Settings
) -> tuple[Measurements, Ansatz]:
    everywhere, choice = np.arange(records.sites), settings.ansatz or "2-local"
    readout, notes = None, tuple[str, ...]([_PERFECT_READOUT])
    if settings.readout is not None:
        readout, notes = read_readout(settings.readout, everywhere)
    qiskit_labels = whole.operators.arrangement.qiskit_labels or settings.label_order == "qiskit"
    if sites is not None:
        subsystem.require_sites(whole.origin, sites, everywhere)
    if width := ansatze.locality(choice):
        chosen = everywhere if sites is None else sites
        arrangement = Arrangement(qiskit_labels=qiskit_labels).restricted(chosen)
        ansatz = ansatze.named(width, chosen.tolist(), arrangement)
        ansatz = _with_measured_bridges(ansatz, lambda o: reduction.measured(records, o))
    else:
        ansatz = ansatz_file.listed(choice, None, qiskit_labels)
        ansatz = ansatz if sites is None else subsystem.restricted(ansatz, sites)
        if whole.ambiguous_labels and not settings.label_order and has_dense_labels(ansatz.labels):
            notes += (_AMBIGUOUS_LABELS,)
    beside: reduction.Beside = "pairs" if settings.state == "gibbs" else "nothing"
    beside = "strings" if settings.method == "cm" else beside
    data = reduction.means_for(whole.origin, records, ansatz, beside, readout)
    return replace(data, notes=(*data.notes, *notes)), ansatz


def _with_measured_bridges(ansatz: Ansatz, measured: Callable[[Operators], Mask]) -> Ansatz:
    """A named ansatz joins the sites on both sides of a gap only as far as the data allow."""
    bridges = np.flatnonzero(subsystem.bridging(ansatz.operators))
    if not len(bridges) or not len(lacking := bridges[~measured(ansatz.operators.take(bridges))]):
        return ansatz
    note = (
        f"{len(lacking)} terms of {ansatz.origin} across gaps between the sites, such as "
        f"{ansatz.labels[lacking[0]]}, are not measured and were left out"
    )
    return replace(ansatz.take(np.setdiff1d(np.arange(len(ansatz)), lacking)), notes=(note,))
