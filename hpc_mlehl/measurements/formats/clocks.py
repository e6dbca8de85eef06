"""Tells a wall clock, which only says when rows were taken, from the time of an evolution."""

import re
from collections.abc import Callable

import numpy as np

from hpc_mlehl.arrays import first_rows, labels_of, numbered
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements import reduction
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.measurements.formats import names, pooling, unused
from hpc_mlehl.measurements.formats.request import OneState, RawShots
from hpc_mlehl.measurements.formats.tables import Table
from hpc_mlehl.operators import spectra

_WEIGHTS = "|".join([names.COUNT, names.PROBABILITY, names.FREQUENCY, names.SHOTS])
_OF_A_JOB = re.compile("elapsed|duration", re.IGNORECASE)
_FEWEST_JOBS = 8  # no quench is measured at so many times with another setting at each
_MOST_BATCHES = 16  # that are compared; more are merged, so that each keeps enough shots


def is_clock(table: Table, name: str) -> bool:
    """Whether it holds dates, or a new value for nearly each shot or for each of many settings."""
    if unused.are_timestamps(table.unused[name]):
        return True
    values = unused.numbered_values(table.unused[name])
    distinct = values.max() + 1
    if _has_single_shots(table) and distinct > max(unused.MOSTLY_DISTINCT * len(table), 1):
        return True
    settings = table.columns.get("operator") or table.columns.get("basis")
    if not (settings and _OF_A_JOB.search(name) and distinct >= _FEWEST_JOBS):
        return False
    setting_of = numbered(settings)
    count, pairs = setting_of.max() + 1, len(np.unique(labels_of(setting_of, values)))
    return bool(pairs == count and distinct > unused.MOSTLY_DISTINCT * count)


def times_one_state(table: Table, name: str, read: Callable[[Table], OneState]) -> bool:
    """Whether it is an `elapsed` time of batches that measure the same means, and agree on them."""
    if "elapsed" not in name.lower():
        return False
    values = unused.numbered_values(table.unused[name])
    batch_of = values * _MOST_BATCHES // (values.max() + 1)
    try:
        parts = (table.take(np.flatnonzero(batch_of == own)) for own in np.unique(batch_of))
        return _agree([_means(table.source, read(part)) for part in parts])
    except InputError:  # which is how means that disagree are refused
        return False


def _has_single_shots(table: Table) -> bool:
    if "mean" in table or table.column_word == "key":  # an entry of JSON holds many
        return False
    weights = [table.texts(name) for name in names.matching(_WEIGHTS, table.unused)]
    return all(set(cells) <= {"1"} for cells in (table.columns.get("count", []), *weights))


def _means(source: str, state: OneState) -> Measurements:
    return reduction.two_local_means(source, state.shots) if isinstance(state, RawShots) else state


def _agree(batches: list[Measurements]) -> bool:
    labels = [label for batch in batches for label in batch.labels]
    term_of = numbered(labels)
    batch_of = np.repeat(np.arange(len(batches)), list(map(len, batches)))
    if not np.bincount(batch_of, np.bincount(term_of)[term_of] > 1).all():
        return False  # nothing tells of some batch
    shots, stderr = (
        None if any(own is None for own in each) else np.concatenate(each)
        for each in zip(*((batch.shots, batch.stderr) for batch in batches), strict=True)
    )
    means = np.concatenate([batch.means for batch in batches])
    ends = np.concatenate([spectra.extremes(batch.operators) for batch in batches])
    rows = Table.of_arrays("the batches", labels, {})
    pooling.pooled(rows, term_of, means, shots, stderr, ends[first_rows(term_of)])
    return True
