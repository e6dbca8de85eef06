"""The outcome of a run, and the learned Hamiltonian in the forms of other libraries."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.operators.sparse import PauliSum
from hpc_mlehl.runs.prediction import predict
from hpc_mlehl.storage.record import RunRecord

_MOST_SPARSE_SITES = 24


@dataclass(frozen=True)
class Result:
    """H = Σ `coefficients[i]` · `operators[i]`, and how far it can be trusted.

    Check `status` first: only "converged" means that the tolerance is met. `stderr` is None for
    data without statistics. `summary` holds what `summary.json` does, and `history` one array for
    each quantity, over the iterations.
    """

    status: str
    operators: list[str] = field(repr=False)
    coefficients: Floats
    stderr: Floats | None
    summary: dict[str, Any] = field(repr=False)
    history: dict[str, Floats] = field(repr=False)
    _terms: Terms = field(repr=False)

    @classmethod
    def of(cls, record: RunRecord) -> "Result":
        terms = Terms(record.terms.labels, record.terms.operators)
        numbers = record.coefficients, record.stderr, record.summary, record.history
        return cls(record.state.status, terms.labels, *numbers, terms)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def iterations(self) -> int:
        return int(self.summary["iterations"])

    @property
    def beta(self) -> float | None:
        """As given, or as found from a fixed coefficient."""
        return self._figure("beta")

    @property
    def relative_entropy(self) -> float | None:
        """M − M₀; None before the first evaluation."""
        return self._figure("relative_entropy")

    @property
    def estimated_error(self) -> float | None:
        """The numerical error of the coefficient vector, relative, from all causes together."""
        return self._figure("estimated_error")

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

    def predict(self, operators: Sequence[str], tol: float = 1e-6) -> Floats:
        """The means of any operators in the learned state; `tol` is on each Pauli string's."""
        if self.summary["method"] == "cm" and self.summary["state"] == "gibbs":
            raise InputError("--method cm does not find βH, so there is no state to predict from")
        pure, temperature = self.summary["state"] == "ground", 1 / (self.beta or 1.0)
        if pure:
            size = float(np.sqrt(np.mean(self.coefficients**2)))
            temperature = size * self.summary.get("ground_space", {}).get("temperature", 1e-8)
        return predict(self._terms, self.coefficients, temperature, pure, operators, tol)

    def to_sparse(self) -> csr_array:
        """H as a SciPy matrix, with site 0 the most significant bit."""
        hamiltonian = self._pauli_sum()
        if hamiltonian.sites > _MOST_SPARSE_SITES:
            raise InputError(
                f"a matrix is limited to {_MOST_SPARSE_SITES} sites, not {hamiltonian.sites}"
            )
        return hamiltonian.matrix()

    def to_qiskit(self) -> Any:
        """H as a `qiskit.quantum_info.SparsePauliOp`, with site k on qubit k. Needs Qiskit."""
        from qiskit.quantum_info import SparsePauliOp

        hamiltonian = self._pauli_sum()
        terms = [
            (*product, c)
            for product, c in zip(hamiltonian.products, hamiltonian.coefficients, strict=True)
        ]
        return SparsePauliOp.from_sparse_list(terms, num_qubits=hamiltonian.sites)

    def to_tenpy(self) -> Any:
        """H, less any constant, as a TeNPy model on spin-1/2 sites.

        It has `H_MPO`, and `H_bond` too if all terms join nearest neighbours.
        """
        from hpc_mlehl.engines.tenpy_models import model_of

        return model_of(self._pauli_sum())

    def _pauli_sum(self) -> PauliSum:
        operators = self._terms.operators
        products, coefficients = operators.products(), self.coefficients @ operators.factors
        if constant := float(self.coefficients @ operators.constants):
            products, coefficients = [*products, ("", [])], np.append(coefficients, constant)
        return PauliSum(
            1 + max(max(sites, default=0) for _, sites in products), products, coefficients
        )

    def _figure(self, name: str) -> float | None:
        value = self.summary.get(name)
        return None if value is None else float(value)
