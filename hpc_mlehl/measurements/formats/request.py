"""What a format's reader is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, get_args

from hpc_mlehl.arrays import Mask
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.axes import AxisShots
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.measurements.formats.bitstrings import BitOrder
from hpc_mlehl.measurements.shots import Shots
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.table import Operators

LabelOrder = Literal["site0-first", "qiskit"]
# By the label order and the labels: those again, their operators, and which are identities.
ParsedLabels = dict[tuple[bool, tuple[str, ...]], tuple[list[str], Operators, Mask]]


@dataclass(frozen=True)
class ReadRequest:
    """What to read, and what the user said about the order of the sites."""

    source: str  # the file's path, or what messages call the arrays
    bit_order: BitOrder | None = None
    label_order: LabelOrder | None = None
    arrangement: Arrangement | None = None  # of a table's operators; by default, as suits them
    is_quench: bool | None = False  # None leaves it to the file's columns
    parsed: ParsedLabels = field(default_factory=dict, repr=False)  # may be shared among files

    def __post_init__(self) -> None:
        orders = [("bit", self.bit_order, BitOrder), ("label", self.label_order, LabelOrder)]
        for name, order, kind in orders:
            if order not in (None, *get_args(kind)):
                raise InputError(f"the {name} order should be one of {', '.join(get_args(kind))}")

    @property
    def qiskit_labels(self) -> bool:
        """For a table of operators, where the bit order can only be meant for the labels."""
        if (self.bit_order, self.label_order) == ("qiskit", "site0-first"):
            raise InputError(
                f"{self.source} has no bitstrings, so --bit-order qiskit speaks of its labels and "
                "contradicts --label-order site0-first; give only one of them"
            )
        return "qiskit" in (self.bit_order, self.label_order)


@dataclass(frozen=True)
class RawShots:
    """Raw shots, before their reduction to means."""

    shots: Shots | AxisShots
    notes: tuple[str, ...] = ()
    bit_order: BitOrder | None = None  # the one applied; None for a format without bitstrings


OneState = Measurements | RawShots


@dataclass(frozen=True)
class Moment:
    """The rows of a quench with one initial state and one time, as far as columns tell those."""

    initial: str | None
    time: float | None
    place: str  # of its first row
    read: Callable[[], OneState]


@dataclass(frozen=True)
class TimeSeries:
    """A file with the columns of a quench."""

    request: ReadRequest
    moments: list[Moment]
    notes: tuple[str, ...]


Content = OneState | TimeSeries
