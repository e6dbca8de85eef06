"""How finely a quench is evaluated."""

from dataclasses import dataclass
from typing import Literal

from hpc_mlehl.checkpointed import checkpointed

# Pieces go by either name; a chain's are reported as windows.
STATE_VECTOR, WINDOWS, CLUSTERS, TEBD = ENGINES = "exact", "windows", "clusters", "tebd"

Way = Literal["whole", "pieces", "tebd"]


@checkpointed("quench's accuracy")
@dataclass(frozen=True)
class QuenchAccuracy:
    way: Way
    step_error: float  # that the sweeps promise
    slope_error: float  # relative
    order: int = 0  # of the pieces; or the margin Λ of TEBD's patches
    threshold: float = 0.0  # of the Schmidt values that TEBD keeps
