"""Ties among operators that carry factors, against diagonalisation."""

import itertools

import numpy as np
import pytest
import reference
import support

from hpc_mlehl import learn, measurements_from_means
from hpc_mlehl.methods.task import Task
from hpc_mlehl.model.parameters import Ties
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.settings import Settings
from hpc_mlehl.runs.sources import prepared

FIELDS = {"X0": 0.7, "X1": -0.5, "X2": 0.9, "X3": 0.6, "Z0": 0.3}
J, FACTORS = 0.8, {"Z0 Z1": 1, "Z1 Z2": 0.5, "Z2 Z3": -2}
WRITTEN = ["Z0 Z1", "0.5 Z1 Z2", "-8*Sz2 Sz3"]
TERMS = FIELDS | {label: J * factor for label, factor in FACTORS.items()}


@pytest.mark.parametrize("shots", [None, 10**6])
@pytest.mark.parametrize(
    "options",
    [{"beta": 1}, {"beta": 1, "engine": "clusters"}, {"state": "ground", "fix": "Z1 Z2=0.4"}],
    ids=["gibbs", "gibbs by clusters", "ground"],
)
def test_tied_terms_keep_the_ratios_of_their_factors(tmp_path, options, shots):
    matrix = reference.hamiltonian(TERMS)
    ground = np.linalg.eigh(matrix)[1][:, 0]
    rho = np.outer(ground, ground.conj()) if "state" in options else reference.gibbs(TERMS, 1)
    data = measurements_from_means([*TERMS], reference.means(rho, TERMS), shots=shots)
    labels, ties = [*FIELDS, *WRITTEN], [""] * len(FIELDS) + ["J"] * len(WRITTEN)
    ansatz = support.write_table(tmp_path / "ansatz.csv", operator=labels, tie=ties)
    result = learn(data, ansatz=ansatz, tol=1e-6, **options)
    assert result.converged
    assert result.operators == labels
    assert len(set(result.coefficients[len(FIELDS) :])) == 1
    assert result.coefficients == pytest.approx([*FIELDS.values(), J, J, J], abs=1e-5)
    assert result.to_sparse().toarray() == pytest.approx(matrix, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"engine": "clusters"}, {"state": "ground"}, {"method": "cm"}],
    ids=["patches", "clusters", "ground", "correlation matrix"],
)
def test_every_method_takes_the_factors_from_the_parametrisation(options):
    """Here the terms are bare strings, and the weights belong to the `Ties`."""
    ground = np.linalg.eigh(reference.hamiltonian(TERMS))[1][:, 0]
    rho = np.outer(ground, ground.conj()) if "state" in options else reference.gibbs(TERMS, 1)
    shapes = ["".join(s) for n in (1, 2, 3, 4) for s in itertools.product("IXYZ", repeat=n)]
    shapes = [shape for shape in shapes if "I" not in shape[0] + shape[-1]]
    labels = reference.translates(4, *shapes) if "method" in options else [*TERMS]
    settings = Settings.checked({"ansatz": [*TERMS], "tol": 1e-6, **options})
    data, ansatz = prepared(measurements_from_means(labels, reference.means(rho, labels)), settings)
    ties = Ties(np.array([0, 1, 2, 3, 4, 5, 5, 5]), np.array([2, 1, 1, 1, -1, *FACTORS.values()]))

    def fit(team):
        learner = settings.fit_method.learner(team, Task(data, ansatz, ties, settings), None)
        state = learner.begin()
        while state.status == "running":
            state = learner.advance(state)
        return state.status, learner.coefficients(state.best)

    status, fitted = Team().perform(fit)
    true = np.array([*TERMS.values()])
    assert status == "converged"
    scale = 1 if settings.fit_method.finds_scale else np.sqrt(np.mean(true**2))
    assert fitted * scale == pytest.approx(true, abs=1e-5)
