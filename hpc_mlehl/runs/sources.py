"""The part of the measurements that a fit uses."""

from os import PathLike

from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements import ansatz as ansatze
from hpc_mlehl.measurements import reduction
from hpc_mlehl.measurements.data import Ansatz, Measurements
from hpc_mlehl.measurements.formats import ansatz_file
from hpc_mlehl.measurements.formats.reading import read_measurements
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.runs.settings import Settings

Source = Measurements | str | PathLike[str] | None


def prepared(source: Source, settings: Settings) -> tuple[Measurements, Ansatz | None]:
    """The data to fit, and the terms; None if those are just the measured operators."""
    if not isinstance(source, Measurements | str | PathLike):
        raise InputError("rank 0 needs the measurements, from read_measurements or as a path")
    if isinstance(source, Measurements) and settings.bit_order:
        raise InputError("bit_order belongs to read_measurements; these data are already read")
    data = (
        source
        if isinstance(source, Measurements)
        else read_measurements(source, bit_order=settings.bit_order)
    )
    records, choice = data.records, settings.ansatz
    if records is not None:
        width = ansatze.locality(choice or "2-local")
        ansatz = (
            ansatze.named(width, range(records.sites), Arrangement())
            if width
            else ansatz_file.listed(choice or "", None)
        )
        beside: reduction.Beside = "pairs" if settings.state == "gibbs" else "nothing"
        beside = "strings" if settings.method == "cm" else beside
        data = reduction.means_for(data.origin, records, ansatz, beside)
    elif choice is not None:
        first, sites = data.operators.extent
        arrangement, width = data.operators.arrangement, ansatze.locality(choice)
        ansatz = (
            ansatze.named(width, range(first, first + sites), arrangement)
            if width
            else ansatz_file.listed(choice, arrangement)
        )
        ansatz = ansatze.spanned_by(data, ansatz, relabel=width is not None)
    elif settings.uniform:
        ansatz = ansatze.of_measured(data)
    else:
        return data, None
    return data, ansatze.uniform(ansatz) if settings.uniform else ansatz
