"""What a rank does with one patch. A job is small, and is sent to all ranks with its vectors."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.engines import response
from hpc_mlehl.engines.base import EngineName, Expectations, Precision, load_engine
from hpc_mlehl.patches.patch import Patch

Whiteners = dict[int, response.Whitener]  # by patch number; all that a rank remembers


class Job(Protocol):
    part: ClassVar[str]  # names the layout that it runs on, and where its time is booked

    @property
    def outputs(self) -> int: ...

    def __call__(self, patch: Patch, vectors: Floats, kept: Whiteners, /) -> tuple[Floats, float]:
        """Rows over the patch's operators, to be summed over patches, and a figure to maximise."""


@dataclass(frozen=True)
class Evaluate:
    """Means and their errors for the owned operators, and a second opinion just past the seams."""

    engine: EngineName
    precision: Precision
    seam: int
    part: ClassVar[str] = "engine"
    outputs: ClassVar[int] = 5

    def __call__(self, patch: Patch, vectors: Floats, _: Whiteners) -> tuple[Floats, float]:
        hamiltonian = patch.hamiltonian(vectors[0])
        if hamiltonian.coefficients.any():
            found = load_engine(self.engine)(hamiltonian, self.precision)
        else:
            found = Expectations.exact(np.zeros(len(hamiltonian.strings)))
        factors, owned = patch.operators.factors, patch.owned
        means = factors @ found.means
        truncation = np.maximum.reduceat(
            found.truncation_error[factors.indices], factors.indptr[:-1]
        )
        foreign = patch.near_core(self.seam) & ~owned
        own_rows = np.array([means, factors @ found.trotter_error, truncation]) * owned
        return np.vstack([own_rows, means * foreign, foreign]), found.largest_bond


@dataclass(frozen=True)
class Linearise:
    """Build and keep the patch's rows of the preconditioner."""

    block: int  # sites that are whitened together; 0 for the exact response of a whole system
    memory: int  # sites before them that they are conditioned on
    part: ClassVar[str] = "preconditioner"
    outputs: ClassVar[int] = 0

    def __call__(self, patch: Patch, vectors: Floats, kept: Whiteners) -> tuple[Floats, float]:
        operators, hamiltonian = patch.operators, patch.hamiltonian(vectors[0])
        if self.block == 0:
            whitener = response.exact_whitener(hamiltonian, operators.factors)
        else:
            own = np.arange(*patch.core, self.block)
            edges = [own - self.memory, own, np.minimum(own + self.block, patch.core[1])]
            rows = np.searchsorted(operators.start, edges).T.tolist()
            windows = [(first, middle, end) for first, middle, end in rows if middle < end]
            starts = operators.strings.start[operators.factors.indices]
            spread = np.maximum.reduceat(starts, operators.factors.indptr[:-1]) - operators.start
            reach = self.block + self.memory - 1 + int(spread.max())
            whitener = response.purified_whitener(hamiltonian, operators.factors, windows, reach)
        kept[patch.number] = whitener
        return vectors[:0], whitener.shortfall


@dataclass(frozen=True)
class Respond:
    """Apply the patch's rows of the preconditioner."""

    outputs: int
    whitened: int
    part: ClassVar[str] = "preconditioner"

    def __call__(self, patch: Patch, vectors: Floats, kept: Whiteners) -> tuple[Floats, float]:
        return kept[patch.number].respond(vectors, self.whitened), 0.0
