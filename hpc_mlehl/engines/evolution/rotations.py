"""State vectors that evolve by one Pauli rotation after another.

    exp(−iφP) ψ = cos φ · ψ − i sin φ · P ψ

Many copies share the strings and the sweeps, and each has coefficients and a product state of its
own. They stand for the starts, for pieces of one shape, and for the shifts that give slopes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats, Ints, Tensor
from hpc_mlehl.engines.evolution.splitting import Sweeps
from hpc_mlehl.engines.kernels.choice import compiled_in
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.masks import PauliMasks, parity_signs, popcount

MAX_SITES = 22
COPIES_AT_ONCE = 4  # which cost the kernel no more than one
_AMPLITUDES_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Circuit:
    terms: PauliMasks  # at least one, and sorted by `sweep_order`
    phased: int  # so many of the last are ZZ on pairs that have no other term
    sweeps: Sweeps


def sweep_order(x: Ints, z: Ints) -> tuple[Ints, int]:
    """In which the kernel merges the most rotations; and how many are `phased`.

    A site's Z comes last, beside the ZZ that it commutes with. Where both are strong, as between
    Rydberg atoms, that makes the steps' error over ten times smaller.
    """
    sites, letters = x | z, np.minimum(popcount(x | z), 3)
    is_phased = (letters == 2) & ~np.isin(sites, sites[x > 0])
    return np.lexsort((z, -x, sites, letters, is_phased)), int(is_phased.sum())


@compiled_in("evolution")
def evolved_means(
    circuit: Circuit, coefficients: Floats, kets: Tensor, observed: PauliMasks
) -> Floats:
    """(copy, time, string), from `coefficients` (copy, node, term) and `kets` (copy, site, 2)."""
    means = np.empty((len(kets), len(circuit.sweeps.stops), len(observed.x)))
    step = max(_AMPLITUDES_AT_ONCE >> observed.sites, 1)
    for some in (slice(first, first + step) for first in range(0, len(kets), step)):
        for stop, states in enumerate(_states(circuit, coefficients[some], kets[some])):
            for k in range(len(observed.x)):
                means[some, stop, k] = np.vecdot(states, _acted(observed, k, states)).real
    return means


@compiled_in("evolution")
def evolved_states(circuit: Circuit, coefficients: Floats, kets: Tensor) -> Tensor:
    """(copy, time, basis state)."""
    return np.stack(list(_states(circuit, coefficients, kets)), axis=1)


def _states(circuit: Circuit, coefficients: Floats, kets: Tensor) -> Iterator[Tensor]:
    sweeps, states, done = circuit.sweeps, np.ones((len(kets), 1), complex), 0
    for site in range(kets.shape[1]):
        states = (states[:, :, None] * kets[:, site, None]).reshape(len(kets), -1)
    for stop in sweeps.stops.tolist():
        for sweep in range(done, done := stop):
            weights, first = sweeps.weights[sweep], sweeps.first_nodes[sweep]
            angles = weights @ coefficients[:, first : first + len(weights)]
            for k in np.flatnonzero(angles.any(axis=0))[:: -1 if sweep % 2 else 1].tolist():
                angle = angles[:, [k]]
                states = np.cos(angle) * states - 1j * np.sin(angle) * _acted(
                    circuit.terms, k, states
                )
        yield states


def _acted(strings: PauliMasks, k: int, states: Tensor) -> Tensor:
    poll()
    sources = np.arange(states.shape[1]) ^ strings.x[k]
    return np.asarray(
        states[:, sources] * (strings.phase[k] * parity_signs(strings.z[[k]], sources))
    )
