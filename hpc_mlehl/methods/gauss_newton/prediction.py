"""The means of further operators in a fitted experiment's state, by its forward model."""

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError
from hpc_mlehl.experiments.experiment import Experiment
from hpc_mlehl.measurements import subsystem
from hpc_mlehl.measurements.correction import expressed_in
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.methods.gauss_newton.branch import breadth_for, decaying_strings
from hpc_mlehl.methods.gauss_newton.estimates import DataSetEstimates
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.registry import method_for
from hpc_mlehl.model.forward import Target
from hpc_mlehl.model.refining import evaluated_within
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import parse_operators
from hpc_mlehl.parallel.team import Team


def predicted(
    experiment: Experiment,
    found: DataSetEstimates,
    data: Measurements,
    labels: list[str],
    options: FitOptions,
) -> Floats:
    """In a data set's state, which is the `options`' kind, as a perfect readout would find them."""
    wanted = operators_to_predict(experiment, labels)
    if breadth_for(experiment, options, options.state) == "terms":
        weights, lacking = expressed_in(data.operators, wanted)
        if lacking.any() or found.fitted is None or found.flips.size:
            raise InputError(
                "a fit of parameters by clusters predicts only the means that it fitted"
            )
        return np.asarray(wanted.constants + weights @ (found.fitted - data.operators.constants))
    theta = found.beta * found.coefficients @ experiment.terms.operators.factors
    target = known_target(experiment, theta, wanted)
    means = Team().perform(lambda team: _string_means(team, target, options))
    return np.asarray(wanted.constants + wanted.factors @ means)


def known_target(experiment: Experiment, theta: Floats, wanted: Operators) -> Target:
    """For the means of the `wanted` operators' strings, where nothing is to be fitted."""
    terms = experiment.terms.operators
    return Target(
        strings=Operators.of_strings(terms.strings, terms.arrangement),
        decaying=decaying_strings(experiment),
        typical=theta,
        observed=Operators.of_strings(wanted.strings, wanted.arrangement),
        measured=np.zeros(len(wanted.strings)),
        unmeasured="a term",
        graph=experiment.graph,
        parameters=1,
    )


def operators_to_predict(experiment: Experiment, labels: list[str]) -> Operators:
    wanted = parse_operators(labels, experiment.terms.operators.arrangement)
    if not subsystem.inside(wanted, experiment.sites.sites).all():
        raise InputError("the operators to predict should act on the Hamiltonian's sites only")
    return wanted


def _string_means(team: Team, target: Target, options: FitOptions) -> Floats:
    model = method_for(options.state, "newton", "auto").model(team, target, options)
    return evaluated_within(model, target.typical, options.tol or 0.0).means
