"""Cuts the shots of an experiment into blocks, each with its own stretch of one random stream.

    settings   |      0      |      1      |        | 0 | 1 | 2 | 3 | 4 | 5 |
    blocks     |  0   |  1   |  2   |  3   |   or   |     0     |     1     |

The blocks follow from the state and the experiment, never from the ranks, and so do the shots.
"""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpc_mlehl.arrays import Bytes, Floats, Tensor
from hpc_mlehl.operators.pauli import PAULI

_MOST_JOINED_BITS = 2**21  # in a block of several settings


@dataclass(frozen=True)
class BlockLimits:
    """How a sampler takes its work. All but `startup_bits` decide which shots a seed gives."""

    shots: int  # the most in a block
    settings: int  # likewise
    draws_per_bit: int  # the most random numbers that it uses
    startup_bits: int = 0  # it could draw about so many in the time that a call takes to begin


@dataclass(frozen=True)
class Block:
    """So many `shots` in each of some settings (setting, site, 2, 2), numbered from `first`."""

    first: int
    settings: Tensor
    shots: int
    origin: np.random.PCG64
    offset: int  # of its stretch, in draws from the origin

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of its bits: (setting, shot, site)."""
        return len(self.settings), self.shots, self.settings.shape[1]

    def directions(self) -> Floats:
        """The Bloch vectors (setting, site, 3) of the bit 0."""
        up = self.settings[..., 0]
        return np.asarray(np.einsum("ksi,aij,ksj->ksa", up.conj(), PAULI[1:], up).real)

    def generator(self) -> np.random.Generator:
        """At the start of its stretch."""
        return np.random.Generator(self.origin.jumped(0).advance(self.offset))

    def readout_generator(self) -> np.random.Generator:
        """The same stretch, in a far part of the stream."""
        return np.random.Generator(self.origin.jumped().advance(self.offset))


class Sampler(Protocol):
    """A state in the form that is sent to the ranks."""

    @property
    def limits(self) -> BlockLimits: ...

    def shots(self, blocks: Sequence[Block]) -> Iterator[Bytes]:
        """Each block's bits: the column of its setting's matrix that a site is found in."""


def cut(settings: Tensor, shots: int, limits: BlockLimits, rng: np.random.Generator) -> list[Block]:
    """The blocks in order. Moves `rng` past their stretches."""
    stream, sites = rng.bit_generator, settings.shape[1]
    assert isinstance(stream, np.random.PCG64)
    fitting = min(limits.settings, limits.shots // shots, _MOST_JOINED_BITS // (shots * sites))
    joined, parts = max(fitting, 1), -(-shots // limits.shots)
    sizes = [shots // parts + (part < shots % parts) for part in range(parts)]
    blocks, origin, offset = [], deepcopy(stream), 0
    for first in range(0, len(settings), joined):
        own = settings[first : first + joined]
        for size in sizes:
            blocks.append(Block(first, own, size, origin, offset))
            offset += len(own) * size * sites * limits.draws_per_bit
    stream.advance(offset)
    return blocks
