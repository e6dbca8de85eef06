"""From the parameters p that a fit varies to the coefficients μ(p) of the Hamiltonian's terms."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.measurements.data import Ansatz, Terms


class Parametrisation(Protocol):
    @property
    def count(self) -> int:
        """Of the parameters."""

    def coefficients(self, parameters: Floats) -> Floats:
        """μ(p), one for each term."""

    def jacobian(self, parameters: Floats) -> csr_array:
        """∂μ/∂p, of shape (term, parameter)."""


@dataclass(frozen=True)
class Ties:
    """The `Parametrisation` in which each term follows one parameter: μ = weights · p[numbers].

    Free terms have a parameter each. Ties and --uniform give one to several terms.
    """

    numbers: Ints
    weights: Floats  # not zero

    @classmethod
    def of(cls, terms: Terms) -> "Ties":
        """As an ansatz states them. Any other terms are free."""
        numbers = terms.ties if isinstance(terms, Ansatz) else np.arange(len(terms))
        return cls(numbers, np.ones(len(terms)))

    @property
    def count(self) -> int:
        return int(self.numbers.max()) + 1

    def coefficients(self, parameters: Floats) -> Floats:
        return np.asarray(self.weights * parameters[self.numbers])

    def jacobian(self, parameters: Floats | None = None) -> csr_array:
        """The same at any parameters."""
        terms = len(self.numbers)
        return csr_array((self.weights, self.numbers, np.arange(terms + 1)), (terms, self.count))
