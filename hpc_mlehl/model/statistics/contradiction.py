"""Exact means that no Hamiltonian of the ansatz has."""

from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.measurements.data import Measurements

_WORST = 10


def relative_misfit(data: Measurements, residuals: Floats) -> float:
    norms, constants = data.operators.norms, data.operators.constants
    measured = float(np.linalg.norm((data.means - constants) / norms))
    return float(np.linalg.norm(residuals / norms) / max(measured, 1e-300))


def contradiction(data: Measurements, residuals: Floats) -> dict[str, Any]:
    """The summary's entry, for `residuals` that are measured less fitted means."""
    worst = np.argsort(-abs(residuals / data.operators.norms), kind="stable")[:_WORST].tolist()
    listed = [{"operator": data.labels[k], "residual": float(residuals[k])} for k in worst]
    return {"contradiction": {"misfit": relative_misfit(data, residuals), "worst_fitted": listed}}
