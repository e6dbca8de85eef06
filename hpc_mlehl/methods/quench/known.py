"""Quenches under a Hamiltonian that is known, as it is to a simulation or a prediction."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_mlehl.arrays import Floats, first_rows, numbered
from hpc_mlehl.errors import InputError
from hpc_mlehl.experiments.description import QUENCH
from hpc_mlehl.experiments.experiment import Evolution, Experiment
from hpc_mlehl.experiments.pulses import SMOOTH_DEGREE
from hpc_mlehl.methods.gauss_newton.prediction import known_target
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.quench.method import Quenches
from hpc_mlehl.methods.quench.system import Drive, QuenchedSystem
from hpc_mlehl.model.forward import Quench, Target
from hpc_mlehl.model.parameters import Parametrisation, PartlyHeld
from hpc_mlehl.model.refining import evaluated_within
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team

_LARGEST_TURN = 1e4  # radians; the list of the steps alone then takes hundreds of megabytes


def at_values(own: Parametrisation, values: Floats) -> Floats:
    """`values` are those of all parameters, also of the held ones."""
    assert isinstance(own, PartlyHeld)
    return own.whole.coefficients(values)


class KnownQuenches:
    """Each start is evolved once for all its times. `values` are as for `at_values`."""

    def __init__(
        self, experiment: Experiment, evolutions: Sequence[Evolution], values: Floats
    ) -> None:
        terms = experiment.terms.operators
        courses = numbered([id(own.coefficients) for own in evolutions])
        leaders = [evolutions[k] for k in first_rows(courses).tolist()]
        nodes = np.concatenate([at_values(own.coefficients, values) for own in leaders])
        self.theta = np.ravel(nodes.reshape(-1, len(terms)) @ terms.factors)
        if not np.isfinite(self.theta).all():
            raise InputError("with these parameters, a coefficient is not finite at some time")
        each = zip(evolutions, courses.tolist(), strict=True)
        self._target: Target = replace(
            known_target(experiment, self.theta, terms),
            quenches=tuple(Quench(own.initial, own.time, course) for own, course in each),
            courses=tuple(own.course for own in leaders),
        )
        self.system = QuenchedSystem(self._target)
        for drive in self.system.drives:
            turn = self.system.strength(drive, self.theta) * drive.times[-1]
            if turn > _LARGEST_TURN:
                raise InputError(
                    f"by the time {drive.times[-1]:g} a spin turns by about {turn:.1g} radians, "
                    f"past the limit of {_LARGEST_TURN:g}; give times in the inverse of the "
                    "coefficients' unit"
                )

    def missed_controls(self, drive: Drive) -> float:
        """Relative, of coefficients that are no polynomials in time."""
        values = self.system.values(drive, self.theta)
        return drive.course.remainder(values) if drive.course.degree == SMOOTH_DEGREE else 0.0

    def means(
        self, team: Team, observed: Operators, tol: float, engine: str = "auto"
    ) -> tuple[Floats, Floats]:
        """(quench, string) of the `observed` operators' strings, and the error of each."""
        strings = Operators.of_strings(observed.strings, observed.arrangement)
        target = replace(self._target, observed=strings, measured=np.zeros(len(strings)))
        model = Quenches().model(team, target, FitOptions(state=QUENCH, engine=engine))
        found = evaluated_within(model, self.theta, tol)
        errors = found.total_error + found.floors.get("controls", 0.0)
        return found.means.reshape(-1, len(strings)), errors.reshape(-1, len(strings))
