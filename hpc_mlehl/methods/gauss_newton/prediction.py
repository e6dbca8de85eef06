"""The means of further operators in a fitted experiment's state, by its forward model."""

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError
from hpc_mlehl.experiments.experiment import Experiment
from hpc_mlehl.measurements import subsystem
from hpc_mlehl.measurements.correction import expressed_in
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.methods.gauss_newton.branch import decaying_strings, options_for
from hpc_mlehl.methods.gauss_newton.estimates import DataSetEstimates
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.registry import method_for
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.model.forward import ForwardModel, Target
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.parallel.team import Team

_SHARE_OF_A_CAUSE = 0.25


def predicted(
    experiment: Experiment,
    found: DataSetEstimates,
    data: Measurements,
    labels: list[str],
    options: FitOptions,
) -> Floats:
    """Under the first data set's conditions, as a perfect readout would find them."""
    wanted = parse_operators(labels, experiment.terms.operators.arrangement)
    if not subsystem.inside(wanted, experiment.sites.sites).all():
        raise InputError("the operators to predict should act on the Hamiltonian's sites only")
    options = options_for(options, experiment.description.data[0].state)
    if method_for(options.state, "newton", "auto").breadth(experiment, options) == "terms":
        weights, lacking = expressed_in(data.operators, wanted)
        if lacking.any() or found.fitted is None or found.flips.size:
            raise InputError(
                "a fit of parameters by clusters predicts only the means that it fitted"
            )
        return np.asarray(wanted.constants + weights @ (found.fitted - data.operators.constants))
    means = Team().perform(
        lambda team: true_means(team, experiment, found.beta * found.coefficients, wanted, options)
    )
    return means[0]


def true_means(
    team: Team, experiment: Experiment, coefficients: Floats, wanted: Operators, options: FitOptions
) -> tuple[Floats, float]:
    """In the state of these `coefficients` of βH, to the tolerance if possible; and their error."""
    terms, tol = experiment.terms.operators, options.tol or 0.0
    theta, observed = (
        coefficients @ terms.factors,
        Operators.of_strings(wanted.strings, wanted.arrangement),
    )
    strings, unknown = (
        Operators.of_strings(terms.strings, terms.arrangement),
        np.zeros(len(observed)),
    )
    target = Target(
        strings,
        decaying_strings(experiment),
        theta,
        observed,
        unknown,
        "a term",
        experiment.graph,
        1,
    )
    model: ForwardModel[object] = method_for(options.state, "newton", "auto").model(
        team, target, options
    )
    accuracy = model.first_accuracy()
    while True:
        own = model.evaluate(theta, accuracy)
        sizes = {cause: float(abs(e).max()) for cause, e in {**own.errors, **own.bounds}.items()}
        errors = ErrorBudget(**sizes)
        finer = model.refined(accuracy, errors, _SHARE_OF_A_CAUSE * tol)
        if errors.total <= tol or finer == accuracy:
            return wanted.constants + wanted.factors @ own.means, errors.total
        accuracy = finer
