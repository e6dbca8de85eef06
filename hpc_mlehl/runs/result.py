"""The outcome of a run, and the learned Hamiltonian in the forms of other libraries."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.methods.clusters.state import ClusterState
from hpc_mlehl.operators.sparse import PauliSum
from hpc_mlehl.runs import entropy
from hpc_mlehl.runs.prediction import predict, predict_by_clusters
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
    _load_terms: Callable[[], Terms] = field(repr=False)  # parsing millions takes a while
    _sites: Ints = field(repr=False)
    _predictor: Callable[[Sequence[str], float], Floats] | None = field(repr=False)  # of clusters

    @classmethod
    def of(cls, record: RunRecord) -> "Result":
        labels, state, predictor = record.terms.labels, record.state, None
        if isinstance(state, ClusterState):
            predictor = partial(predict_by_clusters, record.data, record.ansatz, state)
        numbers = record.coefficients, record.stderr, record.summary, record.history
        terms = partial(Terms, labels, record.terms.operators)
        return cls(state.status, labels, *numbers, terms, entropy.fitted_sites(record), predictor)

    @cached_property
    def _terms(self) -> Terms:
        return self._load_terms()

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
    def sites(self) -> list[int]:
        """The sites of the learned state, under the user's numbers."""
        return list(self._sites.tolist())

    @property
    def entropy(self) -> float | None:
        """−tr ρ log ρ of the learned state, in nats; None past 12 sites."""
        return self._mixedness.get("entropy")

    @property
    def purity(self) -> float | None:
        """tr ρ² of the learned state; None past 12 sites."""
        return self._mixedness.get("purity")

    @cached_property
    def _mixedness(self) -> dict[str, float]:
        if "purity" in self.summary or len(self._sites) > entropy.MOST_SITES:
            return self.summary
        return entropy.entropy_and_purity(self._pauli_sum(None), self._sites, self.summary)

    @property
    def warnings(self) -> list[str]:
        """All that the run warned of, as in `summary.json`."""
        return list(self.summary["warnings"])

    def predict(self, operators: Sequence[str], tol: float = 1e-6) -> Floats:
        """The means of any operators in the learned state; `tol` is on each Pauli string's.

        After a fit by clusters the operators must be local, and the accuracy is that of the fit.
        """
        if self._predictor is not None:
            return self._predictor(operators, tol)
        if self.summary["method"] == "cm" and self.summary["state"] == "gibbs":
            raise InputError("--method cm does not find βH, so there is no state to predict from")
        pure, temperature = self.summary["state"] == "ground", 1 / (self.beta or 1.0)
        if pure:
            size = float(np.sqrt(np.mean(self.coefficients**2)))
            temperature = size * self.summary.get("ground_space", {}).get("temperature", 1e-8)
        return predict(self._terms, self.coefficients, temperature, pure, operators, tol)

    def to_sparse(self, sites: Sequence[int] | None = None) -> csr_array:
        """H as a SciPy matrix, with site 0 the most significant bit.

        Every export counts the sites from 0, or takes just those in `sites`, in that order:
        `result.to_sparse(result.sites)` leaves out the unused ones.
        """
        hamiltonian = self._pauli_sum(sites)
        if hamiltonian.sites > _MOST_SPARSE_SITES:
            remedy = f"; result.to_sparse(result.sites) takes only the {len(self._sites)} in use"
            raise InputError(
                f"a matrix is limited to {_MOST_SPARSE_SITES} sites, not {hamiltonian.sites}"
                + (remedy if len(self._sites) <= _MOST_SPARSE_SITES else "")
            )
        return hamiltonian.matrix()

    def to_qiskit(self, sites: Sequence[int] | None = None) -> Any:
        """H as a `qiskit.quantum_info.SparsePauliOp`, with site k on qubit k. Needs Qiskit."""
        from qiskit.quantum_info import SparsePauliOp

        hamiltonian = self._pauli_sum(sites)
        pairs = zip(hamiltonian.products, hamiltonian.coefficients, strict=True)
        terms = [(*product, coefficient) for product, coefficient in pairs]
        return SparsePauliOp.from_sparse_list(terms, num_qubits=hamiltonian.sites)

    def to_tenpy(self, sites: Sequence[int] | None = None) -> Any:
        """H, less any constant, as a TeNPy model on spin-1/2 sites.

        It has `H_MPO`, and `H_bond` too if all terms join nearest neighbours.
        """
        from hpc_mlehl.engines.tenpy_models import model_of

        return model_of(self._pauli_sum(sites))

    def _pauli_sum(self, sites: Sequence[int] | None) -> PauliSum:
        hamiltonian = PauliSum.of(self._terms.operators, self.coefficients)
        return hamiltonian if sites is None else hamiltonian.on(sites)

    def _figure(self, name: str) -> float | None:
        value = self.summary.get(name)
        return None if value is None else float(value)
