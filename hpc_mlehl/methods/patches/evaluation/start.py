"""A start for the fit of a chain, and the response there, from the windows of each patch.

See `engines.dense.windows`. Every patch is expanded as an open chain, and gives its owned rows.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.dense.windows import (
    WIDEST_STRING,
    WIDEST_WINDOW,
    Band,
    NoFit,
    fit_windows,
)
from hpc_mlehl.methods.patches.evaluation.geometry import Geometry
from hpc_mlehl.methods.patches.evaluation.layout import Layout, default_size
from hpc_mlehl.methods.patches.evaluation.patch import Patch
from hpc_mlehl.methods.patches.evaluation.placement import Placement
from hpc_mlehl.operators.table import Operators

# A batch of windows should be long, to hide NumPy's overheads, yet leave a piece for many ranks.
_CORE_SITES, _LONGEST_CORE, _AMPLE_PIECES = 128, 512, 64
_FEWEST_SITES = 24
_SHORTFALL_PER_ERROR = 2.0


@dataclass(frozen=True)
class WindowInverse:
    """A `model.response.InverseResponse` whose rows the ranks hold until the next is built."""

    placement: Placement
    diagonal: Floats
    error: float  # relative, in the worst window

    @property
    def shortfall(self) -> float:
        return 1 + _SHORTFALL_PER_ERROR * self.error

    def solve(self, rows: Floats, whitened: int = 0) -> Floats:
        """Only the lengths of the `whitened` rows matter, which the diagonal's root gives too."""
        plain = len(rows) - whitened
        products = self.placement.run(_Multiply(plain, 1), rows[:plain])[0]
        return np.vstack([products, rows[plain:] * np.sqrt(abs(self.diagonal))])

    def variances(self, of_means: Floats) -> Floats:
        """Of θ, if the means have these and are independent."""
        return np.asarray(self.placement.run(_Multiply(1, 2), of_means[None])[0][0])


@dataclass(frozen=True)
class Start:
    theta: Floats
    error: float  # estimated and relative; infinite if no state has the means of some window
    ratio: float  # by which a further site lowers it
    inverse: WindowInverse
    response_error: float  # the root mean square over the patches of each one's worst


def start_layout(operators: Operators, geometry: Geometry) -> Layout | None:
    """None unless the operators are short Pauli strings on a chain that is not tiny."""
    strings = operators.factors.nnz == len(operators)
    if not strings or geometry.width > WIDEST_STRING or geometry.sites < _FEWEST_SITES:
        return None
    return window_layout(geometry)


def window_layout(geometry: Geometry) -> Layout:
    margin = WIDEST_WINDOW - 2
    core = min(max(geometry.sites // _AMPLE_PIECES, _CORE_SITES), _LONGEST_CORE)
    size = default_size(geometry.sites, margin, geometry.width, core)
    if geometry.ring:
        size = min(size + margin + geometry.width, geometry.sites - geometry.width)
    return geometry.laid_out(size, margin)


def start_on(placement: Placement, means: Floats, goal: float) -> Start:
    (theta, diagonal, *figures), worst = placement.run(_FitWindows(goal), means[None])
    error, ratio, response_error = (float(np.sqrt(np.mean(row**2))) for row in figures)
    inverse = WindowInverse(placement, diagonal, worst)
    return Start(theta, error if worst < np.inf else np.inf, ratio, inverse, response_error)


@dataclass(frozen=True)
class _FitWindows:
    goal: float
    movable: ClassVar[bool] = True
    kept_as: ClassVar[str] = "band"
    outputs: ClassVar[int] = 5

    def __call__(
        self, patch: Patch, vectors: Floats, kept: dict[str, Band]
    ) -> tuple[Floats, float]:
        factors, rows = patch.operators.factors, np.zeros((self.outputs, vectors.shape[1]))
        try:
            found = fit_windows(
                patch.operators.strings, vectors[0] @ factors, patch.sites, self.goal
            )
        except NoFit:
            return rows, np.inf
        kept[self.kept_as] = band = found.inverse_response
        rows[:2] = factors @ found.theta, band.diagonal[factors.indices]
        rows[2], rows[3], rows[4] = found.error, found.ratio, found.response_error
        return rows * patch.owned, found.response_error


@dataclass(frozen=True)
class _Multiply:
    outputs: int
    power: int  # of the matrix's entries
    movable: ClassVar[bool] = False

    def __call__(
        self, patch: Patch, vectors: Floats, kept: dict[str, Band]
    ) -> tuple[Floats, float]:
        factors, band = patch.operators.factors, kept[_FitWindows.kept_as]
        strings, signs = factors.indices, factors.data**self.power
        rows = np.empty_like(vectors)
        rows[:, strings] = vectors * signs
        return band.times(rows, self.power)[:, strings] * (signs * patch.owned), 0.0
