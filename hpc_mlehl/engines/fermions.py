"""Free fermions: the exact means of a chain with Z fields and XX, XY, YX and YY bonds.

The Jordan-Wigner transformation gives each site the Majorana modes a = Z…Z X and b = Z…Z Y.

βH is then bilinear in the modes, with a real antisymmetric matrix A of shape (2·sites, 2·sites),
and ⟨−i γ_p γ_q⟩ = −A tanh(|A|) / |A| with |A| = √(AᵀA). ⟨ZZ⟩ follows by Wick's theorem.
"""

import numpy as np

from hpc_mlehl.engines.thermal import Expectations, Hamiltonian, Precision
from hpc_mlehl.interruption import poll

_X, _Y, _Z = 1, 2, 3
# By code, the string is sign · (−i γ_p γ_q), with the modes a, b, a', b' numbered 0 to 3.
_BILINEARS = {
    _Z: (0, 1, 1),
    _X + 4 * _X: (1, 2, 1),
    _X + 4 * _Y: (1, 3, 1),
    _Y + 4 * _X: (0, 2, -1),
    _Y + 4 * _Y: (0, 3, -1),
}


def expectations(hamiltonian: Hamiltonian, _: Precision | None = None) -> Expectations:
    """Means of strings on one site or on two neighbours."""
    poll()
    code, mode = hamiltonian.strings.code, 2 * hamiltonian.strings.start
    if code.max() >= 16 or hamiltonian.coefficients[~np.isin(code, list(_BILINEARS))].any():
        raise ValueError("this chain is not one of free fermions")
    coupling = np.zeros((2 * hamiltonian.sites,) * 2)
    for string, (p, q, sign) in _BILINEARS.items():
        here = code == string
        coupling[mode[here] + p, mode[here] + q] = sign * hamiltonian.coefficients[here]
    coupling -= coupling.T
    squares, vectors = np.linalg.eigh(coupling.T @ coupling)
    energies = np.sqrt(np.maximum(squares, 1e-200))
    pairs = -coupling @ (vectors * (np.tanh(energies) / energies)) @ vectors.T  # ⟨−i γ_p γ_q⟩

    means = np.zeros(len(code))  # strings that change the fermion parity average to zero
    for string, (p, q, sign) in _BILINEARS.items():
        here = code == string
        means[here] = sign * pairs[mode[here] + p, mode[here] + q]
    here = code == _Z + 4 * _Z
    a, b, c, d = (mode[here] + offset for offset in range(4))
    wick = pairs[a, b] * pairs[c, d] - pairs[a, c] * pairs[b, d] + pairs[a, d] * pairs[b, c]
    means[here] = wick
    return Expectations.exact(means)
