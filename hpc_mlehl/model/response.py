"""The linear response that a model of Gibbs states offers to the fit and to its statistics.

C = −∂⟨O⟩/∂θ is the Kubo-Mori covariance of the operators, W the information that the shots carry
about their means, and Λ the precision of a prior. Each method multiplies every one of `rows`, and
the last `whitened` of them by a root of its matrix instead.
"""

from typing import Protocol, TypeVar

from hpc_mlehl.arrays import Floats


class InverseResponse(Protocol):
    """C⁻¹ at one θ."""

    @property
    def shortfall(self) -> float:
        """The factor by which it may be too small."""

    def solve(self, rows: Floats, whitened: int = 0) -> Floats: ...


class LocalCurvature(Protocol):
    """At one θ, where `solve` inverts C W C + Λ on the free operators, or without a W just C."""

    @property
    def diagonal(self) -> Floats:
        """Of that inverse."""

    def solve(self, rows: Floats) -> Floats: ...

    def apply_response(self, rows: Floats) -> Floats:
        """C times each row."""

    def assess(self, terms: Floats) -> Floats:
        """Rows with the `terms`' variances, and the operators' shares of the deviance's moments."""


class Curvature(InverseResponse, LocalCurvature, Protocol):
    """With what an iteration on patches needs besides, to follow its errors."""

    def apply_response(self, rows: Floats, whitened: int = 0) -> Floats: ...

    def invert_response(self, rows: Floats) -> Floats:
        """Roughly C⁻¹ times each row."""


C = TypeVar("C", bound=LocalCurvature)
