"""Quenches by SciPy's solvers, and by a closed form. They share no code with the package."""

from functools import reduce

import numpy as np
import reference
from scipy.integrate import solve_ivp
from scipy.linalg import expm

KETS = {"0": [1, 0], "1": [0, 1], "+": [1, 1], "-": [1, -1], "r": [1, 1j], "l": [1, -1j]}


def evolved(terms, letters, time, ramped=None, ramp=None):
    """The density matrix. The terms `ramped` are multiplied by `ramp(t)`."""
    sites = len(letters)
    ket = reduce(np.kron, [np.array(KETS[letter], complex) for letter in letters])
    ket, constant = ket / np.linalg.norm(ket), reference.hamiltonian(terms, sites)
    if ramped is None:
        ket = expm(-1j * time * constant) @ ket
    elif time:
        varying = reference.hamiltonian(ramped, sites)
        ket = solve_ivp(
            lambda t, own: -1j * (constant + ramp(t) * varying) @ own,
            (0, time),
            ket,
            "DOP853",
            rtol=1e-12,
            atol=1e-12,
        ).y[:, -1]
    return np.outer(ket, ket.conj())


def uniform(sites, **patterns):
    """The terms of an open chain, as from ZZ=0.7, X=0.2."""
    return {
        label: value
        for pattern, value in patterns.items()
        for label in reference.translates(sites, pattern)
    }


def ising_x(time, coupling, field, neighbours):
    """⟨X⟩ of a site, from |+…+⟩ under coupling · ZZ + field · Z."""
    return np.cos(2 * field * time) * np.cos(2 * coupling * time) ** np.asarray(neighbours)
