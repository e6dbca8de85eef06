"""From the parameters p that a fit varies to the coefficients μ(p) of the Hamiltonian's terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.sparse import coo_array, csr_array

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.measurements.data import Ansatz, Terms
from hpc_mlehl.model.formula import Formula, evaluated, for_terms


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


@dataclass(frozen=True)
class Formulas:
    """The `Parametrisation` in which each formula is added to the coefficients of some terms."""

    parts: tuple[tuple[Ints, Formula], ...]
    terms: int
    count: int

    def coefficients(self, parameters: Floats) -> Floats:
        sums = np.zeros(self.terms)
        for rows, formula in self.parts:
            values = np.broadcast_to(evaluated(formula, parameters)[0], len(rows))
            with np.errstate(invalid="ignore"):
                sums += np.bincount(rows, values, self.terms)
        return sums

    def jacobian(self, parameters: Floats) -> csr_array:
        """It has an entry, if only a zero, wherever a formula names a parameter."""
        entries = [[np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)]] + [
            np.broadcast_arrays(rows, numbers, slopes)
            for rows, formula in self.parts
            for numbers, slopes in evaluated(formula, parameters, sloped=True)[1]
        ]
        rows, numbers, slopes = map(np.concatenate, zip(*entries, strict=True))
        return coo_array((slopes, (rows, numbers)), (self.terms, self.count)).tocsr()

    def take(self, terms: Ints, renumbered: Callable[[Ints], Ints], count: int) -> "Formulas":
        """For these terms, in `count` parameters with other numbers."""
        places = np.full(self.terms, -1)
        places[terms] = np.arange(len(terms))
        parts = [
            (places[rows[kept]], for_terms(formula, kept, renumbered))
            for rows, formula in self.parts
            if len(kept := np.flatnonzero(places[rows] >= 0))
        ]
        return Formulas(tuple(parts), len(terms), count)


@dataclass(frozen=True)
class PartlyHeld:
    """The `Parametrisation` in the `free` ones of another's parameters."""

    whole: Parametrisation
    values: Floats  # of all parameters, of which those of the held ones count
    free: Ints

    @property
    def count(self) -> int:
        return len(self.free)

    def coefficients(self, parameters: Floats) -> Floats:
        return self.whole.coefficients(self._all(parameters))

    def jacobian(self, parameters: Floats) -> csr_array:
        return csr_array(self.whole.jacobian(self._all(parameters))[:, self.free])

    def _all(self, parameters: Floats) -> Floats:
        values = self.values.copy()
        values[self.free] = parameters
        return values


@dataclass(frozen=True)
class Parameters:
    """What is known of them before the fit."""

    names: list[str]
    starts: Floats
    lower: Floats
    upper: Floats
    widths: Floats  # of Gaussian priors around the starts; infinite for none
    has_start: Mask  # whether the user gave it
    families: Ints  # the same for all h[i], and for all coefficients of an ansatz

    def __len__(self) -> int:
        return len(self.names)

    @property
    def precision(self) -> Floats:
        return self.widths**-2.0

    @property
    def typical(self) -> Floats:
        """The starts, but none at zero, where a parameter may hide what others do."""
        ones = np.where(
            self.upper > 0, np.minimum(1.0, self.upper / 2), np.maximum(-1.0, self.lower / 2)
        )
        return np.where(self.starts == 0, ones, self.starts)

    def take(self, numbers: Ints) -> "Parameters":
        arrays = {name: own[numbers] for name, own in vars(self).items() if name != "names"}
        return replace(self, names=[self.names[k] for k in numbers.tolist()], **arrays)
