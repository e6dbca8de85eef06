"""The datasets of a user's HDF5 file."""

import io
from typing import Any

from hpc_mlehl.errors import InputError

SIGNATURE = b"\x89HDF\r\n\x1a\n"


def top_level_arrays(source: str, raw: bytes) -> dict[str, Any]:
    """By their names in lower case; text comes as lists of strings."""
    import h5py  # slow to load, and seldom needed

    try:
        with h5py.File(io.BytesIO(raw), "r") as file:
            return {
                name.lower(): node.asstr("utf-8")[()].tolist()
                if h5py.check_string_dtype(node.dtype)
                else node[()]
                for name, node in file.items()
                if isinstance(node, h5py.Dataset)
            }
    except Exception as error:  # h5py reports a broken file by many types
        raise InputError(f"{source} is not a readable HDF5 file: {error}") from None
