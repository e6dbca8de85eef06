"""What a new kind of state subclasses, to get the fit, its error bars and its test."""

from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar

from hpc_mlehl.methods.gauss_newton.learner import GaussNewtonLearner
from hpc_mlehl.methods.method import Method, Shortfall, refuse_unused
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.state import AnyState
from hpc_mlehl.methods.task import Task
from hpc_mlehl.model.data_set import DataSet
from hpc_mlehl.model.forward import ForwardModel
from hpc_mlehl.parallel.team import Team


class ForwardMethod(Method):
    """A subclass needs only `states` and `model`."""

    engine: ClassVar[str] = "exact"  # for the summary

    @abstractmethod
    def model(self, team: Team, task: Task, data_set: DataSet) -> ForwardModel[Any]: ...

    def learner(self, team: Team, task: Task, resumed: AnyState | None) -> GaussNewtonLearner:
        return GaussNewtonLearner(task, partial(self.model, team, task), self.engine)

    def check(self, options: FitOptions) -> None:
        """A forward model fixes the scale of H itself."""
        super().check(options)
        refuse_unused(options, "fix")

    def reasons(self, short: Shortfall) -> dict[str, str]:
        terms = ", ".join(short.entries.get("open_terms", []))
        return {
            cause: f"the {cause} error of {short.error(cause)}, cannot be lowered; raise --tol"
            for cause in short.report.errors
        } | {
            **super().reasons(short),
            "open": f"the data leave a combination of {terms} open; measure more, or tie terms",
            "misfit": "the closest fit misses the means by more than --tol explains: a term may be "
            "missing, or the fit rests in a false minimum",
            "unchecked": "no more was measured than is fitted, so another Hamiltonian may have the "
            "same means; measure more, or tie terms",
        }
