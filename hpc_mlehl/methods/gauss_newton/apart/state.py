"""What is kept of the segments that have been fitted."""

from dataclasses import dataclass, replace
from typing import Any

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.checkpointed import checkpointed
from hpc_mlehl.methods.gauss_newton.state import GaussNewtonState
from hpc_mlehl.methods.state import Report, Status
from hpc_mlehl.model.statistics.goodness import Evidence


@checkpointed("segment's orders")
@dataclass(frozen=True)
class Orders:
    """A segment is fitted again when these change."""

    margin: int
    latest: float  # as in `Stage`
    tol: float | None
    iteration_limit: int
    max_cluster: int | None


@checkpointed("segment's estimates")
@dataclass(frozen=True)
class CoreEstimates:
    stderr: Floats  # zero for exact data
    marks: Mask  # (3, parameter): whether it is open, on a bound, and of an open sign
    of_terms: Floats  # (data set, the core's term): the errors of their coefficients
    of_means: Floats  # (2, the core's means of one data set after another): fitted, and residuals
    evidence: tuple[Evidence, ...]  # of each data set that was used, if they are noisy
    contradicted: tuple[int, ...]  # the data sets of exact means that it misses
    remarks: str  # its summary's entries on what is open, as JSON
    is_bad: bool


@checkpointed("segment's fit")
@dataclass(frozen=True)
class CoreFit:
    orders: Orders  # with the latest time that it could use
    status: Status
    cause: str
    report: Report[None]
    accuracies: tuple[Any, ...]
    late_error: float
    starts: int
    numbers: Ints  # of the core's parameters, among the whole's free ones
    values: Floats
    rim: Ints  # the parameters just outside the core
    rim_values: Floats
    estimates: CoreEstimates | None  # if it has come to its last stage

    def meets(self, orders: Orders) -> bool:
        """More iterations are of use only to a fit that has run out of them."""
        if self.status != "max_iterations":
            orders = replace(orders, iteration_limit=self.orders.iteration_limit)
        return orders == self.orders


@checkpointed("segments fitted apart")
@dataclass(frozen=True, kw_only=True)
class ApartState(GaussNewtonState):
    margins: Ints
    fits: tuple[CoreFit | None, ...]
