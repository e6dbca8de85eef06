"""The outcome of a run, and the learned Hamiltonian in the forms of other libraries."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.measurements.formats.tables import Table
from hpc_mlehl.methods.method import PREDICTION_TOL, Method, Predictor
from hpc_mlehl.methods.registry import method_for
from hpc_mlehl.operators.sparse import PauliSum
from hpc_mlehl.storage.record import Checkpoint

_MOST_SPARSE_SITES, _MOST_DIAGONALISED_SITES = 24, 12


def method_of(checkpoint: Checkpoint[Any]) -> Method:
    return method_for(*(checkpoint.settings[name] for name in ("state", "method", "engine")))


@dataclass(frozen=True)
class Result:
    """The learned Hamiltonian H = Σ `coefficients[i]` · `operators[i]`, and how far to trust it.

    Attributes
    ----------
    status : str
        Check it first: only "converged" means that the tolerance is met. The others are
        "max_iterations", "stalled", "unbounded", "interrupted" and "running".
    operators : list of str
        The terms, as they were written in the data or the ansatz.
    coefficients : ndarray of shape (terms,)
        In the unit of energy in which β or the term in `fix` was given. Without either they are
        those of βH, or, for a ground state, have a root mean square of 1.
    stderr : ndarray of shape (terms,), or None
        One standard error, in the same unit. None for exact data, and where a warning says why.
    summary : dict
        What `summary.json` holds.
    history : dict of ndarray of shape (iterations + 1,)
        Each quantity over the iterations; thinned past 1024 of them.
    """

    status: str
    operators: list[str] = field(repr=False)
    coefficients: Floats
    stderr: Floats | None
    summary: dict[str, Any] = field(repr=False)
    history: dict[str, Floats] = field(repr=False)
    _method: Method = field(repr=False)
    _load_terms: Callable[[], Terms] = field(repr=False)  # parsing millions takes a while
    _sites: Ints = field(repr=False)
    _predictor: Predictor | None = field(repr=False)  # see `Method.predictor`

    @classmethod
    def of(
        cls,
        checkpoint: Checkpoint[Any],
        labels: list[str],
        coefficients: Floats,
        stderr: Floats | None,
        load_terms: Callable[[], Terms],
        sites: Ints,
        predictor: Predictor | None,
    ) -> "Result":
        public = labels, coefficients, stderr, checkpoint.summary, checkpoint.history
        method = method_of(checkpoint)
        return cls(checkpoint.state.status, *public, method, load_terms, sites, predictor)

    @cached_property
    def _terms(self) -> Terms:
        return self._load_terms()

    @property
    def converged(self) -> bool:
        """Whether the estimate of all numerical errors is within the tolerance."""
        return self.status == "converged"

    @property
    def iterations(self) -> int:
        """The updates after the first estimate, over all jobs of the run."""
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
        """`entropy` and `purity`; neither for a large system, or a fit that fixes no state."""
        if "purity" in self.summary or len(self._sites) > _MOST_DIAGONALISED_SITES:
            return self.summary
        weights = self._method.populations(self._pauli_sum(None), self._sites, self.summary)
        if weights is None:
            return {}
        weights = weights[weights > 0] / weights.sum()
        entropy = -weights @ np.log(np.maximum(weights, 1e-300))
        return {"entropy": float(entropy) + 0.0, "purity": float(weights @ weights)}

    @property
    def warnings(self) -> list[str]:
        """All that the run warned of, as in `summary.json`."""
        return list(self.summary["warnings"])

    def predict(self, operators: Sequence[str], tol: float = PREDICTION_TOL) -> Floats:
        """The means of any operators in the learned state.

        Parameters
        ----------
        operators : sequence of str
            Written as in a table of means, such as ``"X0 X3"``, on the Hamiltonian's sites. After
            a fit by clusters, only those that a cluster holds.
        tol : float
            The wanted error of each Pauli string's mean. After a fit by clusters, the accuracy is
            that of the fit instead.

        Returns
        -------
        ndarray of shape (len(operators),)
        """
        labels = Table.of_arrays("the operators to predict", operators, {}).columns["operator"]
        if self._predictor is not None:
            return self._predictor(labels, tol)
        return self._method.predict(self._terms, self.coefficients, self.summary, labels, tol)

    def to_sparse(self, sites: Sequence[int] | None = None) -> csr_array:
        """H as a SciPy matrix, with the first site the most significant bit.

        Parameters
        ----------
        sites : sequence of int, optional
            Takes just these sites, in this order: `result.sites` leaves out the unused ones. By
            default, all from 0 to the last.

        Returns
        -------
        scipy.sparse.csr_array of shape (2**sites, 2**sites)
            In the unit of `coefficients`, for 24 sites at most.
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
        """H as a `qiskit.quantum_info.SparsePauliOp`, with site k on qubit k. Needs Qiskit.

        Parameters
        ----------
        sites : sequence of int, optional
            As for `to_sparse`.
        """
        from qiskit.quantum_info import SparsePauliOp

        hamiltonian = self._pauli_sum(sites)
        pairs = zip(hamiltonian.products, hamiltonian.coefficients, strict=True)
        terms = [(*product, coefficient) for product, coefficient in pairs]
        return SparsePauliOp.from_sparse_list(terms, num_qubits=hamiltonian.sites)

    def to_tenpy(self, sites: Sequence[int] | None = None) -> Any:
        """H, less any constant, as a TeNPy model on spin-1/2 sites.

        It has `H_MPO`, and `H_bond` too if all terms join nearest neighbours.

        Parameters
        ----------
        sites : sequence of int, optional
            As for `to_sparse`.
        """
        from hpc_mlehl.engines.tenpy_models import model_of

        return model_of(self._pauli_sum(sites))

    def _pauli_sum(self, sites: Sequence[int] | None) -> PauliSum:
        hamiltonian = PauliSum.of(self._terms.operators, self.coefficients)
        return hamiltonian if sites is None else hamiltonian.on(sites)

    def _figure(self, name: str) -> float | None:
        value = self.summary.get(name)
        return None if value is None else float(value)
