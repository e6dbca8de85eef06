"""How coefficients vary in time: as a polynomial between each two knots, where they may also jump.

A polynomial is given by its values at Chebyshev's nodes, none of which lies on a knot.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Floats


@dataclass(frozen=True)
class Course:
    knots: tuple[float, ...] = (0.0, np.inf)  # rising
    degree: int = 0

    @property
    def nodes(self) -> int:
        return (len(self.knots) - 1) * (self.degree + 1)

    @property
    def node_times(self) -> Floats:
        firsts, spans = np.array(self.knots[:-1]), np.diff(self.knots)
        return np.ravel(firsts[:, None] + spans[:, None] * (chebpts1(self.degree + 1) + 1) / 2)

    def weights(self, times: Floats, inside: Floats) -> csr_array:
        """(time, node). Beside each time is one `inside` the stretch that it belongs to."""
        knots, count = np.array(self.knots), self.degree + 1
        stretches = np.searchsorted(knots[1:-1], inside, side="right")
        places = 2 * (times - knots[stretches]) / np.diff(knots)[stretches] - 1
        values = chebvander(places, self.degree) @ self._to_series
        columns = count * stretches[:, None] + np.arange(count)
        rows = count * np.arange(len(times) + 1)
        return csr_array((values.ravel(), columns.ravel(), rows), (len(times), self.nodes))

    def remainder(self, values: Floats) -> float:
        """For values (node, string) that follow no polynomial: about what that misses of them."""
        series = self._to_series @ values.reshape(len(self.knots) - 1, self.degree + 1, -1)
        last, whole = (
            np.diff(self.knots) @ (own**2).sum((1, 2)) for own in (series[:, -2:], series)
        )
        return float(np.sqrt(last / (whole or 1)))

    @property
    def _to_series(self) -> Floats:
        return np.asarray(np.linalg.inv(chebvander(chebpts1(self.degree + 1), self.degree)), float)
