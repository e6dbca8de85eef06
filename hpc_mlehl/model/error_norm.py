"""How large an error of θ is, relative to the coefficients that the user gets.

With `--fix`, those are θ·value/θ_f. An error of the fixed term f then rescales them all:

    Δμ² ≈ |δθ|² / |θ|² + δθ_f² / θ_f²
"""

import math
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats

_LEAST_FIXED = 1e-12  # of the whole vector; a smaller coefficient is rounding


@dataclass(frozen=True)
class ErrorNorm:
    """Around the terms' `coefficients`, of which the one numbered `fixed` sets the scale."""

    coefficients: Floats
    fixed: int | None

    def of(self, errors: Floats) -> float:
        own = 0.0 if self.fixed is None else abs(float(errors[self.fixed]))
        return self.of_length(float(np.linalg.norm(errors)), own)

    def of_length(self, length: float, largest: float = 0.0) -> float:
        """Of an error that is known by its length, and perhaps by an entry that f may have."""
        scale = max(float(np.linalg.norm(self.coefficients)), 1e-200)
        if self.fixed is None:
            return length / scale
        # An estimate seldom says just where an error lies, so f has at least the typical one.
        on_fixed = max(largest, length / math.sqrt(len(self.coefficients)))
        fixed = max(abs(float(self.coefficients[self.fixed])), _LEAST_FIXED * scale)
        return math.hypot(length / scale, on_fixed / fixed)
