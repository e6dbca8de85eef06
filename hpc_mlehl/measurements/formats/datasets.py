"""Measurements from named arrays, as HDF5 and .npz files hold them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from hpc_mlehl.arrays import Tensor
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.formats import means_table, names, series, shot_arrays, unused
from hpc_mlehl.measurements.formats.request import Content, RawShots, ReadRequest
from hpc_mlehl.measurements.formats.tables import Column, Table

LAYOUTS = [("bits", "recipes"), ("unitaries", "bits"), ("operator", "mean")]
EXPECTED = "'operator' and 'mean', 'bits' and 'recipes', or 'unitaries' and 'bits'"

_PLURALS = {"operators": "operator", "means": "mean"}
# These change the result, so they must be readable and fit, where other arrays are only named.
_OF_MEANS = "stderr|shots"
_OF_SHOTS = "counts"


@dataclass(frozen=True)
class Dataset:
    """An array that is read only if it is needed. `load` raises `InputError` if it cannot be."""

    shape: tuple[int, ...] | None  # None if unknown
    load: Callable[[], Tensor]

    @classmethod
    def of(cls, array: Tensor) -> "Dataset":
        return cls(array.shape, lambda: array)

    @classmethod
    def unreadable(cls, message: str) -> "Dataset":
        def load() -> Tensor:
            raise InputError(message)

        return cls(None, load)


def layout_of(written: Iterable[str]) -> dict[str, str]:
    """The first layout that these names fill, with the name as written of each of its arrays."""
    known = {name.strip().lower(): name for name in written}
    known = {_PLURALS[name]: known[name] for name in _PLURALS if name in known} | known
    layout = next((layout for layout in LAYOUTS if set(layout) <= set(known)), ())
    return {name: known[name] for name in layout}


def read(
    request: ReadRequest, datasets: dict[str, Dataset], elsewhere: Iterable[str] = ()
) -> Content:
    """`datasets` must fill a layout. `elsewhere` names what else the file holds."""
    source, layout = request.source, layout_of(datasets)
    arrays = {name: datasets[written].load() for name, written in layout.items()}
    others = {name: found for name, found in datasets.items() if name not in layout.values()}
    content: Content
    if "operator" in arrays:
        labels = _column(np.atleast_1d(arrays["operator"].squeeze()))
        means = np.atleast_1d(arrays["mean"].squeeze())
        table = Table.of_arrays(source, list(labels), {"mean": means})
        beside = _beside(source, others, len(table), _OF_MEANS)
        table = replace(table, unused=beside, column_word="array")
        content = series.split(request, table, partial(means_table.read, request))
    else:
        for name in names.matching(_OF_SHOTS, others if "unitaries" in arrays else ()):
            raise InputError(
                f"{source}: '{name}' cannot weigh shots along any axes; list each shot"
            )
        rows = np.arange(len(np.atleast_1d(arrays["bits"])))
        beside = _beside(source, others, len(rows), _OF_SHOTS)
        unit = "row" if "recipes" in arrays else "setting"
        table = Table(source, {}, rows, unit=unit, unused=beside, column_word="array")
        content = series.split(request, table, partial(_shots, arrays))
    left = [*(name for name in others if name not in beside), *elsewhere]
    return replace(content, notes=content.notes + unused.note_on(source, "array", left))


def _shots(arrays: dict[str, Tensor], rows: Table) -> RawShots:
    # Arrays whose lengths differ stay whole, for their reader to refuse.
    if all(
        array.ndim and len(rows) < len(array) == len(arrays["bits"]) for array in arrays.values()
    ):
        arrays = {name: array[rows.lines] for name, array in arrays.items()}
    reader = shot_arrays.from_recipes if "recipes" in arrays else shot_arrays.from_unitaries
    return reader(rows.source, beside=rows.unused, **arrays)


def _beside(
    source: str, datasets: dict[str, Dataset], rows: int, essential: str
) -> dict[str, Column]:
    """The arrays with one entry a row, or one for all rows."""
    columns = {}
    for name, dataset in datasets.items():
        shape, is_essential = dataset.shape, bool(names.matching(essential, [name]))
        is_vector = shape is not None and prod(shape) == max(shape, default=1)
        fits = is_vector and prod(shape or ()) in (1, rows)
        if not (fits or is_essential):
            continue
        try:
            array = dataset.load()
        except InputError:
            if is_essential:
                raise
            continue
        if not fits:
            raise InputError(
                f"{source}: {name} should hold {rows} numbers, but has the shape {shape}"
            )
        matters = names.matching(names.SHOTS, [name]) or series.meaning_of(name)
        if essential == _OF_SHOTS and array.size < rows and not matters:
            continue  # one number for all shots is neither their weight nor a sweep
        column = _column(array.reshape(-1))
        if array.size == 1:
            column = column * rows if isinstance(column, list) else np.broadcast_to(column, rows)
        columns[name] = column
    return columns


def _column(array: Tensor) -> Column:
    if array.dtype.kind in "biufc":
        return array
    # Fixed-length strings may be padded with spaces, as Fortran's are.
    texts = (a.decode(errors="replace") if isinstance(a, bytes) else str(a) for a in array.tolist())
    return [text.strip() for text in texts]
