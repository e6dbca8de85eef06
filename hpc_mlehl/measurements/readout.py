"""Readout errors: a site's bit is misread at a rate that depends on the bit.

With z = ±1 the true outcome on a site and s the recorded one,

    E[s] = contrast · z + offset,    contrast = 1 − p₀₁ − p₁₀,    offset = p₁₀ − p₀₁

Sites are misread independently, so Π (s − offset) / contrast estimates a Pauli string without bias
(the tensor-product model of Bravyi et al., Phys. Rev. A 103, 042605).
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Bytes, Floats, Ints
from hpc_mlehl.errors import InputError, more


@dataclass(frozen=True)
class Readout:
    """The rates p₀₁ and p₁₀ on the user's `sites`, which are in ascending order."""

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
        """The binomial standard errors of p₀₁ and p₁₀, of the shape (2, sites)."""
        rates = np.array([self.flip_0_to_1, self.flip_1_to_0])
        if self.shots is None:
            return np.zeros_like(rates)
        # Half a flip more, since a calibration that saw none has not shown that there are none.
        rates = (rates * self.shots + 0.5) / (self.shots + 1)
        return np.asarray(np.sqrt(rates * (1 - rates) / self.shots))

    @classmethod
    def uniform(cls, rate: float, sites: Ints) -> "Readout":
        """One rate for all sites and both directions."""
        return cls(sites, np.full(len(sites), rate), np.full(len(sites), rate))

    def rows_of(self, sites: Ints) -> Ints:
        """Where each site's rates stand; anywhere for a site that has none."""
        return np.searchsorted(self.sites, sites).clip(max=len(self.sites) - 1)

    def slopes(
        self, strings: Ints, sites: Ints, means: Floats, without: Floats, count: int
    ) -> csr_array:
        """How far one standard error of each rate moves the corrected means of `count` strings.

        Each entry is a site of a string, that string's mean, and its mean `without` that site.
        """
        rows = self.rows_of(sites)
        values = np.array([means + without, means - without]) / self.contrast[rows]
        places = np.tile(strings, 2), np.concatenate([2 * rows, 2 * rows + 1])
        shape = count, 2 * len(self.sites)
        return csr_array(((values * self.stderr[:, rows]).ravel(), places), shape=shape)

    def misread(self, bits: Bytes, rng: np.random.Generator) -> Bytes:
        """The bits (…, site) of all its sites, as such a device would record them."""
        rates = np.where(bits, self.flip_1_to_0, self.flip_0_to_1)
        return np.asarray(bits ^ (rng.random(bits.shape) < rates))

    def after(self, first: "Readout") -> "Readout":
        """For bits that have been flipped by the `first`, on the same sites, already."""
        up = self.flip_0_to_1 + self.contrast * first.flip_0_to_1
        return Readout(self.sites, up, self.flip_1_to_0 + self.contrast * first.flip_1_to_0)

    def calibrated(self, rng: np.random.Generator) -> "Readout":
        """What a calibration with its `shots` might find."""
        if self.shots is None:
            return self
        flips = rng.binomial(self.shots.astype(np.int64), [self.flip_0_to_1, self.flip_1_to_0])
        return Readout(self.sites, flips[0] / self.shots, flips[1] / self.shots, self.shots)

    def on(self, sites: Ints) -> "Readout":
        """The rates of just these sites, given in ascending order."""
        if len(lacking := np.setdiff1d(sites, self.sites)):
            raise InputError(
                f"--readout has no rates for the site {lacking[0]}{more(len(lacking))}; it lists "
                f"the sites {self.sites[0]} to {self.sites[-1]}, and should number them as the "
                "data do"
            )
        rows = np.searchsorted(self.sites, sites)
        shots = None if self.shots is None else self.shots[rows]
        return Readout(sites, self.flip_0_to_1[rows], self.flip_1_to_0[rows], shots)
