"""Shots from the Gibbs state of a chain, drawn from the matrix product state of √ρ."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpc_mlehl.arrays import Bytes, Floats, Ints
from hpc_mlehl.engines.purification import sampling
from hpc_mlehl.engines.thermal import DEFAULT_MAX_BOND, Hamiltonian
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.pauli import MAX_WIDTH
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.simulation.blocks import Block, BlockLimits

_SHOTS_AT_ONCE = 4096  # any other number would change the shots that a seed has given so far
_MOST_AMPLITUDES = 2**18  # of one site, in all the settings of a block


class PurifiedState:
    """The state exp(−Σ θ · term), with means right to about `wanted`.

    `line` has all sites from 0 to the last, in the order in which they are drawn.
    """

    def __init__(self, terms: Terms, theta: Floats, line: Ints, wanted: float) -> None:
        operators, self._line, sites = terms.operators, line, len(line)
        if (np.diff(line) != 1).any():
            operators = parse_operators(terms.labels, Arrangement(order=line))
        elif operators.arrangement.ring or operators.arrangement.order is not None:
            operators = parse_operators(terms.labels, Arrangement())
        if (width := operators.strings.width.max()) > MAX_WIDTH:
            raise InputError(
                f"raw shots are drawn along the sites' numbers, where a term may span {MAX_WIDTH} "
                f"sites, not {width}; leave out --raw and --unitaries, or take an open chain"
            )
        hamiltonian = Hamiltonian(sites, operators.strings, theta @ operators.factors)
        self._tensors, self.error = sampling.purification(hamiltonian, wanted, DEFAULT_MAX_BOND)
        largest = max(tensor.size for tensor in self._tensors)
        self.limits = BlockLimits(_SHOTS_AT_ONCE, _MOST_AMPLITUDES // largest, draws_per_bit=1)

    def shots(self, blocks: Sequence[Block]) -> Iterator[Bytes]:
        for block in blocks:
            settings, rng = block.settings[:, self._line], block.generator()
            bits = sampling.sample(self._tensors, settings, block.shots, rng)
            yield bits[..., np.argsort(self._line)]
