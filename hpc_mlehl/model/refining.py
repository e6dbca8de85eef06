"""The means of a Hamiltonian that is known, from a forward model that is refined until they do."""

from typing import Any

from hpc_mlehl.arrays import Floats
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.model.forward import Evaluation, ForwardModel

_SHARE_OF_A_CAUSE = 0.25


def evaluated_within(model: ForwardModel[Any], theta: Floats, tol: float) -> Evaluation:
    """With each mean's error within the tolerance, or as well as the model can."""
    accuracy = model.first_accuracy()
    while True:
        own = model.evaluate(theta, accuracy)
        sizes = {cause: float(abs(e).max()) for cause, e in {**own.errors, **own.bounds}.items()}
        errors = ErrorBudget(**sizes)
        finer = model.refined(accuracy, errors, _SHARE_OF_A_CAUSE * tol)
        if errors.total <= tol or finer == accuracy:
            return own
        accuracy = finer
