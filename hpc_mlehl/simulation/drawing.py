"""Shares the drawing of raw shots among the ranks. Each is sent the state once."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np

from hpc_mlehl.arrays import Bytes
from hpc_mlehl.measurements.readout import Readout
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.simulation.blocks import Block, Sampler

T = TypeVar("T")

_MISREAD_AT_ONCE = 2**16  # bits, each of which takes two floats meanwhile


def draw(
    team: Team,
    sampler: Sampler,
    blocks: Sequence[Block],
    readout: Readout | None,
    condense: Callable[[Bytes], T],
) -> list[T]:
    """For each block, what `condense` makes of its recorded bits on the rank that drew them."""
    count = len(blocks)
    if startup := sampler.limits.startup_bits:
        # One call a rank, and only on as many as have more to draw than to prepare.
        count = min(count, team.size, max(_bits_in(blocks) // startup, 1))
    bounds = [len(blocks) * k // count for k in range(count + 1)]
    runs = [blocks[first:end] for first, end in pairwise(bounds)]
    costs = np.array([_bits_in(run) for run in runs], dtype=float)
    found = team.map("engine", partial(_recorded, sampler, readout, condense), runs, costs)
    return [result for results in found for result in results]


def _bits_in(blocks: Sequence[Block]) -> int:
    return sum(math.prod(block.shape) for block in blocks)


def _recorded(
    sampler: Sampler,
    readout: Readout | None,
    condense: Callable[[Bytes], T],
    blocks: Sequence[Block],
) -> list[T]:
    return [
        condense(bits if readout is None else _misread(bits, readout, block.readout_generator()))
        for block, bits in zip(blocks, sampler.shots(blocks), strict=True)
    ]


def _misread(bits: Bytes, readout: Readout, rng: np.random.Generator) -> Bytes:
    shots = bits.reshape(-1, bits.shape[-1])
    parts = np.array_split(shots, -(-bits.size // _MISREAD_AT_ONCE))
    return np.concatenate([readout.misread(part, rng) for part in parts]).reshape(bits.shape)
