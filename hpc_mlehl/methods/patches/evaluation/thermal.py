"""Means in the Gibbs state of a known Hamiltonian, refined until they meet a wanted error."""

from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.thermal import PatchedExpectations
from hpc_mlehl.methods.patches.evaluation.accuracy import Accuracy, AccuracyLimits
from hpc_mlehl.methods.patches.evaluation.chain import PatchedChain
from hpc_mlehl.methods.patches.evaluation.geometry import Geometry
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team


@dataclass(frozen=True)
class Means:
    values: Floats
    error: float  # estimated: the largest in an operator of norm 1


def thermal_means(
    team: Team,
    operators: Operators,
    theta: Floats,
    cutting: tuple[Geometry, AccuracyLimits],
    wanted: float,
) -> Means:
    """Of traceless operators of norm 1, in any order, for βH = Σ θ·operator."""
    geometry, limits = cutting
    order = np.argsort(operators.start, kind="stable")
    chain = PatchedChain(team, operators.take(order), geometry)
    found, errors = refined(chain, theta[order], Accuracy(limits.min_cutoff), limits, wanted)
    return Means(found.means[np.argsort(order)], errors.total)


def refined(
    chain: PatchedChain, theta: Floats, accuracy: Accuracy, limits: AccuracyLimits, wanted: float
) -> tuple[PatchedExpectations, ErrorBudget]:
    """From this `accuracy` on. The errors are the largest in any mean."""
    while True:
        model = chain.folded if accuracy.folded else chain
        found = model.evaluate(theta, accuracy.precision(limits), accuracy.cutoff)
        errors = ErrorBudget(
            trotter=float(abs(found.trotter_error).max()),
            truncation=float(found.truncation_error.max()),
            cutoff=float(abs(found.cutoff_error).max()),
            rounding=1e-15,
            distant=float(model.way_round(theta).max(initial=0)),
        )
        floor = sum(accuracy.exhausted(errors, limits, found.largest_bond).values())
        if errors.total <= max(wanted, 2 * floor):
            return found, errors
        # Trotter, truncation, cut-off and rounding each get an equal share of the error.
        goal = max(wanted, floor) / 4
        folded = accuracy.folding(errors, goal, limits, found.largest_bond)
        accuracy = folded or accuracy.refined(errors, goal, limits)


def errors_of(found: PatchedExpectations, largest: ErrorBudget) -> Floats:
    """Of each mean. The cut-off's shows only at the seams, so all get its largest."""
    everywhere = largest["cutoff"] + largest["distant"]
    return np.asarray(abs(found.trotter_error) + found.truncation_error + everywhere)
