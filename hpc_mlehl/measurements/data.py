"""Measured data, whatever file it came from."""

from dataclasses import dataclass, field
from functools import cached_property

from hpc_mlehl.arrays import Floats, Ints, take_rows
from hpc_mlehl.operators.table import Operators


@dataclass(frozen=True)
class Outcomes:
    """Every eigenvalue of every operator, as ragged rows, and how often it came out."""

    offsets: Ints
    values: Floats
    counts: Floats


@dataclass(frozen=True)
class Measurements:
    """What `read_measurements` returns, one entry an operator.

    `labels` holds the operators as the user wrote them and `means` their expectation values.
    `shots` and `stderr` are None unless the data give them. The other fields are internal.
    """

    labels: list[str] = field(repr=False)
    operators: Operators = field(repr=False)
    means: Floats
    shots: Floats | None = None
    stderr: Floats | None = None
    outcomes: Outcomes | None = field(default=None, repr=False)
    source: str = "the measurements"
    lines: Ints | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def joined_labels(self) -> str:
        return "\n".join(self.labels)

    def take(self, rows: Ints) -> "Measurements":
        outcomes = None
        if self.outcomes is not None:
            offsets, entries = take_rows(self.outcomes.offsets, rows)
            outcomes = Outcomes(
                offsets, self.outcomes.values[entries], self.outcomes.counts[entries]
            )
        return Measurements(
            [self.labels[row] for row in rows.tolist()],
            self.operators.take(rows),
            self.means[rows],
            None if self.shots is None else self.shots[rows],
            None if self.stderr is None else self.stderr[rows],
            outcomes,
            self.source,
            None if self.lines is None else self.lines[rows],
        )

    def place(self, index: int) -> str:
        """Where an operator stands, for messages."""
        return self.source if self.lines is None else f"{self.source}, line {self.lines[index]}"


@dataclass(frozen=True)
class CoefficientTable:
    labels: list[str]
    operators: Operators
    coefficients: Floats
