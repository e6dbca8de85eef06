"""One row for each iteration."""

from collections.abc import Callable

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.state import Report, Resolution

# Past this many rows the history is thinned, so that a checkpoint's cost stops growing.
_MOST_ROWS = 1024

History = dict[str, Floats]
Observer = Callable[[dict[str, float]], None]


def row_of(report: Report[Resolution | None], delta_mu: float, seconds: float) -> dict[str, float]:
    """An iteration's row: its errors, and the accuracy that it was evaluated with."""
    return {
        "iteration": report.iteration,
        "seconds": seconds,
        "relative_entropy": report.relative_entropy,
        "estimated_error": report.errors.total,
        **{f"{cause}_error": error for cause, error in report.errors.items()},
        **dict.fromkeys(["cutoff", "trotter_steps", "threshold"], 0),
        **(report.accuracy.history_columns() if report.accuracy else {}),
        "largest_bond": report.largest_bond,
        "delta_mu": delta_mu,
    }


def appended(history: History, row: dict[str, float]) -> History:
    """The history with this row, keeping every 2^k-th of the earlier ones if there are many."""
    spacing = 1 << (max(int(row["iteration"]) - 1, 0) // _MOST_ROWS).bit_length()
    earlier = history.get("iteration", np.empty(0))
    kept, unknown = earlier % spacing == 0, np.full(len(earlier), np.nan)
    return {name: np.append(history.get(name, unknown)[kept], new) for name, new in row.items()}
