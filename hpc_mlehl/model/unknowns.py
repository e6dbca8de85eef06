"""The parameters as directions in θ, for a fit that steps in θ itself.

Most parameters move one θ alone, and are local. The few that move several, far apart, are shared.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats
from hpc_mlehl.errors import InputError
from hpc_mlehl.model.basis import Basis

_MOST_SHARED_ENTRIES = 2 * 10**8  # each shared parameter costs a few dense vectors


@dataclass(frozen=True)
class Unknowns:
    basis: Basis
    free: Floats  # 1 for each operator with a parameter of its own
    shared: csr_array  # (shared parameter, operator): its θ for a value of 1
    precision: Floats  # the diagonal of the prior's Λ, per mean(N)

    @classmethod
    def of(cls, basis: Basis, jacobian: csr_array) -> "Unknowns":
        """Without a prior. `jacobian` is that of a `Parametrisation`."""
        moved, size = csr_array(jacobian.T), len(basis.operators)
        rows, firsts = basis.term_rows[moved.indices], moved.indptr[:-1]
        moved = moved[np.minimum.reduceat(rows, firsts) < np.maximum.reduceat(rows, firsts)]
        if (count := moved.shape[0]) * max(size, count**2 // 100) > _MOST_SHARED_ENTRIES:
            raise InputError(f"{count} ties between distant terms are too many for this system")
        thetas, rows = moved.data * basis.term_scales[moved.indices], basis.term_rows[moved.indices]
        free = basis.is_term.astype(float)
        free[rows] = 0
        shared = csr_array((thetas, rows, moved.indptr), shape=(count, size))
        return cls(basis, free, shared, np.zeros(size))

    def under_prior(self, widths: Floats | float, shots: float) -> "Unknowns":
        """`widths` are in θ. The terms that share a parameter share its one prior."""
        shares = self.free + abs(self.shared.sign()).T @ (1 / np.diff(self.shared.indptr))
        return replace(self, precision=shares / widths**2 / shots)

    def all_free(self) -> "Unknowns":
        """With a parameter also for each operator of the basis that is no term."""
        return replace(self, free=np.ones(len(self.free)))

    @property
    def count(self) -> int:
        return int(self.free.sum() + self.shared.shape[0])
