"""One data set's way from the parameters to the means that it recorded.

p  →  inputs: θ = β·μ on the Pauli strings, and readout rates  →  true means  →  recorded means
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, eye_array, kron, vstack

from hpc_mlehl.arrays import Floats, Mask
from hpc_mlehl.experiments.experiment import Conditions, Experiment
from hpc_mlehl.experiments.observables import Breadth
from hpc_mlehl.measurements.correction import expressed_in
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.measurements.noise import is_noisy
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.registry import method_for
from hpc_mlehl.model.forward import Evaluation
from hpc_mlehl.model.misreading import Misreading
from hpc_mlehl.model.weighing import weighing_of
from hpc_mlehl.parallel.team import Team

_PSEUDO_SHOTS = 2.0


def options_for(options: FitOptions, state: str) -> FitOptions:
    """Where states are mixed, --engine is for those that have it."""
    engines = method_for(state, "newton", "auto").engines(state)
    engine = options.engine if options.engine in engines else "auto"
    return options.model_copy(update={"state": state, "engine": engine})


def breadth_for(experiment: Experiment, options: FitOptions, state: str) -> Breadth:
    """Which strings the forward model of this kind of state can give."""
    options = options_for(options, state)
    return method_for(state, "newton", options.engine).breadth(experiment, options)


def decaying_strings(experiment: Experiment) -> Mask:
    return np.asarray((1.0 - experiment.decaying) @ abs(experiment.terms.operators.factors) == 0)


class Branch:
    """Its θ has the strings of H; if those vary in time, for one node after another."""

    def __init__(
        self, team: Team, experiment: Experiment, conditions: Conditions, data: Measurements
    ) -> None:
        self.conditions, self.data, terms = conditions, data, experiment.terms.operators
        evolution = conditions.evolution
        self.weighing = weighing_of(team, data, experiment.graph, is_pure=evolution is not None)
        self.nodes = evolution.course.nodes if evolution else 1
        self.coefficients = evolution.coefficients if evolution else conditions.coefficients
        self._factors = terms.factors
        if self.nodes > 1:
            self._factors = csr_array(kron(eye_array(self.nodes), terms.factors, "csr"))
        observed, measured = self.weighing.observed, self.weighing.target
        if is_noisy(data):  # an outcome that was never seen would suggest an infinite θ
            measured = measured / (1 + _PSEUDO_SHOTS * self.weighing.freedom / self.weighing.shots)
        lacking = [] if evolution else np.flatnonzero(expressed_in(observed, terms)[1]).tolist()
        self.unmeasured = experiment.terms.labels[lacking[0]] if lacking else None
        self._misreading = None
        if conditions.flips is not None:
            self._misreading = Misreading(observed, experiment.sites.sites)
            measured = expressed_in(observed, self._misreading.needed)[0] @ measured
            observed = self._misreading.needed
        self.observed, self.measured = observed, measured  # whose true means a model has to give
        self.counted = np.ones(len(self.weighing.target), bool)  # the weighing's means that count

    @property
    def time(self) -> float:
        return self.conditions.entry.time or 0.0

    @property
    def is_read_truly(self) -> bool:
        return self._misreading is None

    @property
    def fixes_theta(self) -> bool:
        """The means of a Gibbs state's own terms do, if they are read as they are."""
        thermal = self.conditions.entry.state == "gibbs"
        return thermal and self.unmeasured is None and self.is_read_truly

    def beta(self, parameters: Floats) -> float:
        return float(self.conditions.beta.coefficients(parameters)[0])

    def theta(self, parameters: Floats) -> Floats:
        with np.errstate(all="ignore"):
            strings = self.coefficients.coefficients(parameters) @ self._factors
            return np.asarray(self.beta(parameters) * strings)

    def flips(self, parameters: Floats) -> Floats:
        own = self.conditions.flips
        return np.empty(0) if own is None else own.coefficients(parameters)

    def inputs(self, parameters: Floats) -> Floats:
        return np.append(self.theta(parameters), self.flips(parameters))

    def theta_slopes(self, parameters: Floats) -> csr_array:
        """(string, parameter)."""
        own, strings = self.coefficients, self._factors.T
        if self.conditions.evolution:
            return csr_array(strings @ own.jacobian(parameters))
        of_beta = csr_array((strings @ own.coefficients(parameters))[:, None])
        of_terms = self.beta(parameters) * (strings @ own.jacobian(parameters))
        return csr_array(of_terms + of_beta @ self.conditions.beta.jacobian(parameters))

    def input_slopes(self, parameters: Floats) -> csr_array:
        slopes, flips = self.theta_slopes(parameters), self.conditions.flips
        return slopes if flips is None else vstack([slopes, flips.jacobian(parameters)], "csr")

    def recorded(self, parameters: Floats, true: Evaluation) -> Evaluation:
        if self._misreading is None:
            return true
        matrix, constants = self._misreading.affine(self.flips(parameters))
        return replace(read := true.read(matrix), means=read.means + constants)

    def recorded_slopes(self, parameters: Floats, true: csr_array, true_means: Floats) -> csr_array:
        """J, of shape (recorded mean, parameter)."""
        if self._misreading is None or self.conditions.flips is None:
            return true
        flips = self.flips(parameters)
        of_rates = self._misreading.slopes(flips, true_means)
        of_rates = of_rates @ self.conditions.flips.jacobian(parameters)
        return csr_array(self._misreading.affine(flips)[0] @ true + of_rates)
