"""Reads an experiment whose data need not exist yet."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Ints
from hpc_mlehl.errors import InputError
from hpc_mlehl.experiments.experiment import Experiment
from hpc_mlehl.experiments.site_map import site_map
from hpc_mlehl.experiments.tables import Written, is_experiment_file
from hpc_mlehl.measurements import ansatz as ansatze
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.rehearsal.options import RehearsalOptions
from hpc_mlehl.runs.data_sets import awaits_its_columns, data_sets_by_table
from hpc_mlehl.runs.experiment_sources import experiment_of
from hpc_mlehl.runs.request import requested
from hpc_mlehl.runs.settings import Settings

_DEFAULT_ANSATZ = "2-local"


@dataclass(frozen=True)
class Script:
    """The experiment, with all that its file and its present data tell beside."""

    written: Written  # with an entry for each data set
    tables: list[int]  # the [[data]] that each comes from
    settings: Settings
    experiment: Experiment
    present: list[Measurements | None]  # each data set's file, if it exists and has a say
    sites: Ints  # all, also those without a term
    # What the simulated data might not tell a fit again: the lattice's name, and the terms.
    implied: dict[str, Any]


def read_script(path: Path, options: RehearsalOptions) -> Script:
    if not is_experiment_file(path):
        raise InputError(
            f"{path} is no experiment file, with [[data]] in TOML; a table of coefficients is "
            "given with --coefficients"
        )
    written, settings = requested(path, {})
    assert isinstance(written, Written)
    if settings.sites is not None:
        raise InputError(
            f"{path} fits some sites of a larger system, whose state depends on the others too; "
            "take sites out of the file, and give --sites to learn afterwards"
        )
    implied: dict[str, Any] = {}
    placed = settings.lattice is not None or written.positions is not None
    if options.sites:
        if placed:
            raise InputError(f"{path} gives its sites already; leave --sites out")
        implied["lattice"], placed = f"chain:{options.sites}", True
        settings = settings.model_copy(update=implied)
    width = ansatze.locality(settings.ansatz or _DEFAULT_ANSATZ)
    unlisted = bool(width) and not written.description.terms
    needed = unlisted or not placed or not (options.measure or options.bases or options.unitaries)
    written, tables, present = _with_present_files(written, needed)
    options.require_states(entry.state for entry in written.description.data)
    wholes = [whole for whole in present if whole is not None]
    if not placed and not wholes:
        raise InputError(
            f"{path} does not tell the sites, and its data do not exist yet; give --sites for a "
            "chain, or lattice or positions in the file"
        )
    whole_map = site_map(settings.lattice, written.positions, None)[0] if placed else None
    if unlisted and width and whole_map and not wholes:
        labels = ansatze.named_on(whole_map.lattice, width, None).labels
        settings = settings.model_copy(update={"ansatz": labels})
    experiment = experiment_of(written, settings, wholes)
    sites = (whole_map or experiment.sites).sites
    if unlisted:
        implied["ansatz"] = experiment.terms.labels
    if not placed:
        shots = [np.arange(own.records.sites) for own in wholes if own.records is not None]
        sites = np.unique(np.concatenate([sites, *shots]))
        if written.description.terms and sites[-1] + 1 == len(sites) > 1:
            implied["lattice"] = f"chain:{len(sites)}"
    return Script(written, tables, settings, experiment, present, sites, implied)


def _with_present_files(
    written: Written, needed: bool
) -> tuple[Written, list[int], list[Measurements | None]]:
    """As in a `Script`. A file whose means are not `needed` may still tell the times and starts."""
    pairs = list(zip(written.description.data, written.sources, strict=True))
    chosen = [
        number
        for number, (entry, source) in enumerate(pairs)
        if (needed or awaits_its_columns(entry, source)) and os.path.exists(str(source.file))  # noqa: PTH110
    ]
    read = dict(zip(chosen, data_sets_by_table(written, chosen), strict=True))
    entries, tables, present = [], [], []
    for number, (entry, _) in enumerate(pairs):
        found = [(own, whole if needed else None) for own, _, whole in read.get(number, ())]
        for own, whole in found or [(entry, None)]:
            entries.append(own)
            tables.append(number)
            present.append(whole)
    description = written.description.model_copy(update={"data": entries})
    sources = tuple(written.sources[number] for number in tables)
    return replace(written, description=description, sources=sources), tables, present
