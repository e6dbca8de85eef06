"""One data set's way from the parameters to the means that it recorded.

p  →  inputs: θ = β·μ on the Pauli strings, and readout rates  →  true means  →  recorded means
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from hpc_mlehl.arrays import Floats, Mask
from hpc_mlehl.experiments.experiment import Conditions, Experiment
from hpc_mlehl.experiments.observables import Breadth
from hpc_mlehl.measurements.correction import expressed_in
from hpc_mlehl.measurements.data import Measurements
from hpc_mlehl.measurements.noise import is_noisy
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.registry import method_for
from hpc_mlehl.model.forward import Evaluation, ForwardModel, Target
from hpc_mlehl.model.misreading import Misreading
from hpc_mlehl.model.weighing import weighing_of
from hpc_mlehl.operators.dependence import independent_expansion
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team

_UNIT_OF_A_RATE = 0.1
_PSEUDO_SHOTS = 2.0
_FEW_MAY_MOVE = 3.0  # times as far as the inputs typically have, before the slopes are stale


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
    def __init__(
        self,
        team: Team,
        experiment: Experiment,
        conditions: Conditions,
        data: Measurements,
        options: FitOptions,
    ) -> None:
        self.conditions, self.data, terms = conditions, data, experiment.terms.operators
        self._factors, self.weighing = terms.factors, weighing_of(team, data, experiment.graph)
        observed, measured = self.weighing.observed, self.weighing.target
        if is_noisy(data):  # an outcome that was never seen would suggest an infinite θ
            measured = measured / (1 + _PSEUDO_SHOTS * self.weighing.freedom / self.weighing.shots)
        lacking = np.flatnonzero(expressed_in(observed, terms)[1])
        self._misreading = None
        if conditions.flips is not None:
            self._misreading = Misreading(observed, experiment.sites.sites)
            measured = expressed_in(observed, self._misreading.needed)[0] @ measured
            observed = self._misreading.needed
        self.target = Target(
            strings=Operators.of_strings(terms.strings, terms.arrangement),
            decaying=decaying_strings(experiment),
            typical=np.nan_to_num(self.theta(experiment.parameters.typical), posinf=0, neginf=0),
            observed=observed,
            measured=measured,
            unmeasured=experiment.terms.labels[lacking[0]] if len(lacking) else None,
            graph=experiment.graph,
            parameters=len(experiment.parameters),
        )
        unseen = expressed_in(observed, self.target.strings)[1] & bool(len(lacking))
        self._is_hidden = unseen & ~self.target.decaying
        moving = abs(self.theta_slopes(experiment.parameters.typical)).sum(axis=1) != 0
        self._sees_what_moves = self._misreading is None and not (unseen & moving).any()
        options = options_for(options, conditions.entry.state)
        method = method_for(options.state, "newton", options.engine)
        self.model: ForwardModel[Any] = method.model(team, self.target, options)

    @cached_property
    def fixes_theta(self) -> bool:
        """The means of a Gibbs state's own terms do, if they are read as they are."""
        thermal = self.conditions.entry.state == "gibbs"
        return thermal and self.target.unmeasured is None and self._misreading is None

    @property
    def has_one_root(self) -> bool:
        """Whether no distant θ has the same means; only known terms may then be unmeasured."""
        return self.model.is_monotone and self._sees_what_moves

    def slopes_hold(self, anchor: Floats, point: Floats, strictness: float) -> bool:
        """Whether those that were taken at the anchor will do at the point."""
        stale, inputs, units = self.model.stale / strictness, self.inputs(point), self.units(point)
        # The means may be even in a term that is not measured, so its slopes grow with it.
        count = len(self._is_hidden)
        units[:count] = np.where(
            self._is_hidden, np.minimum(units, abs(inputs))[:count], units[:count]
        )
        changes = abs(inputs - self.inputs(anchor))
        moved = changes[changes > 0] / np.maximum(units[changes > 0], 1e-100)
        if len(moved) and max(np.sqrt(np.mean(moved**2)), moved.max() / _FEW_MAY_MOVE) > stale:
            return False
        slopes = self.input_slopes(point)
        turned = (slopes - self.input_slopes(anchor)).power(2).sum(axis=0)
        return bool((turned <= stale**2 * slopes.power(2).sum(axis=0)).all())

    def beta(self, parameters: Floats) -> float:
        return float(self.conditions.beta.coefficients(parameters)[0])

    def theta(self, parameters: Floats) -> Floats:
        with np.errstate(all="ignore"):
            strings = self.conditions.coefficients.coefficients(parameters) @ self._factors
            return np.asarray(self.beta(parameters) * strings)

    def flips(self, parameters: Floats) -> Floats:
        own = self.conditions.flips
        return np.empty(0) if own is None else own.coefficients(parameters)

    def inputs(self, parameters: Floats) -> Floats:
        return np.append(self.theta(parameters), self.flips(parameters))

    def is_possible(self, parameters: Floats) -> bool:
        flips = self.flips(parameters)
        sound = ((flips >= 0) & (flips < 0.5)).all() and self.beta(parameters) >= 0
        return bool(sound and np.isfinite(self.theta(parameters)).all())

    def units(self, parameters: Floats) -> Floats:
        """For each input, a change that makes the data clearly others."""
        theta, flips = self.theta(parameters), self.flips(parameters)
        return np.repeat([self.model.unit(theta), _UNIT_OF_A_RATE], [len(theta), len(flips)])

    def theta_slopes(self, parameters: Floats) -> csr_array:
        """(string, parameter)."""
        own, strings = self.conditions.coefficients, self._factors.T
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
        errors = {cause: matrix @ error for cause, error in true.errors.items()}
        bounds = {cause: abs(matrix) @ bound for cause, bound in true.bounds.items()}
        return replace(true, means=matrix @ true.means + constants, errors=errors, bounds=bounds)

    def slopes(self, parameters: Floats, accuracy: Any, true_means: Floats) -> csr_array:
        """J, of shape (recorded mean, parameter)."""
        slopes = self._true_slopes(parameters, accuracy)
        if self._misreading is None or self.conditions.flips is None:
            return slopes
        flips = self.flips(parameters)
        of_rates = self._misreading.slopes(flips, true_means)
        of_rates = of_rates @ self.conditions.flips.jacobian(parameters)
        return csr_array(self._misreading.affine(flips)[0] @ slopes + of_rates)

    def _true_slopes(self, parameters: Floats, accuracy: Any) -> csr_array:
        """The model is asked only for independent directions.

        So a change of the parameters that leaves θ as it is has no slope at all, however rough.
        """
        rows = csr_array(self.theta_slopes(parameters).T)
        rows.eliminate_zeros()
        lengths = np.diff(rows.indptr)
        acting = np.argsort(lengths, kind="stable")[np.count_nonzero(lengths == 0) :]
        if not len(acting):
            return csr_array((len(self.target.observed), len(parameters)))
        moves = replace(self.target.strings, factors=rows[acting], constants=np.zeros(len(acting)))
        independent, expansion = independent_expansion(moves)
        found = self.model.slopes(self.theta(parameters), rows[acting[independent]], accuracy)
        placed = expansion.T @ eye_array(len(parameters), format="csr")[acting]
        return csr_array(csr_array(found) @ placed)
