"""The numerical error of a result, by its causes."""

from dataclasses import dataclass

from hpc_mlehl.checkpointed import checkpointed


@checkpointed("error budget")
@dataclass(frozen=True)
class ErrorBudget:
    """The relative error of the coefficient vector, by cause."""

    iteration: float
    trotter: float
    truncation: float
    cutoff: float
    rounding: float
    degeneracy: float = 0.0  # from treating low levels as one ground space
    expansion: float = 0.0  # from the clusters that were left out
    distant: float = 0.0  # from correlations that reach further than any piece of the system

    @property
    def total(self) -> float:
        return float(sum(vars(self).values()))

    @property
    def evaluation(self) -> float:
        return self.trotter + self.truncation + self.cutoff + self.rounding + self.distant
