"""How the model's means of further Pauli strings follow the means that it was fitted to.

    B = ∂⟨further⟩/∂⟨fitted⟩ = C_further,fitted · C_fitted,fitted⁻¹

The Kubo-Mori covariance C is taken by Simpson's rule in imaginary time, J − D/3 in the terms of
`engines.response.whitener`. That is exact for commuting terms. When cold it is too stiff, but in
both factors alike. Each row of B is solved for among the fitted strings nearby.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array, csr_array

from hpc_mlehl.arrays import Floats, Ints, Mask
from hpc_mlehl.engines import exact
from hpc_mlehl.engines.purification.trotter import MAX_GATE_WIDTH
from hpc_mlehl.engines.response.moments import string_moments
from hpc_mlehl.engines.response.whitener import KUBO_MORI_SITES, coarse_state, conditional_rows
from hpc_mlehl.engines.thermal import MAX_EXACT_SITES
from hpc_mlehl.methods.patches.evaluation.geometry import Geometry
from hpc_mlehl.methods.patches.evaluation.layout import default_size
from hpc_mlehl.methods.patches.evaluation.patch import Patch
from hpc_mlehl.methods.patches.evaluation.placement import on_each_patch
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.parallel.team import Team

_NEARBY = 2  # sites between a string and the farthest fitted one that it follows
_MAX_BOND = 16
_CORE_STRINGS, _SHORTEST_CORE = 1200, 8  # of a patch, whose moments are dense matrices


def slopes_of(
    team: Team, strings: Operators, geometry: Geometry, theta: Floats, fitted: Mask
) -> csr_array:
    """B, as a square matrix over the `strings`, which are sorted by their first site."""
    sites, width = geometry.sites, geometry.width
    reach = _NEARBY + strings.take(np.flatnonzero(fitted)).reach - 1
    core = max(_CORE_STRINGS * sites // len(strings), _SHORTEST_CORE)
    size = min(default_size(sites, reach + 1, width), core + 2 * reach + width + 1)
    margin = min(reach + 1, (size - width) // 3) if geometry.ring else reach + 1
    dense = width > MAX_GATE_WIDTH and sites <= (
        MAX_EXACT_SITES if geometry.diagonalised else KUBO_MORI_SITES
    )
    layout = replace(geometry, folded=False).laid_out(sites if dense else size, margin)
    found = on_each_patch(team, strings, layout, _Slopes(reach, dense), np.array([theta, fitted]))
    entries = [(rows[own.row], rows[own.col], own.data) for rows, own in found]
    further, given, values = map(np.concatenate, zip(*entries, strict=True))
    return csr_array((values, (further, given)), shape=(len(strings),) * 2)


@dataclass(frozen=True)
class _Slopes:
    reach: int  # how far before a string the fitted ones may start
    dense: bool

    def __call__(self, patch: Patch, vectors: Floats) -> coo_array:
        operators, (theta, fitted) = patch.operators, vectors
        given, further = np.flatnonzero(fitted), np.flatnonzero(patch.owned & (fitted == 0))
        slopes = np.zeros((len(further), len(given)))
        response, start = self._response(patch, theta, given), operators.start
        for site in np.unique(start[further]).tolist():
            rows = np.flatnonzero(start[further] == site)
            end = operators.stop[further[rows]].max() + _NEARBY
            near = np.flatnonzero(
                (start[given] >= site - self.reach) & (start[given] < end) | self.dense
            )
            if len(near):
                root = conditional_rows(response[np.ix_(given[near], near)], 0)
                slopes[np.ix_(rows, near)] = response[np.ix_(further[rows], near)] @ root.T @ root
        rows, columns = np.nonzero(slopes)
        return coo_array(
            (slopes[rows, columns], (further[rows], given[columns])), (len(start),) * 2
        )

    def _response(self, patch: Patch, theta: Floats, given: Ints) -> Floats:
        """The `given` columns of C."""
        hamiltonian, strings = patch.hamiltonian(theta), patch.operators.factors.indices
        if self.dense:
            grams = exact.moments(hamiltonian, strings[given])
        else:
            reach = self.reach + patch.operators.reach + _NEARBY
            state = coarse_state(hamiltonian, _MAX_BOND)[0]
            partners = np.bincount(strings[given], minlength=len(strings)) > 0
            grams = string_moments(state, hamiltonian.strings, reach, partners)[
                :, :, strings[given]
            ]
        return np.asarray((grams[0] - grams[1] / 3)[strings])
