"""What the ranks are given to do. Its meaning is the business of the layers above.

The work is a sequence of pieces, such as the patches of a chain. Each reads and writes a range of
entries, its `rows`, of some long vectors, such as the coefficients and the means of all operators.
A job maps a piece's range of the inputs to its range of the outputs, where overlaps add up.
"""

from typing import Any, ClassVar, Protocol, Self

from hpc_mlehl.arrays import Floats, Ints, Mask

Kept = dict[str, Any]  # what a rank remembers of a piece from one job to the next


class Piece(Protocol):
    """Its `str` names it in the message of a failure."""

    @property
    def rows(self) -> slice: ...

    @property
    def inside(self) -> Mask:
        """Which of its rows a job sees."""


class PieceSequence(Protocol):
    """Consecutive pieces, in a form that is cheap to send."""

    @property
    def rows(self) -> Ints:
        """For each piece, its first row and the end of its rows. Both rise."""

    @property
    def length(self) -> int:
        """Of the vectors."""

    def head(self, end: int) -> Self:
        """The first pieces, without copying anything."""

    def part(self, first: int, end: int) -> Self:
        """Some pieces, with no more than they need."""

    def piece(self, place: int) -> Piece: ...


class Job(Protocol):
    """Small, since it is sent to all ranks along with its vectors."""

    movable: ClassVar[bool]  # needs nothing that an earlier job kept, so any rank can do it

    @property
    def outputs(self) -> int: ...

    def __call__(self, piece: Any, vectors: Floats, kept: Kept, /) -> tuple[Floats, float]:
        """Rows over the piece, to be summed over pieces, and a figure to maximise."""
