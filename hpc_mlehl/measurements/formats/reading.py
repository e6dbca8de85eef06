"""Measurements from any supported file, or from arrays."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike, fspath

import numpy as np
from numpy.typing import ArrayLike

from hpc_mlehl.arrays import Tensor
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements import reduction
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.measurements.formats import means_table, shot_arrays
from hpc_mlehl.measurements.formats.bitstrings import BitOrder
from hpc_mlehl.measurements.formats.registry import read_file, read_table
from hpc_mlehl.measurements.formats.request import Content, LabelOrder, RawShots, ReadRequest
from hpc_mlehl.measurements.formats.tables import Column, Table

_SHOTS = "the shots"


def read_measurements(
    path: str | PathLike[str],
    *,
    bit_order: BitOrder | None = None,
    label_order: LabelOrder | None = None,
) -> Measurements:
    """Read means, outcome counts or raw shots. The content tells the format, not the name.

    `bit_order` says where site 0 is in bases and bitstrings; JSON has no default. `label_order`
    says so for dense labels such as "IXZ", here and in an ansatz. Warnings are in the result's
    `notes`. Raises `InputError`, naming the file, the line and the cause, if the file is unusable.
    """
    request = ReadRequest(fspath(path), bit_order, label_order)
    return _measurements(request, read_file(request))


def measurements_of_table(request: ReadRequest, table: Table) -> Measurements:
    return _measurements(request, read_table(request, table))


def measurements_from_means(
    operators: Sequence[str],
    means: ArrayLike,
    *,
    shots: ArrayLike | None = None,
    stderr: ArrayLike | None = None,
    label_order: LabelOrder | None = None,
) -> Measurements:
    """Measurements from labels such as "X0 Z1" and their expectation values.

    With `label_order="qiskit"`, dense labels such as "IXZ" have site 0 rightmost.
    """
    request = ReadRequest("the means", label_order=label_order)
    columns = {"mean": means, "shots": shots, "stderr": stderr}
    table = Table.of_arrays(request.source, operators, columns)
    return _measurements(request, means_table.read(request, table))


def measurements_from_shots(
    bits: ArrayLike, recipes: ArrayLike, *, counts: ArrayLike | None = None
) -> Measurements:
    """Measurements from arrays of the shape (shots, sites), as PennyLane's shadows are.

    Bit 0 is the eigenvalue +1, and the recipes 0, 1, 2 are X, Y, Z. `counts` weighs the rows,
    and may hold quasi-counts or probabilities.
    """
    bits, recipes = _as_array("bits", bits), _as_array("recipes", recipes)
    beside: dict[str, Column] = {}
    if counts is not None:
        beside["count"] = counts = _as_array("counts", counts)
        if counts.shape != bits.shape[:1] or counts.dtype.kind not in "biufc":
            raise InputError(f"{_SHOTS}: counts should hold one number for each row of bits")
    return _measurements(
        ReadRequest(_SHOTS), shot_arrays.from_recipes(_SHOTS, bits, recipes, beside)
    )


def measurements_from_unitaries(unitaries: ArrayLike, bits: ArrayLike) -> Measurements:
    """Measurements along any axes, with `unitaries` of the shape (settings, sites, 2, 2).

    `bits` has the shape (settings, shots, sites). A site's unitary U is applied and then Z is
    read, so bit 0 is the eigenvalue +1 of U†ZU.
    """
    arrays = _as_array("unitaries", unitaries), _as_array("bits", bits)
    return _measurements(ReadRequest(_SHOTS), shot_arrays.from_unitaries(_SHOTS, *arrays, {}))


def _as_array(name: str, values: ArrayLike) -> Tensor:
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(f"{_SHOTS}: the rows of {name} should all have one length") from None


def _measurements(request: ReadRequest, content: Content) -> Measurements:
    """Reduce raw shots, and settle in which order an ansatz's dense labels are to be read."""
    applied = content.bit_order if isinstance(content, RawShots) else "qiskit"
    if request.bit_order not in (None, "site0-first", applied):
        raise InputError(
            f"--bit-order {request.bit_order} is for bitstrings, and {request.source} has none"
        )
    if isinstance(content, Measurements):
        from_qiskit = content.labels[0].startswith(("Pauli(", "SparsePauliOp("))
        unsaid = not (request.label_order or request.bit_order)
        return replace(content, ambiguous_labels=from_qiskit and unsaid)
    data = reduction.two_local_means(request.source, content.shots)
    arrangement = replace(data.operators.arrangement, qiskit_labels=request.label_order == "qiskit")
    return replace(
        data,
        operators=replace(data.operators, arrangement=arrangement),
        notes=content.notes + data.notes,
        ambiguous_labels=applied in ("qiskit", "qiskit-bits") and request.label_order is None,
    )
