"""The outcome of a run."""

from dataclasses import dataclass, field
from typing import Any

from hpc_mlehl.arrays import Floats
from hpc_mlehl.storage.record import RunRecord


@dataclass(frozen=True)
class Result:
    """H = Σ `coefficients[i]` · `operators[i]`, and how far it can be trusted.

    Check `status` first: only "converged" means that the tolerance is met. `summary` holds what
    `summary.json` does, and `history` one array for each quantity, over the iterations.
    """

    status: str
    operators: list[str] = field(repr=False)
    coefficients: Floats
    stderr: Floats | None
    summary: dict[str, Any] = field(repr=False)
    history: dict[str, Floats] = field(repr=False)

    @classmethod
    def of(cls, record: RunRecord) -> "Result":
        status, summary = record.state.status, record.summary
        return cls(status, record.data.labels, record.coefficients, None, summary, record.history)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def iterations(self) -> int:
        return int(self.summary["iterations"])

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

    def _figure(self, name: str) -> float | None:
        value = self.summary.get(name)
        return None if value is None else float(value)
