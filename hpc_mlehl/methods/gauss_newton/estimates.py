"""What a fit in parameters has found, as a run folder keeps it."""

from dataclasses import dataclass
from functools import cached_property

from hpc_mlehl.arrays import Floats, Mask
from hpc_mlehl.checkpointed import checkpointed


@checkpointed("data set's estimates")
@dataclass(frozen=True)
class DataSetEstimates:
    beta: float
    coefficients: Floats  # of H, under this data set's controls
    flips: Floats  # the fitted readout rates, if any: 0 read as 1 on each site, then 1 read as 0
    stderr: Floats | None = None  # of the coefficients
    fitted: Floats | None = None  # the model's mean of each measured operator
    residuals: Floats | None = None  # in standard deviations; for exact data, as they are


@checkpointed("estimates")
@dataclass(frozen=True)
class Estimates:
    """Of all parameters, also the held ones. Those that many sites share come first."""

    joined_names: str
    values: Floats  # NaN for one that the data leave open
    held: Mask
    lone: int  # so many of the first belong to no family
    data_sets: tuple[DataSetEstimates, ...]
    stderr: Floats | None = None
    covariance: Floats | None = None  # in segments, only of the first so many
    widening: float | None = None  # of the errors, by the misfit, if the fit test has failed

    @cached_property
    def names(self) -> list[str]:
        return self.joined_names.split("\n")
