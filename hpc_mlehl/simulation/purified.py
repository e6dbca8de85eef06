"""Shots from the Gibbs state of a chain, drawn from the matrix product state of √ρ."""

from collections.abc import Iterator

import numpy as np

from hpc_mlehl.arrays import Floats, Tensor
from hpc_mlehl.engines.purification import sampling
from hpc_mlehl.engines.thermal import DEFAULT_MAX_BOND, Hamiltonian
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.measurements.shots import Bytes
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.pauli import MAX_WIDTH
from hpc_mlehl.operators.text import parse_operators


class PurifiedState:
    """The state exp(−Σ θ · term) on so many sites, with means right to about `wanted`."""

    def __init__(self, terms: Terms, theta: Floats, sites: int, wanted: float) -> None:
        operators = terms.operators
        if operators.arrangement.ring or operators.arrangement.order is not None:
            operators = parse_operators(terms.labels, Arrangement())
        if (width := operators.strings.width.max()) > MAX_WIDTH:
            raise InputError(
                f"raw shots are drawn along the sites' numbers, where a term may span {MAX_WIDTH} "
                f"sites, not {width}; leave out --raw and --unitaries, or take an open chain"
            )
        hamiltonian = Hamiltonian(sites, operators.strings, theta @ operators.factors)
        self._tensors, self.error = sampling.purification(hamiltonian, wanted, DEFAULT_MAX_BOND)

    def shots(self, settings: Tensor, shots: int, rng: np.random.Generator) -> Iterator[Bytes]:
        """For each setting (site, 2, 2), bits (shot, site): the column that a site is found in."""
        return (sampling.sample(self._tensors, setting, shots, rng) for setting in settings)
