"""`--method cm` as a run of a single step."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.checkpointed import checkpointed
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.noise import is_noisy
from hpc_mlehl.methods.correlation.commutators import constraints, null_vector, positions
from hpc_mlehl.methods.learner import UNSCALED, uncut
from hpc_mlehl.methods.state import FitState, Report, default_tol
from hpc_mlehl.methods.task import Task
from hpc_mlehl.model.error_budget import ErrorBudget
from hpc_mlehl.model.error_norm import ErrorNorm
from hpc_mlehl.model.statistics.findings import Findings
from hpc_mlehl.operators.families import patterns, translates
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import parse_operators

_MOST_COEFFICIENTS = 3000  # the singular value decomposition is dense
_WIDEST_TERM, _WIDEST_PROBE = 8, 3


@checkpointed("correlation matrix")
@dataclass(frozen=True, kw_only=True)
class CorrelationState(FitState[None]):
    scatter: float = 0.0  # see `NullVector`


class CorrelationLearner:
    """The `Learner` that takes the coefficients from the null vector of ⟨i[probe, term]⟩."""

    def __init__(self, task: Task) -> None:
        data, terms, self._ties = task.data, task.terms.operators, task.ties
        self._data, self._settings, self._fixed = data, task.options, task.fixed
        self._first, self._sites = data.operators.extent
        if (
            terms.arrangement.ring
            or terms.strings.width.max() > _WIDEST_TERM
            or self._ties.count > _MOST_COEFFICIENTS
        ):
            raise InputError(
                f"--method cm takes an open chain with up to {_MOST_COEFFICIENTS} coefficients, "
                f"of terms on up to {_WIDEST_TERM} sites"
            )
        terms = terms.combined(self._ties.jacobian().T)
        single = np.flatnonzero(np.diff(data.operators.factors.indptr) == 1)
        known = data.operators.take(single)
        means = (data.means[single] - known.constants) / known.factors.data
        labels = translates(patterns(_WIDEST_PROBE), range(self._first, self._first + self._sites))
        probes = parse_operators(labels).strings
        matrix, lacking = constraints(probes, terms.strings, known.terms, means)
        if matrix.shape[0] < max(len(terms) - 1, 1):
            raise _shortage(matrix.shape[0], len(terms), replace(terms, strings=lacking))
        self._norms = terms.norms
        self._matrix = (matrix @ terms.normalised().factors.T).toarray()
        # The sign of H is the one that gives the data a negative energy.
        found = positions(terms.strings, known.terms)
        self._energies = terms.normalised().factors @ np.where(found < 0, 0.0, means[found])

    def begin(self) -> CorrelationState:
        return CorrelationState(trial=np.zeros(len(self._norms)), best=np.zeros(len(self._norms)))

    def advance(self, state: CorrelationState) -> CorrelationState:
        found, noisy = null_vector(self._matrix), is_noisy(self._data)
        theta = found.direction * (-1 if found.direction @ self._energies > 0 else 1)
        # Under shot noise the misfit is statistical, which --tol is not about.
        coefficients = self.coefficients(theta)
        gain = ErrorNorm(coefficients, self._fixed).of_length(float(np.linalg.norm(coefficients)))
        errors = ErrorBudget(
            iteration=0.0 if noisy else gain * found.scatter, rounding=gain * found.rounding
        )
        tol = self._settings.tol or default_tol(0.0)
        report = Report(0, np.nan, errors, None, 0, tol)
        state = replace(state, iteration=1, trial=theta, best=theta, scatter=found.scatter)
        state = replace(state, best_report=report, last_report=report)
        if errors.total <= tol:
            return replace(state, status="converged")
        return replace(state, status="stalled", cause="constraints")

    def coefficients(self, theta: Floats) -> Floats:
        coefficients = self._ties.coefficients(theta / self._norms)
        return np.asarray(coefficients / max(np.sqrt(np.mean(coefficients**2)), 1e-300))

    def describe(self, state: CorrelationState) -> dict[str, Any]:
        return {**UNSCALED, **uncut("none", self._sites), "constraints": len(self._matrix)}

    def assess(self, state: CorrelationState) -> Findings:
        noisy = is_noisy(self._data)
        summary = {"statistical_error": state.scatter} if noisy and state.scatter > 1e-12 else {}
        return Findings(np.full(len(self._data), np.nan), summary=summary)


def _shortage(rows: int, unknowns: int, lacking: Operators) -> InputError:
    narrowest = lacking.strings[np.argsort(lacking.strings.width, kind="stable")[:1]]
    products = replace(lacking, strings=narrowest).products()
    example = "".join(", such as " + " ".join(map("{}{}".format, *p)) for p in products)
    return InputError(
        f"--method cm has {rows} constraints for {unknowns} coefficients: it needs the means "
        f"of operators wider than the terms{example}. Measure all 3-local or 4-local strings "
        "and name the terms with --ansatz, or use --method newton"
    )
