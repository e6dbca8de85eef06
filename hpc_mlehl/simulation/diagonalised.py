"""The Gibbs state of a few sites on any graph, as a dense matrix: means tr(ρP), and shots.

The chances of all bitstrings in a setting are the diagonal of U†ρU, with U a product over sites.
"""

from collections.abc import Iterator

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.interruption import abandonable, poll
from hpc_mlehl.measurements.shots import Bytes
from hpc_mlehl.operators.pauli import dense_sum, signed_permutations
from hpc_mlehl.operators.table import Operators

_ROUNDING = 1e-14


class DiagonalisedState:
    """The state exp(−Σ coefficient · string). Sites without a term are unpolarised."""

    error = _ROUNDING

    def __init__(self, terms: Operators, coefficients: Floats) -> None:
        self._sites = terms.sites_in_use
        matrix = dense_sum(self._letters(terms)[0], coefficients)
        energies, vectors = abandonable(lambda: np.linalg.eigh(matrix))
        weights = np.exp(energies[0] - energies)
        self._rho = (vectors * (weights / weights.sum())) @ vectors.conj().T

    def means(self, operators: Operators) -> Floats:
        """Of each of the operators' strings."""
        letters, inside = self._letters(operators)
        targets, phases = signed_permutations(letters)
        traces = (phases * self._rho[np.arange(len(self._rho)), targets]).sum(axis=1)
        return np.where(inside, traces.real, 0.0)

    def shots(self, settings: Tensor, shots: int, rng: np.random.Generator) -> Iterator[Bytes]:
        """For each setting (site, 2, 2), bits (shot, site): the column that a site is found in."""
        for setting in settings:
            poll()
            rest = self._rho[None]  # (outcomes so far, row, column)
            for vectors in setting[self._sites]:
                half = rest.shape[1] // 2
                blocks = rest.reshape(len(rest), 2, half, 2, half)
                projectors = np.einsum("is,js->sij", vectors.conj(), vectors)
                rest = np.tensordot(projectors, blocks, ((1, 2), (1, 3))).swapaxes(0, 1)
                rest = rest.reshape(-1, half, half)
            chances = np.maximum(rest.real.ravel(), 0)
            outcomes = rng.choice(len(chances), shots, p=chances / chances.sum())
            bits = rng.integers(2, size=(shots, len(setting)), dtype=np.uint8)
            for shift, site in enumerate(self._sites[::-1]):
                bits[:, site] = outcomes >> shift & 1
            yield bits

    def _letters(self, operators: Operators) -> tuple[Ints, Tensor]:
        """Each string's letters on the state's sites, and whether it has no others."""
        sites, rows, inside = self._sites.tolist(), [], []
        for letters, where in operators.products():
            letter_at = dict(zip(where, letters, strict=True))
            rows.append(["IXYZ".index(letter_at.pop(site, "I")) for site in sites])
            inside.append(not letter_at)
        return np.array(rows), np.array(inside)
