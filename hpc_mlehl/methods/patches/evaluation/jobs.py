"""What a rank does with one patch. A job is small, and is sent to all ranks with its vectors."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines.response import whitener as response
from hpc_mlehl.engines.thermal import Expectations, Precision, load_engine
from hpc_mlehl.methods.patches.evaluation.geometry import Windows
from hpc_mlehl.methods.patches.evaluation.patch import Patch

Whiteners = dict[str, response.Whitener]  # all that a rank remembers of a patch


@dataclass(frozen=True)
class Evaluate:
    """Means and their errors for the owned operators, and the means just past the seams."""

    engine: str
    precision: Precision
    seam: int
    movable: ClassVar[bool] = True
    outputs: ClassVar[int] = 5

    def __call__(self, patch: Patch, vectors: Floats, _: Whiteners) -> tuple[Floats, float]:
        hamiltonian = patch.hamiltonian(vectors[0])
        if hamiltonian.coefficients.any():
            found = load_engine(self.engine)(hamiltonian, self.precision)
        else:
            found = Expectations.exact(np.zeros(len(hamiltonian.strings)))
        factors, owned = patch.operators.factors, patch.owned
        means = factors @ found.means
        of_strings = found.truncation_error[factors.indices]
        truncation = np.maximum.reduceat(of_strings, factors.indptr[:-1])
        foreign = patch.near_core(self.seam) & ~owned
        own_rows = np.array([means, factors @ found.trotter_error, truncation]) * owned
        return np.vstack([own_rows, means * foreign, foreign]), found.largest_bond


@dataclass(frozen=True)
class Linearise:
    """Build and keep the patch's rows of the preconditioner."""

    windows: Windows
    movable: ClassVar[bool] = True
    kept_as: ClassVar[str] = "response"
    outputs: ClassVar[int] = 0

    def __call__(self, patch: Patch, vectors: Floats, kept: Whiteners) -> tuple[Floats, float]:
        kept[self.kept_as] = whitener_of(patch, vectors[0], self.windows, patch.core)
        return vectors[:0], kept[self.kept_as].shortfall


@dataclass(frozen=True)
class Respond:
    """Apply the patch's rows of a preconditioner."""

    outputs: int
    whitened: int
    kept_as: str
    movable: ClassVar[bool] = False

    def __call__(self, _: Patch, vectors: Floats, kept: Whiteners) -> tuple[Floats, float]:
        return kept[self.kept_as].respond(vectors, self.whitened), 0.0


def windows_of(patch: Patch, windows: Windows, sites: tuple[int, int]) -> list[response.Window]:
    """Per block of these sites, the rows where its memory starts, it starts, and it ends."""
    if windows.block == 0:
        return [(0, 0, len(patch.operators))]
    own = np.arange(*sites, windows.block)
    edges = [own - windows.memory, own, np.minimum(own + windows.block, sites[1])]
    rows = np.searchsorted(patch.operators.start, edges).T.tolist()
    return [(first, middle, end) for first, middle, end in rows if middle < end]


def whitener_of(
    patch: Patch, theta: Floats, windows: Windows, sites: tuple[int, int]
) -> response.Whitener:
    """The rows of G for the operators that start on these sites."""
    operators, hamiltonian = patch.operators, patch.hamiltonian(theta)
    if windows.block == 0:
        return response.exact_whitener(hamiltonian, operators.factors)
    last = np.maximum.reduceat(operators.terms.start, operators.factors.indptr[:-1])
    reach = windows.block + windows.memory - 1 + int((last - operators.start).max())
    rows = windows_of(patch, windows, sites)
    return response.purified_whitener(hamiltonian, operators.factors, rows, reach)
