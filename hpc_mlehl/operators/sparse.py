"""A sum of Pauli strings on any sites, and its sparse matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError
from hpc_mlehl.operators.masks import PauliMasks, Product
from hpc_mlehl.operators.table import Operators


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
        return PauliMasks.of_products(self.products, self.sites).sparse_sum(self.coefficients)
