"""NumPy's archives of arrays."""

import io
import zipfile
from typing import IO

import numpy as np
from numpy.lib import format as npy

from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.formats import datasets
from hpc_mlehl.measurements.formats.datasets import Dataset
from hpc_mlehl.measurements.formats.request import Content, ReadRequest

_SIGNATURE = b"PK\x03\x04"  # of any zip archive
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}  # Excel's and OpenDocument's


def read(request: ReadRequest, raw: bytes) -> Content | None:
    if not raw.startswith(_SIGNATURE):
        return None
    source = request.source
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
    except Exception:  # zipfile reports a broken file by many types
        raise InputError(
            f"{source} begins like an .npz file or a workbook, but is damaged or cut short"
        ) from None
    with archive:
        if _WORKBOOK_PARTS & set(archive.namelist()):
            raise InputError(f"{source} is a workbook; save the table as CSV text")
        found = {
            name.removesuffix(".npy"): _array(source, archive, name) for name in archive.namelist()
        }
    if not datasets.layout_of(found):
        raise InputError(
            f"{source} is an archive of {', '.join(map(repr, list(found)[:10]))}, but should have "
            f"the arrays {datasets.EXPECTED}, as in numpy.savez(file, bits=bits, recipes=recipes)"
        )
    return datasets.read(request, found)


def _array(source: str, archive: zipfile.ZipFile, name: str) -> Dataset:
    try:
        with archive.open(name) as member:
            if not _declared_type(member).hasobject:
                member.seek(0)
                return Dataset.of(npy.read_array(member, allow_pickle=False))
        cause = "holds pickled objects, which are unsafe to load; save it as numbers or as str"
    except Exception as error:  # NumPy, zipfile and zlib each have their own
        cause = f"cannot be read: {error}"
    return Dataset.unreadable(f"{source}: the array '{name.removesuffix('.npy')}' {cause}")


def _declared_type(member: IO[bytes]) -> np.dtype[np.generic]:
    is_first_version = npy.read_magic(member) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    return read_header(member)[2]
