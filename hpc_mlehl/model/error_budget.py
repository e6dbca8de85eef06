"""The numerical error of a result, by its causes."""

from collections.abc import Iterator, Mapping

from hpc_mlehl.checkpointed import checkpointed

ESTIMATE_SLACK = 3.0  # a true error may be this many times its estimate

# Released summaries and histories list these for every method, so they stand first, if only as 0.
_ALWAYS_LISTED = (
    "iteration",
    "trotter",
    "truncation",
    "cutoff",
    "rounding",
    "degeneracy",  # from treating low levels as one ground space
    "expansion",  # from the clusters that were left out
    "distant",  # from correlations that reach further than any piece of the system
)


@checkpointed("error budget")
class ErrorBudget(Mapping[str, float]):
    """The relative error of the coefficient vector, by causes that a method names as it likes."""

    def __init__(self, **errors: float) -> None:
        self._errors = dict.fromkeys(_ALWAYS_LISTED, 0.0) | errors

    def __getitem__(self, cause: str) -> float:
        return self._errors[cause]

    def __iter__(self) -> Iterator[str]:
        return iter(self._errors)

    def __len__(self) -> int:
        return len(self._errors)

    def __add__(self, other: "ErrorBudget") -> "ErrorBudget":
        return self.replaced(**{cause: self.get(cause, 0) + other[cause] for cause in other})

    def replaced(self, **errors: float) -> "ErrorBudget":
        return ErrorBudget(**self._errors | errors)

    @property
    def total(self) -> float:
        return float(sum(self._errors.values()))

    @property
    def evaluation(self) -> float:
        """All that more iterations would not lower."""
        return self.replaced(iteration=0.0).total
