"""The means of further operators in a fitted experiment's state, by its forward model."""

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError
from hpc_mlehl.experiments.experiment import Experiment
from hpc_mlehl.measurements import subsystem
from hpc_mlehl.measurements.correction import expressed_in
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.methods.gauss_newton.branch import breadth_for, decaying_strings, options_for
from hpc_mlehl.methods.gauss_newton.estimates import DataSetEstimates
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.registry import method_for
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.model.forward import Target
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
    if breadth_for(experiment, options, options.state) == "terms":
        weights, lacking = expressed_in(data.operators, wanted)
        if lacking.any() or found.fitted is None or found.flips.size:
            raise InputError(
                "a fit of parameters by clusters predicts only the means that it fitted"
            )
        return np.asarray(wanted.constants + weights @ (found.fitted - data.operators.constants))
    theta = found.beta * found.coefficients @ experiment.terms.operators.factors
    means = Team().perform(lambda team: _string_means(team, experiment, theta, wanted, options))
    return np.asarray(wanted.constants + wanted.factors @ means)


def _string_means(
    team: Team, experiment: Experiment, theta: Floats, wanted: Operators, options: FitOptions
) -> Floats:
    """Of the `wanted` operators' strings: to the tolerance, or as well as the model can."""
    terms, tol = experiment.terms.operators, options.tol or 0.0
    target = Target(
        strings=Operators.of_strings(terms.strings, terms.arrangement),
        decaying=decaying_strings(experiment),
        typical=theta,
        observed=Operators.of_strings(wanted.strings, wanted.arrangement),
        measured=np.zeros(len(wanted.strings)),
        unmeasured="a term",
        graph=experiment.graph,
        parameters=1,
    )
    model = method_for(options.state, "newton", "auto").model(team, target, options)
    accuracy = model.first_accuracy()
    while True:
        own = model.evaluate(theta, accuracy)
        sizes = {cause: float(abs(e).max()) for cause, e in {**own.errors, **own.bounds}.items()}
        errors = ErrorBudget(**sizes)
        finer = model.refined(accuracy, errors, _SHARE_OF_A_CAUSE * tol)
        if errors.total <= tol or finer == accuracy:
            return own.means
        accuracy = finer
