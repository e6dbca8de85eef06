"""Two engines and a method, written as someone outside the package would write them.

As a script, it registers them and is the command.
"""

from functools import reduce

import numpy as np
import reference
import scipy.linalg

from hpc_mlehl.engines.ground.levels import Levels
from hpc_mlehl.engines.ground.registry import PURE_ENGINES, GroundEngine
from hpc_mlehl.engines.thermal import THERMAL_ENGINES, Expectations, ThermalEngine
from hpc_mlehl.methods.method import Method
from hpc_mlehl.methods.registry import METHODS
from hpc_mlehl.model.forward import Evaluation, ForwardModel

SITES, TIME = 4, 0.6
_SPINS = [(0.4, 0.3), (1.9, 2.0), (1.1, -1.2), (2.5, 4.0)]  # polar and azimuthal angles
START = reduce(np.kron, [[np.cos(a / 2), np.exp(1j * b) * np.sin(a / 2)] for a, b in _SPINS])


def matrices(products, factors, sites=SITES):
    labels = [" ".join(map("{}{}".format, *product)) for product in products]
    return np.tensordot(factors.toarray(), [reference.matrix(text, sites) for text in labels], 1)


def gibbs_by_expm(hamiltonian, precision):
    rows = hamiltonian.strings.letters_on(np.arange(hamiltonian.sites))
    strings = np.array([reduce(np.kron, [reference.SIGMA["IXYZ"[k]] for k in row]) for row in rows])
    rho = scipy.linalg.expm(-np.tensordot(hamiltonian.coefficients, strings, 1))
    return Expectations.exact(np.einsum("aij,ji->a", strings, rho / rho.trace()).real)


class AllLevels:
    def __init__(self, system):
        self.operators = matrices(system.products, system.factors, system.sites)

    def levels(self, theta, request):
        energies, vectors = np.linalg.eigh(np.tensordot(theta, self.operators, 1))
        elements, nothing = vectors.conj().T @ self.operators @ vectors, np.zeros((len(theta),) * 2)
        return Levels(energies, elements, np.inf, lambda weights: nothing, False, 1e-15)


class TaylorQuench(ForwardModel):
    """The means in exp(−iHt)|START⟩. Its accuracy is the order of the exponential's series."""

    engine, orders, steepness = "taylor", (4, 40), 1.0

    def __init__(self, target):
        self.terms, self.observables = (
            matrices(own.products(), own.factors) for own in (target.strings, target.observed)
        )

    def first_accuracy(self):
        return self.orders[0]

    def evaluate(self, coefficients, order):
        means = self.means(coefficients, order)
        return Evaluation(means, {"taylor": 2 * (self.means(coefficients, order + 2) - means)})

    def slopes(self, coefficients, directions, order):
        shifts = 1e-5 * directions.toarray()
        up, down = ([self.means(coefficients + s * d, order) for d in shifts] for s in (1, -1))
        return self.steepness * np.subtract(up, down).T / 2e-5

    def refined(self, order, errors, goal):
        return min(order + 2, self.orders[1]) if errors["taylor"] > goal else order

    def means(self, coefficients, order):
        generator, state = -1j * TIME * np.tensordot(coefficients, self.terms, 1), START
        for k in range(order, 0, -1):
            state = START + generator @ state / k
        return (self.observables @ state @ state.conj()).real / (state @ state.conj()).real


class Quench(Method):
    states = ("toy-quench",)

    def model(self, team, target, options):
        return TaylorQuench(target)


def evolved(terms, time=TIME):
    """The density matrix, by a means of its own."""
    state = scipy.linalg.expm(-1j * time * reference.hamiltonian(terms, SITES)) @ START
    return np.outer(state, state.conj())


def register():
    THERMAL_ENGINES["expm"] = ThermalEngine("toys:gibbs_by_expm", diagonalises=True)
    PURE_ENGINES["all-levels"] = GroundEngine("toys:AllLevels")
    METHODS.append("toys:Quench")


def unregister():
    del THERMAL_ENGINES["expm"], PURE_ENGINES["all-levels"]
    METHODS.remove("toys:Quench")


if __name__ == "__main__":
    from hpc_mlehl.cli.main import main

    register()
    main()
