"""Readout errors: a site's bit is misread at a rate that depends on the bit.

With z = ±1 the true outcome on a site and s the recorded one,

    E[s] = contrast · z + offset,    contrast = 1 − p₀₁ − p₁₀,    offset = p₁₀ − p₀₁

Sites are misread independently, so Π (s − offset) / contrast estimates a Pauli string without bias
(the tensor-product model of Bravyi et al., Phys. Rev. A 103, 042605).
"""

from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.errors import InputError


@dataclass(frozen=True)
class Readout:
    """The rates on the user's `sites`, which rise."""

    sites: Ints
    flip_0_to_1: Floats
    flip_1_to_0: Floats
    shots: Floats | None = None  # of the calibration, for each of the two prepared states

    @property
    def contrast(self) -> Floats:
        return 1 - self.flip_0_to_1 - self.flip_1_to_0

    @property
    def offset(self) -> Floats:
        return self.flip_1_to_0 - self.flip_0_to_1

    @property
    def stderr(self) -> Floats:
        """Of p₀₁ and of p₁₀, as two rows."""
        rates = np.array([self.flip_0_to_1, self.flip_1_to_0])
        if self.shots is None:
            return np.zeros_like(rates)
        # Half a flip more, since a calibration that saw none has not shown that there are none.
        rates = (rates * self.shots + 0.5) / (self.shots + 1)
        return np.asarray(np.sqrt(rates * (1 - rates) / self.shots))

    def on(self, sites: Ints) -> "Readout":
        """The rates of just these sites, which rise too."""
        if len(lacking := np.setdiff1d(sites, self.sites)):
            more = f" and {len(lacking) - 1} more" if len(lacking) > 1 else ""
            raise InputError(
                f"--readout has no rates for the site {lacking[0]}{more}; it lists the sites "
                f"{self.sites[0]} to {self.sites[-1]}, and should number them as the data do"
            )
        rows = np.searchsorted(self.sites, sites)
        shots = None if self.shots is None else self.shots[rows]
        return Readout(sites, self.flip_0_to_1[rows], self.flip_1_to_0[rows], shots)
