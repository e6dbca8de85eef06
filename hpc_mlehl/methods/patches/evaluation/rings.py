"""What open patches miss of a ring, and the ring as one open system that misses nothing.

With the transfer operator's eigenvalues λ₀ > λ₁ ≥ …, a ring has Z = Σ λ^L and an open chain only
λ₀. So every patch misses the same correlation, (λ₁/λ₀)^L, that runs the long way round, and their
seams agree. The ratio is taken from the purified state: a product of the measured correlations of
neighbours would fall far too fast in an ordered quantum chain.

Folding makes the ring a ladder whose legs are joined at the ends, at about the square of the bond
dimension:

    0 ─ 1 ─ 2 ─ 3
    │           │        is swept as   0  7  1  6  2  5  3  4
    7 ─ 6 ─ 5 ─ 4
"""

import numpy as np

from hpc_mlehl.arrays import Floats, owners_of
from hpc_mlehl.engines.response.whitener import coarse_state
from hpc_mlehl.methods.patches.evaluation.patch import Patch
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.pauli import PauliStrings
from hpc_mlehl.operators.table import Operators

_CHANNELS = 2.0  # more than one may decay as slowly as the slowest
_TRUSTED_ATTENUATION = 0.92  # of that in a coarse state


def attenuations(patch: Patch, vectors: Floats) -> Floats:
    """−log(λ₁/λ₀) at each site of the core."""
    first, end = patch.core
    state = coarse_state(patch.hamiltonian(vectors[0]))[0]
    return -_TRUSTED_ATTENUATION * np.log(state.transmissions(first)[: end - first])


def way_round(attenuation: Floats) -> Floats:
    """For each site of a ring, the correlation that all the others pass on."""
    return np.asarray(_CHANNELS * np.exp(attenuation - attenuation.sum()))


def folded(operators: Operators) -> Operators:
    """A ring's operators on the ladder, in the same order."""
    ring, factors = operators.arrangement.ring, operators.factors
    letters, positions = operators.terms.compact()
    positions = positions % ring
    places = np.minimum(2 * positions, 2 * (ring - positions) - 1)
    strings = PauliStrings.of_rows(letters, places)
    owners = owners_of(factors.indptr)
    return Operators.from_terms(owners, strings, factors.data, operators.constants, Arrangement())
