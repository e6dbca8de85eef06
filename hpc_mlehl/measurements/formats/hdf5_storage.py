"""The numbers of an HDF5 dataset, with a check that they exist.

HDF5 silently reads a fill value where a dataset was never written, or where the source of a
virtual dataset is missing.
"""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Tensor
from hpc_mlehl.errors import InputError

_DEEPEST_NESTING = 16  # of virtual datasets, which may refer to themselves


@contextmanager
def reporting(source: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:  # all are h5py's
        raise InputError(f"{source} is not a readable HDF5 file: {error}") from None


def opened(path: str, raw: bytes = b"") -> Any:
    """By its path, relative to which links and sources are found. A pipe has only its bytes."""
    import h5py  # slow to load, and seldom needed

    if not Path(path).is_file():
        return h5py.File(io.BytesIO(raw), "r")
    try:
        return h5py.File(Path(path).absolute(), "r")
    except OSError:  # many cluster file systems have no locks, and a writer may hold one
        return h5py.File(Path(path).absolute(), "r", locking=False)


def loaded(source: str, name: str, dataset: Any, field: str | None = None) -> Tensor:
    """The whole dataset, or one `field` of its compound rows."""
    if gap := _gap(dataset, _DEEPEST_NESTING):
        raise InputError(f"{source}: the dataset '{name}' {gap}")
    try:
        return np.asarray(dataset[()] if field is None else dataset[field])
    except OSError as error:
        raise InputError(f"{source}: the dataset '{name}' cannot be read: {error}") from None


def _gap(dataset: Any, depth: int) -> str:
    """Why some of a dataset's numbers do not exist, or nothing."""
    if dataset.shape is None:
        return "is empty"
    if not dataset.is_virtual:
        stored = dataset.id.get_storage_size() or dataset.external or not dataset.size
        return "" if stored or dataset.fillvalue else "was created, but never written"
    if dataset.file.driver == "fileobj":
        return "is virtual, so the file must be given by its path"
    if not depth:
        return "is virtual, and its sources refer to each other"
    covered = 0
    for mapping in dataset.virtual_sources():
        if gap := _gap_in_source(dataset.file, mapping, depth):
            return f"is virtual, and its source '{mapping.dset_name}' in {mapping.file_name} {gap}"
        covered += mapping.vspace.get_select_npoints()
    return "is virtual, and parts of it have no source" if covered < dataset.size else ""


def _gap_in_source(file: Any, mapping: Any, depth: int) -> str:
    import h5py

    own, named = Path(file.filename), Path(mapping.file_name.replace("%%", "%"))
    # HDF5's own order of search, in which an absolute path that fails counts by its last part.
    relative = Path(named.name) if named.is_absolute() else named
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    folders: list[str | Path] = [
        *filter(None, prefixes.split(os.pathsep)),
        own.parent,
        ".",
        own.resolve().parent,
    ]
    places = [named] * named.is_absolute() + [Path(folder) / relative for folder in folders]
    path = own if mapping.file_name == "." else next(filter(Path.is_file, places), None)
    if path is None:
        return "is missing; put that file beside this one"
    try:
        with opened(str(path)) as home:
            dataset = home.get(mapping.dset_name)
            if not isinstance(dataset, h5py.Dataset):
                return "is missing from that file"
            if mapping.src_space.get_select_type() == h5py.h5s.SEL_ALL:
                short = dataset.size < mapping.vspace.get_select_npoints()
            else:
                last = mapping.src_space.get_select_bounds()[1]
                short = len(last) != dataset.ndim or np.greater_equal(last, dataset.shape).any()
            return (
                "is smaller than the part that it should fill"
                if short
                else _gap(dataset, depth - 1)
            )
    except OSError as error:
        return f"cannot be read: {error}"
