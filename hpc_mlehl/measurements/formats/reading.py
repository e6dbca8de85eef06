"""Measurements from any supported file, or from arrays."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import get_args

from numpy.typing import ArrayLike

from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements import reduction
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.measurements.formats import hdf5, readers, shot_readers
from hpc_mlehl.measurements.formats.bitstrings import BitOrder
from hpc_mlehl.measurements.formats.decoding import decoded_lines, is_json, read_bytes
from hpc_mlehl.measurements.formats.tables import NoHeader, Table, parse_table
from hpc_mlehl.measurements.shots import Shots

_LAYOUTS = [("operator", "outcome", "count"), ("operator", "mean"), ("basis", "bitstring", "count")]


def read_measurements(
    path: str | PathLike[str], *, bit_order: BitOrder | None = None
) -> Measurements:
    """Read means, outcome counts or raw shots. The content tells the format, not the name.

    `bit_order` says where site 0 is in bases and bitstrings; JSON has no default. Raises
    `InputError`, naming the file, the line and the cause, if the file cannot be used.
    """
    if bit_order not in (None, *get_args(BitOrder)):
        raise InputError(f"the bit order should be one of {', '.join(get_args(BitOrder))}")
    found, ordered = _read(str(path), read_bytes(Path(path)), bit_order)
    if bit_order not in (None, "site0-first") and not ordered:
        raise InputError(f"--bit-order {bit_order} is for bitstrings, and {path} has none")
    return reduction.two_local_means(str(path), found) if isinstance(found, Shots) else found


def measurements_from_means(
    operators: Sequence[str],
    means: ArrayLike,
    *,
    shots: ArrayLike | None = None,
    stderr: ArrayLike | None = None,
) -> Measurements:
    """Measurements from labels such as "X0 Z1" and their expectation values."""
    columns = {"mean": means, "shots": shots, "stderr": stderr}
    return readers.means_of(Table.of_arrays("the means", operators, columns))


def measurements_from_shots(
    bits: ArrayLike, recipes: ArrayLike, *, counts: ArrayLike | None = None
) -> Measurements:
    """Measurements from arrays of the shape (shots, sites), as PennyLane's shadows are.

    Bit 0 is the eigenvalue +1, and the recipes 0, 1, 2 are X, Y, Z. `counts` repeats the rows.
    """
    records = shot_readers.from_arrays("the shots", bits, recipes, counts)
    return reduction.two_local_means("the shots", records)


def measurements_from_unitaries(unitaries: ArrayLike, bits: ArrayLike) -> Measurements:
    """Measurements along any axes: a site's unitary is applied, and then Z is read."""
    raise InputError("shots along any axes cannot be read yet")


def _read(source: str, raw: bytes, order: BitOrder | None) -> tuple[Measurements | Shots, bool]:
    """The content, and whether it had bitstrings."""
    if raw.startswith(hdf5.SIGNATURE):
        return _from_hdf5(source, raw), False
    if raw.startswith(b"PK\x03\x04"):
        return shot_readers.from_npz(source, raw), False
    if clean := shot_readers.from_clean_table(raw, order):
        return clean, True
    lines = decoded_lines(source, raw)
    del raw
    try:
        table = parse_table(source, lines, _LAYOUTS, optional=["shots", "stderr"])
    except NoHeader:
        if is_json(lines):
            return shot_readers.from_json(source, "\n".join(lines), order), True
        if shot_readers.is_shadow_text(lines):
            return shot_readers.from_shadow_text(source, lines), False
        raise
    del lines
    if "basis" in table:
        return shot_readers.from_table(table, order), True
    return readers.counts_of(table) if "count" in table else readers.means_of(table), False


def _from_hdf5(source: str, raw: bytes) -> Measurements | Shots:
    arrays = hdf5.top_level_arrays(source, raw)
    if {"bits", "recipes"} <= arrays.keys():
        return shot_readers.from_arrays(
            source, arrays["bits"], arrays["recipes"], arrays.get("counts")
        )
    if {"operator", "mean"} <= arrays.keys():
        columns = {name: arrays.get(name) for name in ("mean", "shots", "stderr")}
        return readers.means_of(Table.of_arrays(source, arrays["operator"], columns))
    raise InputError(
        f"{source} should have the datasets 'operator' and 'mean', or 'bits' and 'recipes'"
    )
