"""Pauli strings on any sites, as maps of basis states. Site 0 is the most significant bit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.errors import InputError
from hpc_mlehl.operators.table import Operators

_CANCELLED = 1e-14  # of the largest coefficient: what rounding leaves where terms cancel

Product = tuple[str, list[int]]  # letters and their sites, such as ("XZ", [4, 6])


@dataclass(frozen=True)
class Masks:
    """String k takes |s⟩ to phase[k] · (−1)^popcount(s & signed[k]) · |s ^ flipped[k]⟩."""

    flipped: Ints
    signed: Ints
    phase: Tensor

    @classmethod
    def of(cls, products: list[Product], sites: int) -> "Masks":
        """From strings given as their letters and sites."""

        def mask(letters: str) -> Ints:
            bits = np.zeros(len(products), dtype=np.int64)
            for k, (text, where) in enumerate(products):
                pairs = zip(text, where, strict=True)
                bits[k] = sum(1 << (sites - 1 - site) for a, site in pairs if a in letters)
            return bits

        phase = np.array([(1, 1j, -1, -1j)[text.count("Y") % 4] for text, _ in products], complex)
        return cls(mask("XY"), mask("YZ"), phase if phase.imag.any() else phase.real)

    def __getitem__(self, which: Tensor) -> "Masks":
        return Masks(self.flipped[which], self.signed[which], self.phase[which])

    def matrix(self, coefficients: Floats, states: Ints) -> csr_array:
        """Σ c·P between the sorted `states`, whose span it must conserve."""
        rows, columns, values = [np.empty(0, np.int32)], [np.empty(0, np.int32)], [self.phase[:0]]
        for flipped in np.unique(self.flipped):
            amplitudes = np.zeros(len(states), self.phase.dtype)
            for k in np.flatnonzero(self.flipped == flipped):
                signs = 1.0 - 2.0 * (np.bitwise_count(states & self.signed[k]) & 1)
                amplitudes += coefficients[k] * self.phase[k] * signs
            sources = np.flatnonzero(abs(amplitudes) > _CANCELLED * abs(coefficients).max())
            rows.append(np.searchsorted(states, states[sources] ^ flipped).astype(np.int32))
            columns.append(sources.astype(np.int32))
            values.append(amplitudes[sources])
        places = np.concatenate(rows), np.concatenate(columns)
        return csr_array((np.concatenate(values), places), shape=(len(states), len(states)))


@dataclass(frozen=True)
class PauliSum:
    """Σ coefficients[k] · products[k] on a register of so many `sites`."""

    sites: int
    products: list[Product]
    coefficients: Floats

    @classmethod
    def of(cls, operators: Operators, coefficients: Floats) -> "PauliSum":
        """Σ coefficient · operator, on the user's sites from 0 to the last in use."""
        products, factors = operators.products(), coefficients @ operators.factors
        if constant := float(coefficients @ operators.constants):
            products, factors = [*products, ("", [])], np.append(factors, constant)
        return cls(int(operators.sites_in_use[-1]) + 1, products, factors)

    @property
    def sites_in_use(self) -> set[int]:
        return {site for _, sites in self.products for site in sites}

    def on(self, sites: Sequence[int]) -> "PauliSum":
        """With these sites renumbered 0, 1, 2, … They must include all that are in use."""
        number = {site: k for k, site in enumerate(sites)}
        if len(number) < len(sites) or self.sites_in_use - number.keys():
            raise InputError("sites should list each site of the Hamiltonian once, as .sites does")
        products = [(text, [number[site] for site in where]) for text, where in self.products]
        return PauliSum(len(sites), products, self.coefficients)

    def matrix(self) -> csr_array:
        masks = Masks.of(self.products, self.sites)
        return masks.matrix(self.coefficients, np.arange(1 << self.sites))
