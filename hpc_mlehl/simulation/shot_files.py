"""The files of raw shots. Bits are held eight to a byte, and unpacked only as they are written."""

import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from hpc_mlehl.arrays import Bytes, Ints, Tensor
from hpc_mlehl.storage.atomic import replacing

_BITS_AT_ONCE = 2**18  # of a table, so that their text stays in the cache
_COMPRESSION_LEVEL = 1  # zlib's default takes longer than drawing the shots
_PADDING = b"\0"


def packed(bits: Bytes) -> Bytes:
    """Bits (…, site) as bytes, which sort as the bitstrings do."""
    return np.packbits(np.ascontiguousarray(bits), axis=-1)


@dataclass(frozen=True)
class Tally:
    """The different packed shots (row, byte) of one setting in rising order, and their counts."""

    rows: Bytes
    counts: Ints

    @classmethod
    def of(cls, rows: Bytes, counts: Ints) -> "Tally":
        keys = rows.view(f"S{rows.shape[1]}").ravel()
        order = np.argsort(keys, kind="stable")  # which merges sorted runs quickly
        keys = keys[order]
        firsts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        return cls(rows.take(order[firsts], axis=0), np.add.reduceat(counts[order], firsts))

    @classmethod
    def merged(cls, tallies: Sequence["Tally"]) -> "Tally":
        rows = np.concatenate([tally.rows for tally in tallies])
        return cls.of(rows, np.concatenate([tally.counts for tally in tallies]))


def tallied(bits: Bytes) -> list[Tally]:
    """One for each setting of the bits (setting, shot, site)."""
    return [Tally.of(rows, np.ones(len(rows), dtype=np.int64)) for rows in packed(bits)]


def write_counts(names: Sequence[str], tallies: Sequence[Sequence[Tally]], path: Path) -> None:
    """The table `basis,bitstring,count`, from the tallies of each named basis."""
    with replacing(path) as file:
        file.write(b"basis,bitstring,count\n")
        for name, parts in zip(names, tallies, strict=True):
            file.writelines(_lines(name, Tally.merged(parts)))


def write_archive(unitaries: Tensor, shots: int, blocks: Sequence[Bytes], path: Path) -> None:
    """The `.npz` of `unitaries` and `bits`, from the packed blocks in order."""
    settings, sites = unitaries.shape[:2]
    header = {"descr": "|u1", "fortran_order": False, "shape": (settings, shots, sites)}
    with (
        replacing(path) as file,
        zipfile.ZipFile(
            file, "w", zipfile.ZIP_DEFLATED, compresslevel=_COMPRESSION_LEVEL
        ) as archive,
    ):
        with archive.open("unitaries.npy", "w", force_zip64=True) as member:
            npy.write_array(member, unitaries)
        with archive.open("bits.npy", "w", force_zip64=True) as member:
            npy.write_array_header_1_0(member, header)
            for block in blocks:
                member.write(np.unpackbits(block, axis=-1, count=sites).tobytes())


def _lines(name: str, tally: Tally) -> Iterator[bytes]:
    """Many at a time, as a grid of characters from which the counts' padding is then dropped."""
    sites, digits = len(name), len(str(tally.counts.max()))
    blank = np.frombuffer(f"{name},{'0' * sites},{'0' * digits}\n".encode(), dtype=np.uint8)
    step = max(_BITS_AT_ONCE // sites, 1)
    for first in range(0, len(tally.rows), step):
        rows, counts = tally.rows[first : first + step], tally.counts[first : first + step]
        grid = np.tile(blank, (len(rows), 1))
        grid[:, sites + 1 : 2 * sites + 1] += np.unpackbits(rows, axis=1, count=sites)
        leading = counts[:, None] // 10 ** np.arange(digits)[::-1]
        grid[:, -1 - digits : -1] = np.where(leading, ord("0") + leading % 10, ord(_PADDING))
        yield grid.tobytes().replace(_PADDING, b"")
