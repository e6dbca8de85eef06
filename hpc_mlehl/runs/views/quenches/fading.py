"""Whether the measured means fade beside the fitted ones as time goes on, as by decoherence.

A mean on w sites would be short by the share w·(γ·t + c), where c allows for a poor readout. That
is regressed on the average of measured and fitted, so that only their sizes count: against the
fitted mean alone, any wrong model would look like a decay.
"""

import numpy as np

from hpc_mlehl.runs.views.quenches.catalogue import Catalogue

_CLEARLY = 4.0  # standard errors, from the scatter around the regression
_LEAST_LOSS = 1e-3  # of the contrast, by the latest time


def apparent_decay(catalogue: Catalogue) -> float | None:
    """The rate γ, if it is clearly positive."""
    operators, parts = catalogue.operators, []
    for data, rows in zip(catalogue.data_sets, catalogue.rows, strict=True):
        if data.time is not None and data.fitted is not None:
            # Not in units of their errors, which depend on the measured means' sizes.
            norms, widths = operators.norms[rows], catalogue.widths[rows]
            size = widths * ((data.measured + data.fitted) / 2 - operators.constants[rows]) / norms
            noise = 0 * norms if data.measured_stderr is None else data.measured_stderr / norms
            lack, time = (data.fitted - data.measured) / norms, np.full(len(rows), data.time)
            # Noise alone makes the measured means larger.
            parts.append([time, size**2, size * lack + widths * noise**2 / 2])
    times, weights, losses = np.hstack(parts)
    if not weights @ times:
        return None
    lever, offset = times, 0.0
    if np.ptp(times[weights > 0]):  # one time cannot tell γ from c
        lever, offset = times - np.average(times, weights=weights), losses.sum() / weights.sum()
    spread = weights @ lever**2
    rate = lever @ losses / spread
    error = np.linalg.norm(lever * (losses - weights * (offset + rate * lever))) / spread
    is_short_at_last = offset + rate * lever.max() > _LEAST_LOSS
    return float(rate) if is_short_at_last and rate > _CLEARLY * error else None
