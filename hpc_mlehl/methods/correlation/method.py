"""`--method cm`: needs only that the state is steady, so it serves Gibbs and ground states."""

from typing import Any

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.methods.correlation.learner import CorrelationLearner
from hpc_mlehl.methods.gibbs.method import Gibbs
from hpc_mlehl.methods.ground.method import Ground
from hpc_mlehl.methods.method import Method, Shortfall
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.state import AnyState
from hpc_mlehl.methods.task import Task
from hpc_mlehl.parallel.team import Team

_OF_STATE: dict[str, Method] = {"gibbs": Gibbs(), "ground": Ground()}


class CorrelationMatrix(Method):
    states = _OF_STATE.keys()
    rules = ("cm",)
    finds_scale = False
    beside = "constraints"

    def learner(self, team: Team, task: Task, resumed: AnyState | None) -> CorrelationLearner:
        return CorrelationLearner(task)

    def check(self, options: FitOptions) -> None:
        """A command of the state's own method stays valid when only --method is changed."""
        _OF_STATE[options.state].check(options)

    def reasons(self, short: Shortfall) -> dict[str, str]:
        return {
            "constraints": f"the constraints fix H only to {short.error()}; they need wider "
            "operators, a complete ansatz or a lower temperature"
        }

    def means(
        self, terms: Terms, theta: Floats, acting: int, summary: dict[str, Any], tol: float
    ) -> Floats:
        if (own := _OF_STATE[summary["state"]]).finds_scale:
            raise InputError("--method cm does not find βH, so there is no state to predict from")
        return own.means(terms, theta, acting, summary, tol)
