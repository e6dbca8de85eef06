"""Two neighbouring ranks work through their pieces from both ends, until they meet.

Cores differ in speed and pieces in cost, so a split fixed in advance leaves one of the two idle.
Each announces a piece as it starts on it, and never waits for an answer: at worst, both do one.
"""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

_CLAIM, _COUNT = 1, 2
_NOTHING = np.empty(0, dtype=np.int8)


class Pair:
    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm, self._partner = comm, comm.rank ^ 1
        self._lower = comm.rank < self._partner
        self._claims: list[MPI.Request] = []
        self._heard = 0

    def turns(self, pieces: int) -> Iterator[int]:
        """The places of the pieces to do, until the two ranks have claimed all between them."""
        while len(self._claims) + self._partners_claims() < pieces:
            self._claims.append(self._comm.Isend(_NOTHING, self._partner, _CLAIM))
            yield len(self._claims) - 1 if self._lower else pieces - len(self._claims)

    def settle(self, pieces: int) -> range:
        """Once both have stopped: the places that count for this rank. Leaves nothing pending."""
        ours, partner = len(self._claims), self._partner
        theirs = int(self._comm.sendrecv(ours, partner, _COUNT, source=partner, recvtag=_COUNT))
        for _ in range(theirs - self._heard):
            self._comm.Recv(_NOTHING, partner, _CLAIM)
        MPI.Request.Waitall(self._claims)
        return range(ours) if self._lower else range(theirs, pieces)

    def _partners_claims(self) -> int:
        # A probe that fails may be what fetches the message, so it takes two to be sure.
        while any(self._comm.Iprobe(self._partner, _CLAIM) for _ in range(2)):
            self._comm.Recv(_NOTHING, self._partner, _CLAIM)
            self._heard += 1
        return self._heard
