"""Jobs that need the response C itself, not only its inverse: general fits and error bars."""

from dataclasses import dataclass
from typing import ClassVar

from scipy.linalg import solve_triangular

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.response import information
from hpc_mlehl.engines.response.information import Information
from hpc_mlehl.methods.patches.evaluation.geometry import Windows
from hpc_mlehl.methods.patches.evaluation.jobs import Whiteners, whitener_of, windows_of
from hpc_mlehl.methods.patches.evaluation.patch import Patch

WHOLE_PATCH = "response of the whole patch"


@dataclass(frozen=True)
class BuildCurvature:
    """Keep the patch's response, and its rows of the inverse curvature's root."""

    windows: Windows
    movable: ClassVar[bool] = True
    kept_as: ClassVar[str] = "curvature"
    outputs: ClassVar[int] = 1

    def __call__(self, patch: Patch, vectors: Floats, kept: Whiteners) -> tuple[Floats, float]:
        theta, free, precision = vectors
        kept[WHOLE_PATCH] = whitener_of(patch, theta, self.windows, (0, patch.sites))
        windows = windows_of(patch, self.windows.squared, patch.core)
        kept[self.kept_as] = _information(patch, kept, free, precision).whitener(windows)
        diagonal = (kept[self.kept_as].dense(len(theta)) ** 2).sum(axis=0)
        return diagonal[None], kept[WHOLE_PATCH].shortfall


@dataclass(frozen=True)
class ApplyResponse:
    """The owned rows of C = G⁻¹G⁻ᵀ times each vector, or of G⁻¹ times the `whitened` ones."""

    outputs: int
    whitened: int
    movable: ClassVar[bool] = False

    def __call__(self, patch: Patch, vectors: Floats, kept: Whiteners) -> tuple[Floats, float]:
        root, plain = kept[WHOLE_PATCH].dense(vectors.shape[1]), self.outputs - self.whitened
        columns = vectors.T.copy()
        columns[:, :plain] = solve_triangular(root, columns[:, :plain], lower=True, trans="T")
        return solve_triangular(root, columns, lower=True).T * patch.owned, 0.0


@dataclass(frozen=True)
class Assess:
    """Variances of the owned terms, and the owned operators' shares of the deviance's moments."""

    movable: ClassVar[bool] = False
    outputs: ClassVar[int] = 3

    def __call__(self, patch: Patch, vectors: Floats, kept: Whiteners) -> tuple[Floats, float]:
        free, precision, terms = vectors
        local = _information(patch, kept, free, precision)
        rows = information.assess(local, patch.noise, terms, patch.operators.factors)
        return rows * patch.owned, 0.0


def _information(patch: Patch, kept: Whiteners, free: Floats, precision: Floats) -> Information:
    response = information.response_of(kept[WHOLE_PATCH], len(free))
    return Information(response, next(iter(patch.couplings), None), free > 0, precision)
