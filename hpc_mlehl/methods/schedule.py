"""The learning rate of the paper's rule."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    first: float
    changes: tuple[tuple[int, float], ...] = ()  # from which iteration on which rate holds

    def at(self, iteration: int) -> float:
        due = [change for change in self.changes if change[0] <= iteration]
        return max(due)[1] if due else self.first
