"""One CSV table that all ranks write together, without any of them seeing all its rows.

Rows go to the rank that sorts their block of keys. The sorted bytes then go to the rank that writes
their stripe of the file, so that no two hosts ever write the same page.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hpc_mlehl.arrays import Ints
from hpc_mlehl.parallel.mailbox import Mailbox
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.storage.atomic import replacing, writing

T = TypeVar("T")

BLOCK_KEYS = 1 << 14
STRIPE_BYTES = 1 << 20
_PART = "io"


def send_rows(mailbox: Mailbox, keys: Ints, lines: Iterable[str], blocks: int) -> None:
    """The table's rows will be in the order of their keys; see `block_count`."""
    order = np.argsort(keys, kind="stable")
    rising, texts = keys[order], np.array(list(lines), dtype=object)[order]
    numbers, firsts = np.unique(rising // BLOCK_KEYS, return_index=True)
    pieces = zip(np.split(rising, firsts[1:]), np.split(texts, firsts[1:]), strict=True)
    for block, (own, rows) in zip(numbers.tolist(), pieces, strict=False):
        mailbox.send(block, blocks, (block, (own, "\n".join(rows.tolist()).encode())))


def block_count(largest_key: int) -> int:
    return largest_key // BLOCK_KEYS + 1


def write_shared_table(
    team: Team, path: Path, columns: Sequence[str], sending: Callable[[Mailbox], list[T]]
) -> list[T]:
    """`sending` calls `send_rows` on every rank, and its answers are returned."""
    answers, header = team.everywhere(_PART, sending), f"{','.join(columns)}\n".encode()
    team.mailbox.kept[-1] = header
    sizes = sorted(team.everywhere(_PART, _sort_blocks))
    ends = np.cumsum([size for _, size in sizes]).tolist()
    offsets = {block: end - size for (block, size), end in zip(sizes, ends, strict=True)}
    team.everywhere(_PART, partial(_send_stripes, offsets, -(-ends[-1] // STRIPE_BYTES)))
    with replacing(path) as file:
        file.truncate(ends[-1])
        file.flush()
        team.everywhere(_PART, partial(_write_stripes, path.absolute(), Path(file.name).name))
    return answers


def _sort_blocks(mailbox: Mailbox) -> list[tuple[int, int]]:
    piles = mailbox.sorted_mail()
    while piles:
        block, pieces = piles.popitem()
        order = np.argsort(np.concatenate([keys for keys, _ in pieces]), kind="stable")
        lines = np.array(b"\n".join(text for _, text in pieces).split(b"\n"), dtype=object)
        mailbox.kept[block] = b"\n".join(lines[order].tolist()) + b"\n"
    return [(block, len(text)) for block, text in mailbox.kept.items()]


def _send_stripes(offsets: dict[int, int], stripes: int, mailbox: Mailbox) -> list[Any]:
    while mailbox.kept:
        block, text = mailbox.kept.popitem()
        first, end = offsets[block], offsets[block] + len(text)
        for stripe in range(first // STRIPE_BYTES, -(-end // STRIPE_BYTES)):
            start = max(stripe * STRIPE_BYTES, first)
            piece = text[start - first : (stripe + 1) * STRIPE_BYTES - first]
            mailbox.send(stripe, stripes, (stripe, (start, piece)))
    return []


def _write_stripes(path: Path, partial_name: str, mailbox: Mailbox) -> list[Any]:
    if not (stripes := mailbox.sorted_mail()):
        return []
    unfinished = path.with_name(partial_name)
    with writing(path, unfinished), os.fdopen(os.open(unfinished, os.O_WRONLY), "wb") as file:
        for stripe in sorted(stripes):
            file.seek(stripe * STRIPE_BYTES)
            file.write(b"".join(piece for _, piece in sorted(stripes.pop(stripe))))
        file.flush()
        os.fsync(file.fileno())
    return [True]
